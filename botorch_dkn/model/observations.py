"""Checks and joins a target's observations."""

from typing import Any

import torch
from torch import Tensor

from botorch_dkn._util import as_tensor
from botorch_dkn.capacity import MAX_OBSERVATIONS, check_limit
from botorch_dkn.history.task import check_variances
from botorch_dkn.space import Space
from botorch_dkn.space.named import as_outcomes, as_settings, named_columns


def checked_observations(
    space: Space, outcome: str | None, X: Any, Y: Any, Yvar: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """Float64 copies on the device of `X`, with NaN for each variance that is not known."""
    device = X.device if isinstance(X, Tensor) else "cpu"
    if named_columns(Y, "train_Y") is not None:
        Y = as_outcomes([outcome], Y, len(as_settings(space, X, "train_X")), "train_Y")
    if named_columns(Yvar, "train_Yvar") is not None:
        Yvar = as_outcomes([outcome], Yvar, len(Y), "train_Yvar")
    X, Y = as_settings(space, X, "train_X"), as_tensor(Y, "train_Y")
    space.check(X, "train_X")
    check_limit(
        X.shape[-2], MAX_OBSERVATIONS, "observations", "Use the best and a sample of the rest."
    )
    Yvar = torch.full_like(Y, torch.nan) if Yvar is None else as_tensor(Yvar, "train_Yvar")
    for name, values in (("train_Y", Y), ("train_Yvar", Yvar)):
        if values.shape != (*X.shape[:-1], 1):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}. Give it as {(*X.shape[:-1], 1)}: one "
                "number for each row of train_X. For several outcomes, put a DKNModel for each in "
                "a ModelListGP."
            )
    if not (Y.abs() < 1e100).all():
        raise ValueError(
            "train_Y has a NaN, infinite or absurdly large outcome. Leave failed trials out, or "
            "use DKNOptimizer, which takes NaN for them."
        )
    check_variances(Yvar, "train_Yvar")
    return X.to(device), Y.to(device), Yvar.to(device)


def joined(old: Tensor, new: Tensor, dims: int) -> Tensor:
    """Appends rows, which are dimension `-dims`, broadcasting the batch dimensions before it."""
    batch = torch.broadcast_shapes(old.shape[:-dims], new.shape[:-dims])
    return torch.cat([t.expand(*batch, *t.shape[-dims:]) for t in (old, new)], dim=-dims)
