"""The log of one past system."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from botorch_dkn._util import as_tensor
from botorch_dkn.capacity import MAX_ROWS, check_limit
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Parameter


def as_column(values: Any, rows: int, what: str) -> Tensor:
    """One number for each trial as `rows x 1`, from a column, a flat list or a lone number."""
    column = as_tensor(values, what)
    if column.shape not in ((rows, 1), (rows,)) and (rows, column.dim()) != (1, 0):
        raise ValueError(
            f"{what} has shape {tuple(column.shape)}, but X has {rows} rows. Give it as "
            f"{rows} x 1: one number for each row of X, and one outcome at a time."
        )
    return column.reshape(rows, 1)


def check_variances(Yvar: Tensor, what: str) -> None:
    """Refuses impossible noise variances. NaN stands for an unknown one."""
    if ((Yvar < 0) | Yvar.isinf()).any():
        raise ValueError(
            f"{what} has a negative or infinite value. Give noise variances, or NaN where unknown."
        )


class SourceTask:
    """The trials of one past system, in your units. Tensors and arrays are copied.

    Args:
        X: `n x d` settings, a categorical parameter as its index. A column that is NaN
            throughout means that this system lacked the parameter.
        Y: `n x 1` outcomes. NaN, infinity or a huge penalty marks a failed trial.
        Yvar: `n x 1` noise variances, if known. NaN marks a row whose variance is not.
        name: What messages and reports call this task.
        space: The parameters that the columns of `X` hold. With it, columns are matched to the
            prior's by name, so tasks may differ in order, in bounds and in which they have.
        outcome: The outcome's name, for summaries and plots.
        minimize: Whether smaller is better, if the log says so. `meta_train` may override it.
    """

    def __init__(
        self,
        X: Any,
        Y: Any,
        Yvar: Any = None,
        name: str | None = None,
        *,
        space: Iterable[Parameter] | None = None,
        outcome: str | None = None,
        minimize: bool | None = None,
    ) -> None:
        self.name = None if name is None else str(name)
        self.space = None if space is None else Space(space)
        self.outcome, self.minimize = outcome, minimize
        label = "the task" if name is None else f"task {self.name!r}"
        self.X = as_tensor(X, f"X of {label}")
        if self.X.dim() != 2 or self.X.shape[1] == 0:
            raise ValueError(
                f"X of {label} has shape {tuple(self.X.shape)}. Give it as n x d, a row for each "
                "trial; for a single parameter, use X.reshape(-1, 1)."
            )
        check_limit(len(self.X), MAX_ROWS, f"rows in {label}", "Use a random sample of them.")
        self.Y = as_column(Y, len(self.X), f"Y of {label}")
        self.Yvar = None if Yvar is None else as_column(Yvar, len(self.X), f"Yvar of {label}")
        if self.Yvar is not None:
            check_variances(self.Yvar[self.Y.isfinite()], f"Yvar of {label}")
        if self.space is not None:
            self.check(self.space, label)

    def check(self, space: Space, label: str) -> None:
        """Refuses settings that `space` cannot encode, other than a column that is lacking."""
        X = self.X
        if X.shape[1] == len(space) and len(X) > 1:
            X = torch.where(X.isnan().all(0), space.bounds[0], X)
        space.check(X, f"X of {label}")

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        return f"SourceTask(name={self.name!r}, rows={len(self)}, parameters={self.X.shape[1]})"
