"""Reuse past experiments in BoTorch and Ax, with a meta-trained deep kernel network."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from botorch_dkn._util import DKNWarning
    from botorch_dkn.diagnostics import diagnose
    from botorch_dkn.history.task import SourceTask
    from botorch_dkn.model import DKNModel
    from botorch_dkn.optimizer import DKNOptimizer
    from botorch_dkn.prior import DKNPrior
    from botorch_dkn.space.parameters import Categorical, Integer, Real
    from botorch_dkn.tables import read_tasks
    from botorch_dkn.training.train import meta_train

# Each name is imported when it is first used, so that `botorch-dkn --help` needs no PyTorch.
_HOMES = {
    "Categorical": "space.parameters",
    "DKNModel": "model",
    "DKNOptimizer": "optimizer",
    "DKNPrior": "prior",
    "DKNWarning": "_util",
    "Integer": "space.parameters",
    "Real": "space.parameters",
    "SourceTask": "history.task",
    "diagnose": "diagnostics",
    "meta_train": "training.train",
    "read_tasks": "tables",
}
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


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name.isidentifier() and not name.startswith("__") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
