"""Steers any acquisition function away from failed and running trials."""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_dkn.space import Space

# Shares of the unit cube's diagonal. One failure may be an accident, so the reach grows with each.
FAILURE_REACH, MOST_REACH, PENDING_REACH = 0.03, 0.15, 0.01


class Guarded(AcquisitionFunction):
    """An acquisition function, less a penalty that is infinite at a failed or running setting.

    Args:
        inner: The function to guard.
        space: The parameters of its settings.
        measured: Settings that ran well. They vouch for their neighbourhood.
        failed: Settings that did not.
        pending: Settings that are running.
    """

    def __init__(
        self,
        inner: AcquisitionFunction,
        space: Space,
        measured: Tensor,
        failed: Tensor,
        pending: Tensor,
    ) -> None:
        super().__init__(inner.model)
        self.inner, self.space, self._log = inner, space, True
        self.measured, self.failed, self.running = map(space.encode, (measured, failed, pending))

    @property
    def X_pending(self) -> Tensor | None:
        """The inner function's pending points, which BoTorch's optimisers read and restore."""
        return getattr(self.inner, "X_pending", None)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Passes pending points on to the inner function."""
        self.inner.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        """Maps `batch_shape x q x d` settings to `batch_shape` scores."""
        U = self.space.encode(X)
        # Each trial votes on success with a weight that falls off with the distance.
        reach = min(FAILURE_REACH * len(self.failed), MOST_REACH)
        success = 1 + self._closeness(U, self.measured, reach)
        penalty = (self._closeness(U, self.failed, reach) / success).log1p()
        taken = torch.cat([self.running, self.failed])
        penalty = penalty + self._closeness(U, taken, PENDING_REACH).log1p()
        # A log improvement can fall by thousands, which would drown any penalty.
        return self.inner(X).asinh() - penalty.sum(-1)

    def _closeness(self, U: Tensor, others: Tensor, reach: float) -> Tensor:
        squared = (U.unsqueeze(-2) - others.to(U)).square().sum(-1) + 1e-30
        return ((reach * math.sqrt(len(self.space))) ** 2 / squared).square().sum(-1)
