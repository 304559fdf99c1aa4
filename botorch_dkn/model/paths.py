"""Joint draws of an outcome's true values. Each path is one way that the target may be.

A path draws a component `h` by its weight, a scale `s` from that component's Student-t
distribution, and then its values at some settings `Z`. With `C` for the posterior covariance of the
component's kind, `L` for the Cholesky factor of `C(Z, Z)`, and standard normal `e`:

    f(Z) = mean_h(Z) + s L e

The path goes on to any other setting by Gaussian conditioning, with `v = L^-1 C(Z, x)`:

    f(x) ~ Normal(mean_h(x) + s v . e,  s^2 (C(x, x) - |v|^2))
"""

import torch
from scipy.special import chdtri
from torch import Generator, Tensor

from botorch_dkn.model.forecasts import JointForecaster
from botorch_dkn.prior.kernel import whiten

NUGGETS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # standardised variances: the least that works is added


class Paths:
    """`count` paths through `n x d` settings `Z`.

    Attributes:
        values: Their `count x n` values there, in the user's units and without noise.
        standardized: The same in the forecaster's units.
    """

    def __init__(self, forecaster: JointForecaster, Z: Tensor, count: int, rng: Generator) -> None:
        self._forecaster, self._Z, self._rng = forecaster, forecaster.locate(Z), rng
        self._component = torch.multinomial(
            forecaster.log_weights.exp(), count, True, generator=rng
        )
        self._kind = forecaster.kind[self._component]
        dof = forecaster.dof[self._kind]
        squares = chdtri(dof.numpy(), torch.rand(count, generator=rng, dtype=Z.dtype).numpy())
        self._student = (dof / torch.from_numpy(squares)).sqrt()
        self._scale = self._student * forecaster.scales[self._component]
        self._normal = torch.randn(count, len(Z), generator=rng, dtype=torch.float32).double()

        covariance = forecaster.covariance(self._Z, self._Z)
        self._factors = {j: _factor(covariance[j]) for j in self._kind.unique().tolist()}
        z = self._Z.means.T[self._component]
        for j, factor in self._factors.items():
            own = self._kind == j
            z[own] += self._scale[own, None] * (self._normal[own] @ factor.T)
        self.values, self.standardized = forecaster.units.restore(z), z

    def expected(self, paths: Tensor, X: Tensor) -> Tensor:
        """The `paths x n` medians of some paths at further settings, given their values."""
        located = self._forecaster.locate(X)
        z = located.means.T[self._component[paths]]
        cross = self._forecaster.covariance(self._Z, located)
        for j, factor in self._factors.items():
            own = self._kind[paths] == j
            normal = self._scale[paths[own], None] * self._normal[paths[own]]
            z[own] += normal @ whiten(factor, cross[j])
        return self._forecaster.units.restore(z)

    def at_own(self, paths: Tensor, X: Tensor) -> Tensor:
        """A draw for each of some paths, by their places, at a row of `X` that is its own."""
        distinct, rows = X.unique(dim=0, return_inverse=True)
        located, component = self._forecaster.locate(distinct), self._component[paths]
        z = located.means[rows, component]
        variance = (located.deviations[rows, component] * self._student[paths]).square()
        cross = self._forecaster.covariance(self._Z, located)
        for j, factor in self._factors.items():
            own = self._kind[paths] == j
            v = self._scale[paths][own] * whiten(factor, cross[j][:, rows[own]])
            z[own] += (self._normal[paths][own] * v.T).sum(-1)
            variance[own] -= v.square().sum(0)
        fresh = torch.randn(len(X), generator=self._rng, dtype=X.dtype)
        return self._forecaster.units.restore(z + variance.clamp_min(0).sqrt() * fresh)


def _factor(covariance: Tensor) -> Tensor:
    """A Cholesky factor. The posterior is all but singular at and between measured settings."""
    identity = torch.eye(len(covariance), dtype=covariance.dtype)
    for nugget in NUGGETS:
        factor, failed = torch.linalg.cholesky_ex(covariance + nugget * identity)
        if not failed:
            return factor
    raise FloatingPointError("A posterior covariance is not positive definite. Is an input huge?")
