"""Moves the prior's units, warp included, onto a target whose outcomes are shifted or rescaled.

A moved target has the outcomes `y = factor * u + shift`, where `u` is an outcome of the sources'
family. With `z` for the standardisation of `u`, and `z'` for its derivative:

    p(y | factor, shift) = p(z(u)) * prod_i z'(u_i) / factor

The logarithm of the factor and the shift have Cauchy priors. The units move if the best pair on a
grid makes `y` more probable than the prior's own units do.

A warp is steep near its knot, so an even grid of shifts would be too coarse there. The grid is
over the standardised value of one *pinned* outcome instead, the one nearest to the knot. That
change of variable cancels the pinned outcome's own term in the product.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import cached_property
from botorch_dkn.model.evidence import gram, log_evidence, with_noise
from botorch_dkn.model.kinds import Kinds
from botorch_dkn.model.target import Features, TargetPrior
from botorch_dkn.prior.warp import Units

# Steps in the log factor and in the pinned value, about a first guess.
GRID = torch.cartesian_prod(*(torch.linspace(-3, 3, n, dtype=torch.float64) for n in (13, 7))).T
SECOND_ZOOM = 0.3  # a warp's likelihood is sharp enough to need a second, finer grid


class _Move(NamedTuple):
    log_density: float
    log_factor: float
    pinned: float


def align(prior: TargetPrior, seen: Features, y: Tensor) -> tuple[Units, bool]:
    """The units in which the outcomes `y` are most probable, and whether they had to move."""
    kinds, units = prior.kinds(), prior.outcome.units
    unknown = torch.full_like(y, torch.nan)
    K = with_noise(gram(kinds, seen), kinds.noise, unknown, kinds.noise)
    search = _Search(kinds, units, K, seen.curves, y)
    move = search.best_around(search.first_guess(), zoom=1.0)
    if units.warp.sign:
        move = search.best_around(move, SECOND_ZOOM)
    if not move.log_density > search.log_density_unmoved():
        return units, False
    factor = math.exp(move.log_factor)
    shift = y[search.pin] - factor * units.restore(y.new_tensor(move.pinned))
    return units.moved(factor, float(shift)), True


@dataclass(frozen=True)
class _Search:
    """The densities of `n` outcomes `y` under kinds whose kernel matrices, with noise, are `K`."""

    kinds: Kinds
    units: Units
    K: Tensor
    curves: Tensor
    y: Tensor

    @cached_property
    def pin(self) -> int:
        """The place of the outcome that is nearest to the warp's knot."""
        return int((self.units.warp.sign * self.y).argmax())

    @cached_property
    def usual(self) -> Tensor:
        """The standardised outcomes that a similar target would have at the trials."""
        shares = self.kinds.log_prior[0].softmax(0)
        return self.curves @ (shares @ self.kinds.means[0])

    @cached_property
    def distinct(self) -> Tensor:
        """Marks the first of each set of equal outcomes.

        Readings that tie, as at a floor, have no density that a stretch could raise, so one counts.
        """
        return ~(self.y[:, None] == self.y).tril(-1).any(-1)

    def log_density_unmoved(self) -> float:
        """That of `y` in the prior's own units, under all kinds."""
        z = self.units.standardize(self.y)
        log_joint, _ = log_evidence(self.kinds, self.K, self.curves, z[None])
        log_slopes = self.units.slope(self.y[self.distinct]).log()
        return float(log_joint.logsumexp((0, 1, 2)) + log_slopes.sum())

    def first_guess(self) -> _Move:
        """The move that gives `y` the spread and the pinned value of a similar target."""
        expected = self.units.restore(self.usual)
        ratio = float(self.y.std(correction=0) / expected.std(correction=0))
        log_factor = math.log(ratio) if 0 < ratio < math.inf else 0.0
        return _Move(-math.inf, log_factor, float(self.usual[self.pin]))

    def best_around(self, center: _Move, zoom: float) -> _Move:
        """The most probable move on the grid."""
        log_factors = center.log_factor + zoom * GRID[0]
        pinned = center.pinned + zoom * GRID[1]
        densities = self._log_likelihoods(log_factors, pinned) + self._log_priors(log_factors)
        best = int(densities.nan_to_num(-math.inf).argmax())
        return _Move(float(densities[best]), float(log_factors[best]), float(pinned[best]))

    def _log_likelihoods(self, log_factors: Tensor, pinned: Tensor) -> Tensor:
        """Those of each move, under the kinds whose level is free."""
        units, free = self.units, self.kinds.free
        from_pin = self.y - self.y[self.pin]
        u = units.restore(pinned)[:, None] + from_pin / log_factors.exp()[:, None]
        z = units.standardize(u)
        log_joint, _ = log_evidence(self.kinds.take(free), self.K[free], self.curves, z)
        log_slopes = units.slope(u).log() - log_factors[:, None]
        log_jacobian = log_slopes[:, self.distinct].sum(-1) - log_slopes[:, self.pin]
        return log_joint.logsumexp((1, 2)) + log_jacobian

    def _log_priors(self, log_factors: Tensor) -> Tensor:
        """The shift's width is one standardised unit, and more for a target that is stretched."""
        expected = self.units.restore(self.usual[self.pin])
        width = log_factors.exp().clamp_min(1) / self.units.slope(expected)
        of_shift = _log_cauchy(self.y[self.pin] - expected, width)
        return of_shift + _log_cauchy(log_factors, torch.ones_like(width))


def _log_cauchy(x: Tensor, width: Tensor) -> Tensor:
    return -(math.pi * width).log() - (x / width).square().log1p()
