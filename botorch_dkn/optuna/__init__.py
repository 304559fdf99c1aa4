"""A sampler for Optuna, and past studies as history. It needs `pip install ".[optuna]"`."""

from importlib.util import find_spec

if find_spec("optuna") is None:
    raise ImportError('botorch_dkn.optuna needs Optuna. Install it with pip install ".[optuna]".')

from botorch_dkn.optuna.sampler import DKNSampler
from botorch_dkn.optuna.sources import tasks_from_studies

__all__ = ["DKNSampler", "tasks_from_studies"]
