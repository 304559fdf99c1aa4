"""A sampler and a pruner for Optuna, and past studies as history. Install ".[optuna]" for it."""

from importlib.util import find_spec

if find_spec("optuna") is None:
    raise ImportError('botorch_dkn.optuna needs Optuna. Install it with pip install ".[optuna]".')

from botorch_dkn.optuna.pruner import DKNPruner
from botorch_dkn.optuna.sampler import DKNSampler
from botorch_dkn.optuna.sources import tasks_from_studies

__all__ = ["DKNPruner", "DKNSampler", "tasks_from_studies"]
