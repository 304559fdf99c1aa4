"""A prior in an Ax experiment. Importing this also lets Ax save and load such experiments."""

from botorch_dkn.ax.answer import as_optimizer
from botorch_dkn.ax.early_stopping import DKNEarlyStoppingStrategy
from botorch_dkn.ax.registry import register as _register
from botorch_dkn.ax.sources import tasks_from_experiments
from botorch_dkn.ax.stopping import DKNStoppingStrategy
from botorch_dkn.ax.storage import PriorFile, Priors, register_encoder
from botorch_dkn.ax.strategy import (
    dkn_generation_node,
    dkn_generation_strategy,
    dkn_generator_spec,
)

__all__ = [
    "DKNEarlyStoppingStrategy",
    "DKNStoppingStrategy",
    "PriorFile",
    "Priors",
    "as_optimizer",
    "dkn_generation_node",
    "dkn_generation_strategy",
    "dkn_generator_spec",
    "register_encoder",
    "tasks_from_experiments",
]

_register()
