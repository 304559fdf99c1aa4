"""The prior's warp and standardisation of outcomes, as a BoTorch outcome transform."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from botorch.models.transforms import Standardize
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from torch import Tensor

from botorch_dkn.model.distribution import restored
from botorch_dkn.model.evaluation import LAZY_FROM
from botorch_dkn.model.modules import Float64
from botorch_dkn.prior.warp import Units, Warp


class FixedStandardize(Float64, Standardize):
    """Maps `y` to `(warp(y) - means) / stdvs`. Unlike its parent, it is never fitted to the data.

    Args:
        units: Those of each model in a batch.
        batch_shape: The shape of that batch.

    Attributes:
        units: The same numbers as the buffers hold, for outcomes of the shape `... x n`.
    """

    means: Tensor
    stdvs: Tensor
    warp: Tensor  # ... x 3: the sign, the knot and the width

    def __init__(self, units: Sequence[Units], batch_shape: Sequence[int] = ()) -> None:
        super().__init__(m=1, batch_shape=torch.Size(batch_shape))
        rows = [(u.center, u.scale, u.warp.sign, u.warp.knot, u.warp.width) for u in units]
        table = torch.tensor(rows, dtype=torch.float64).view(*batch_shape, 5)
        self.means, self.stdvs = table[..., None, 0:1].clone(), table[..., None, 1:2].clone()
        self.register_buffer("warp", table[..., 2:].clone())
        self._stdvs_sq, self._is_trained = self.stdvs**2, torch.tensor(True)
        self.training = False
        self._read_buffers()

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Outcomes and their variances in the prior's units."""
        if X is not None and Y.shape[:-1] == X.shape[:-1] and Y.shape[-1] > 1:
            raise ValueError(
                f"The outcomes have {Y.shape[-1]} columns, and a prior's parts model one. Give "
                "each outcome a model of its own, from prior[name].parts(), in a ModelListGP."
            )
        units = self._units_for(Y, X)
        variance = None if Yvar is None else (Yvar * units.slope(Y) ** 2).to(Yvar.dtype)
        return units.standardize(Y).to(Y.dtype), variance

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The inverse of `forward`."""
        units = self._units_for(Y, X)
        y = units.restore(Y).to(Y.dtype)
        return y, None if Yvar is None else (Yvar / units.slope(y) ** 2).to(Yvar.dtype)

    def untransform_posterior(
        self, posterior: Posterior, X: Tensor | None = None
    ) -> GPyTorchPosterior | TransformedPosterior:
        """The same linearisation as in `DKNModel.posterior`. Other posteriors are mapped whole."""
        if not isinstance(posterior, GPyTorchPosterior):
            units = self._column_units
            return TransformedPosterior(
                posterior,
                sample_transform=units.restore,
                mean_transform=lambda mean, _: units.restore(mean),
                variance_transform=lambda z, variance: (
                    variance / units.slope(units.restore(z)) ** 2
                ),
            )
        mean, covariance = (
            posterior.distribution.mean,
            posterior.distribution.lazy_covariance_matrix,
        )
        covariance = covariance if mean.shape[-1] >= LAZY_FROM else covariance.to_dense()
        return GPyTorchPosterior(restored(mean, covariance, self.units, mean.dtype))

    def same_as(self, other: "FixedStandardize") -> bool:
        """Whether another transform has the same units."""
        return all(map(torch.equal, self.buffers(), other.buffers()))

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy, since there is one output."""
        return copy.deepcopy(self)

    def train(self, mode: bool = True) -> Self:
        """It stays in evaluation mode, in which nothing is fitted."""
        return self

    def _units_for(self, Y: Tensor, X: Tensor | None) -> Units:
        """`ModelListGP` passes outcomes without their last dimension, which only `X` can show."""
        rows_last = Y.shape[-1:] != (1,) or (X is not None and Y.dim() < X.dim())
        return self.units if rows_last else self._column_units

    def _read_buffers(self) -> None:
        sign = float(self.warp.flatten()[0])
        numbers = self.warp[..., 1], self.warp[..., 2], self.means[..., 0, 0], self.stdvs[..., 0, 0]

        def units(*dims: None) -> Units:
            knot, width, center, scale = (x[(..., *dims)] if x.dim() else float(x) for x in numbers)
            return Units(Warp(sign, knot, width), center, scale)

        self.units, self._column_units = units(None), units(None, None)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._read_buffers()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = self.warp.device
        super()._apply(fn, recurse)
        if self.warp.device != device:
            self._read_buffers()
        return self
