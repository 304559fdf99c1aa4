"""A BoTorch acquisition function in a run file, which holds no code and names none to import."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from botorch_dkn._util import listing, warn
from botorch_dkn.decision.botorch_classes import AcquisitionClass, stock_classes
from botorch_dkn.prior.container import NeedsCode

OVERRULED = "The run's acquisition function is overruled:"


def to_json(kind: AcquisitionClass | None, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """The class's name, its plain options, and the names of those that are objects."""
    if kind is None:
        return None
    tensors = {name: x.tolist() for name, x in options.items() if isinstance(x, Tensor)}
    plain = {name: value for name, value in options.items() if _is_plain(value)}
    return {
        "name": kind.__name__,
        "stock": stock_classes().get(kind.__name__) is kind,
        "options": plain,
        "tensors": tensors,
        "objects": [name for name in options if name not in plain | tensors],
    }


def from_json(
    stored: dict[str, Any] | None, kind: AcquisitionClass | None, given: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The two arguments of `Setup`. The class and the options that are given take precedence."""
    name = None if stored is None else str(stored["name"])
    if kind is not None and (own := getattr(kind, "__name__", None)) != name:
        warn(OVERRULED, [f"Its class is now {own}, in place of {name or 'the built-in one'}."])
        stored = None
    if stored is None:
        return {"botorch_acqf_class": kind, "botorch_acqf_options": given}
    if kind is None and stored["stock"]:
        kind = stock_classes().get(str(name))
    if kind is None:
        raise NeedsCode(
            f"The run uses the acquisition class {listing([name])}, which is not one of BoTorch's "
            "own, and a file holds no code. In Python, give the class: "
            "DKNOptimizer.load(path, botorch_acqf_class=...)."
        )
    tensors = {key: torch.tensor(x, dtype=torch.float64) for key, x in stored["tensors"].items()}
    options = {**stored["options"], **tensors}
    changed = [key for key in given or () if key not in stored["objects"]]
    changed = [key for key in changed if repr((given or {})[key]) != repr(options.get(key))]
    warn(OVERRULED, [f"Its option {key!r} has another value now." for key in changed])
    options |= given or {}
    if lacking := [key for key in stored["objects"] if key not in options]:
        raise NeedsCode(
            f"The run's acquisition function had an object as {listing(lacking)}, and a file holds "
            "no code. In Python, give it again: DKNOptimizer.load(path, botorch_acqf_options=...)."
        )
    return {"botorch_acqf_class": kind, "botorch_acqf_options": options}


def _is_plain(value: Any) -> bool:
    """Whether JSON gives the value back as it is."""
    try:
        return bool(json.loads(json.dumps(value, allow_nan=False)) == value)
    except (TypeError, ValueError):
        return False
