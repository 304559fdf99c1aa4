"""The record of one tuning run."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_dkn.history.failures import penalties, typical_size
from botorch_dkn.space import Space

SAME_TRIAL = 0.02  # of each range: a told setting this close to an asked one is that one, rounded


@dataclass(frozen=True)
class Trials:
    """Finished trials, failed ones included, and the settings that are still running.

    Attributes:
        space: The target's parameters.
        sign: 1 if the outcome is maximised and -1 if it is minimised.
        size: The magnitude of a normal outcome, if a prior knows it.
        X: `n x d` settings.
        Y: `n x 1` outcomes as they were told.
        Yvar: `n x 1` noise variances, NaN where unknown.
        pending: `m x d` settings.
    """

    space: Space
    sign: float
    size: float | None
    X: Tensor
    Y: Tensor
    Yvar: Tensor
    pending: Tensor

    @classmethod
    def none(cls, space: Space, minimize: bool, size: float | None) -> "Trials":
        """The record before the first trial."""
        X, Y = space.bounds[:0], space.bounds[:0, :1]
        return cls(space, -1.0 if minimize else 1.0, size, X, Y, Y, X)

    def __len__(self) -> int:
        return len(self.X) + len(self.pending)

    @cached_property
    def ok(self) -> Tensor:
        """Marks the trials whose outcome is a measurement, and not NaN, infinite or a penalty."""
        y = self.Y[:, 0]
        if not len(y):
            return y.isfinite()
        size = max(self.size or 0.0, typical_size(y[y.abs() < 1e25]))
        return y.isfinite() & ~penalties(self.space.encode(self.X), -self.sign * y, size)

    @property
    def measured(self) -> tuple[Tensor, Tensor, Tensor]:
        """The settings, outcomes and variances that a model should see."""
        return self.X[self.ok], self.Y[self.ok], self.Yvar[self.ok]

    @property
    def failed(self) -> Tensor:
        """The settings that gave no measurement."""
        return self.X[~self.ok]

    @property
    def visited(self) -> Tensor:
        """Every setting that has been run or is running."""
        return torch.cat([self.X, self.pending])

    def started(self, X: Tensor) -> "Trials":
        """With more settings running."""
        return replace(self, pending=torch.cat([self.pending, X]))

    def stopped(self, X: Tensor) -> "Trials":
        """Without the running settings that the rows of `X` stand for."""
        pending = self.pending
        for x in self.space.encode(X):
            gaps = (self.space.encode(pending) - x).abs().amax(-1)
            if len(gaps) and gaps.min() <= SAME_TRIAL:
                pending = pending[torch.arange(len(pending)) != gaps.argmin()]
        return replace(self, pending=pending)

    def finished(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> "Trials":
        """With more outcomes."""
        X_, Y, Yvar = (torch.cat(pair) for pair in ((self.X, X), (self.Y, Y), (self.Yvar, Yvar)))
        return replace(self.stopped(X), X=X_, Y=Y, Yvar=Yvar)
