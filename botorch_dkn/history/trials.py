"""The record of one tuning run."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.capacity import MAX_OBSERVATIONS, check_limit
from botorch_dkn.history.failures import absurd, penalties, typical_size
from botorch_dkn.space import Space


@dataclass(frozen=True, eq=False)
class Trials:
    """Finished trials, failed ones included, and the settings that are still running.

    Attributes:
        space: The target's parameters.
        signs: For each of `m` outcomes, 1 if it is maximised, -1 if minimised, and 0 if neither.
        sizes: The magnitude of each outcome's normal values where a prior knows it, and else 0.
        X: `n x d` settings.
        Y: `n x m` outcomes as they were told.
        Yvar: `n x m` noise variances, NaN where unknown.
        pending: The running settings, oldest first.
    """

    space: Space
    signs: Tensor
    sizes: Tensor
    X: Tensor
    Y: Tensor
    Yvar: Tensor
    pending: Tensor

    def __post_init__(self) -> None:
        remedy = "Running trials count too. Keep those that matter."
        check_limit(len(self), MAX_OBSERVATIONS, "trials", remedy)

    @classmethod
    def none(cls, space: Space, signs: Tensor, sizes: Tensor) -> "Trials":
        """The record before the first trial."""
        X, Y = space.bounds[:0], signs.new_zeros(0, len(signs))
        return cls(space, signs, sizes, X, Y, Y, X)

    def __len__(self) -> int:
        return len(self.X) + len(self.pending)

    @cached_property
    def values(self) -> Tensor:
        """`Y`, with NaN for whatever is no measurement: a blank, an infinity or a penalty.

        Only an objective has a bad side, so a far-out value of any other outcome is measured.
        """
        values, U = self.Y.clone(), self.space.encode(self.X)
        for y, sign, known in zip(values.T, self.signs, self.sizes, strict=True):
            size = max(float(known), typical_size(y[y.abs() < 1e25]))
            y[penalties(U, -sign * y, size) if sign and len(y) else absurd(y, size)] = torch.nan
        return values

    @cached_property
    def ok(self) -> Tensor:
        """Marks the trials that did not fail: each objective is measured, and nothing diverged."""
        lost = self.values.isnan()
        return ~(lost & (~self.Y.isnan() | (self.signs != 0))).any(-1)

    def measured(self, outcome: int) -> tuple[Tensor, Tensor, Tensor]:
        """The settings, values and variances that one outcome's model should see."""
        rows = ~self.values[:, outcome].isnan()
        return self.X[rows], self.values[rows, outcome], self.Yvar[rows, outcome]

    @property
    def failed(self) -> Tensor:
        """The settings of the trials that failed."""
        return self.X[~self.ok]

    @property
    def visited(self) -> Tensor:
        """Every setting that has been run or is running."""
        return torch.cat([self.X, self.pending])

    def started(self, X: Tensor) -> "Trials":
        """With more settings running."""
        return replace(self, pending=torch.cat([self.pending, X]))

    def stopped(self, X: Tensor) -> "Trials":
        """Without the running settings that the rows of `X` stand for, one for each at most.

        A row stands for the nearest running setting that it equals, is close to, or is a
        rounding of. Exact pairs are settled first.
        """
        if not len(self.pending) or not len(X):
            return self
        gaps, running = self.space.distances(X, self.pending), torch.ones(len(self.pending)) > 0
        for row in gaps.amin(1).argsort(stable=True):
            gap, nearest = gaps[row].where(running, torch.inf).min(0)
            if gap <= assumptions.SAME_TRIAL or (
                gap < assumptions.MOST_ROUNDING and self._rounds(self.pending[nearest], X[row])
            ):
                running[nearest] = False
        return replace(self, pending=self.pending[running])

    def _rounds(self, asked: Tensor, told: Tensor) -> bool:
        """Whether each value is near the one asked for, or is that to fewer decimals."""
        near = (self.space.to_unit(asked) - self.space.to_unit(told)).abs()
        rounded = torch.stack([asked.round(decimals=places) for places in range(-3, 7)])
        same = torch.isclose(rounded, told, rtol=2e-7, atol=0).any(0)
        return bool((same | (near <= assumptions.SAME_TRIAL)).all())

    def finished(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> "Trials":
        """With more outcomes."""
        X_, Y, Yvar = (torch.cat(pair) for pair in ((self.X, X), (self.Y, Y), (self.Yvar, Yvar)))
        return replace(self.stopped(X), X=X_, Y=Y, Yvar=Yvar)
