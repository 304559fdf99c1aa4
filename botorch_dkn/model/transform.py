"""The model's outcome transform, for the parts of BoTorch that reach past `posterior`."""

from dataclasses import astuple
from typing import Self

import torch
from botorch.models.transforms import Standardize
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from botorch_dkn.model.distribution import restored
from botorch_dkn.prior.warp import Units


class FixedStandardize(Standardize):
    """The prior's warp and standardisation of outcomes, which BoTorch must never refit."""

    def __init__(self, units: Units) -> None:
        super().__init__(m=1)
        self.units = units
        self.means = torch.full((1, 1), units.center, dtype=torch.float64)
        self.stdvs = torch.full((1, 1), units.scale, dtype=torch.float64)
        self.register_buffer("warp", self.means.new_tensor(astuple(units.warp)))
        self._stdvs_sq, self._is_trained = self.stdvs**2, torch.tensor(True)
        self.training = False

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        variance = None if Yvar is None else Yvar * self.units.slope(Y) ** 2
        return self.units.standardize(Y), variance

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        Y = self.units.restore(Y)
        return Y, None if Yvar is None else Yvar / self.units.slope(Y) ** 2

    def untransform_posterior(
        self, posterior: GPyTorchPosterior, X: Tensor | None = None
    ) -> GPyTorchPosterior:
        """The same linearisation as in `DKNModel.posterior`."""
        mean, covariance = posterior.distribution.mean, posterior.distribution.covariance_matrix
        return GPyTorchPosterior(restored(mean, covariance, self.units, mean.dtype))

    def subset_output(self, idcs: list[int]) -> "FixedStandardize":
        """A copy, since there is one output."""
        return FixedStandardize(self.units).to(self.means)

    def train(self, mode: bool = True) -> Self:
        return self
