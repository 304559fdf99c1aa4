"""Reuse past experiments in BoTorch and Ax, with a meta-trained deep kernel network."""

from botorch_dkn._util import DKNWarning
from botorch_dkn.diagnostics import diagnose
from botorch_dkn.history.task import SourceTask
from botorch_dkn.model import DKNModel
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.prior import DKNPrior
from botorch_dkn.space.parameters import Categorical, Integer, Real
from botorch_dkn.tables import read_tasks
from botorch_dkn.training.train import meta_train

__all__ = [
    "Categorical",
    "DKNModel",
    "DKNOptimizer",
    "DKNPrior",
    "DKNWarning",
    "Integer",
    "Real",
    "SourceTask",
    "diagnose",
    "meta_train",
    "read_tasks",
]
