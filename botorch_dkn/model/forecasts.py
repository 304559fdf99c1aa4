"""Forecasts at single settings, as weighted components in an outcome's standardised units.

One Gaussian process blurs "like this source, or like that one" into a wide band around neither.
Keeping the components apart makes each trial the best bet on one of them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor
from torch.nn.functional import pad

from botorch_dkn._util import quiet
from botorch_dkn.model.conditioning import Conditioned, covariance_left, variance_left
from botorch_dkn.model.evidence import change_covariance, gram, typical_variance, with_noise
from botorch_dkn.model.marginals import Marginals
from botorch_dkn.model.mixture import MOST_WEIGHED, Mixture
from botorch_dkn.prior.warp import Units

NEGLIGIBLE = math.log(1e-3)  # of the likeliest component of the same kind
UNDERFLOW = 700  # a weight whose logarithm lies this far below the largest is zero in float64


class Forecaster(Protocol):
    """`H` components that forecast one outcome.

    Attributes:
        units: Those of its means and deviations.
        log_weights: Their probabilities.
        scales: How far the outcome varies under each.
        noise: The variance of a measurement under each.
        width: The calibrated factor on the deviations of intervals.
        mixed: Whether the components are alternatives from a prior, and not one fitted process.
    """

    units: Units
    log_weights: Tensor
    scales: Tensor
    noise: Tensor
    width: float
    mixed: bool

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x H` means and standard deviations at `n x d` settings, without noise."""


class Located(NamedTuple):
    """The forecasts at `n` settings, and what their forecaster needs to relate them to others."""

    means: Tensor  # n x H
    deviations: Tensor  # n x H
    state: Any


class JointForecaster(Forecaster, Protocol):
    """A forecaster that also knows how settings vary together. Its components have `J` kinds.

    Attributes:
        kind: The place of each component's kind.
        dof: The degrees of freedom that each kind's scale rests on.
    """

    kind: Tensor
    dof: Tensor

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x q x H` means of `n x q x d` settings, and `n x J x q x q` unit covariances."""

    def locate(self, X: Tensor) -> Located:
        """The forecasts at `n x d` settings, for `covariance`."""

    def covariance(self, a: Located, b: Located) -> Tensor:
        """Each kind's `J x n x m` posterior covariances between two sets, at unit scale."""


class MixtureForecaster:
    """The components of a mixture, each conditioned on the trials.

    The components of one kind share their kernel up to a scale, and so what `Conditioned` explains:

        mean_h(x) = m_h(x) + explained(x) . whitened_h
        variance_h(x) = scale_h^2 (k(x, x) - |explained(x)|^2)

    Args:
        mixture: The components and their probabilities.
        X: The settings that were measured.
        y: Their outcomes, in the user's units.
        Yvar: Their noise variances, NaN where unknown.
        running: Further settings. Each component takes its own forecast there as true.
        related: Whether to leave out the kind that is unrelated to the history.

    Attributes:
        kind: The place of each component's kind in `kinds`.
    """

    mixed = True

    @torch.no_grad()
    def __init__(
        self,
        mixture: Mixture,
        X: Tensor,
        y: Tensor,
        Yvar: Tensor,
        running: Tensor,
        related: bool = False,
    ) -> None:
        self.mixture, self.units, self.width = mixture, mixture.units, mixture.width
        used = _kinds_in_use(mixture, len(y), related)
        self.kinds = kinds = mixture.kinds.take(used)
        log_weights, scales = mixture.log_weights[used], mixture.scales[used]
        alive = log_weights > log_weights.amax(-1, keepdim=True) + NEGLIGIBLE
        self.kind = alive.nonzero()[:, 0]
        self.log_weights = log_weights[alive].log_softmax(0)
        self.scales = scales[alive]
        self.dof = kinds.dof + mixture.observations
        self.means = kinds.means[alive]
        self.noise = kinds.noise[self.kind] * self.scales**2

        for_running = (0, len(running))
        seen = mixture.prior(torch.cat([X, running]))
        K = gram(kinds, seen.scaled(mixture.lengthscale))
        if mixture.loadings is not None:
            K += change_covariance(K, pad(mixture.loadings[used], for_running))
        known_noise = pad(Yvar * self.units.slope(y) ** 2, for_running, value=math.nan)
        K = with_noise(K, kinds.noise, known_noise, typical_variance(log_weights, scales))
        residuals = self.units.standardize(y)[:, None] - seen.curves[: len(y)] @ kinds.means.mT
        self._given = Conditioned(K, residuals)

        # Stacked like this, one product with the curves and what is explained gives every mean.
        blocks = (part[:, kept] for part, kept in zip(self._given.whitened, alive, strict=True))
        self._coefficients = torch.cat([self.means.T, torch.block_diag(*blocks)])
        self._marginals = Marginals(
            mixture.prior, seen, mixture.lengthscale, kinds.covariance, kinds.variances
        )

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, deviations, _ = self._conditioned(*self._marginals(X))
        return means, deviations

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The prior's covariances within each group, less what the trials explain."""
        groups = X.shape[:2]
        projected = self._marginals.project(X.flatten(0, 1))
        means, _, explained = self._conditioned(*self._marginals.of(projected))
        explained = explained.unflatten(1, groups).transpose(0, 1)
        before = self._marginals.within(projected, groups)
        return means.unflatten(0, groups), covariance_left(before, explained, explained)

    def locate(self, X: Tensor) -> Located:
        """Their state is the kernels' view of the settings, and what the trials explain of them."""
        projected = self._marginals.project(X)
        means, deviations, explained = self._conditioned(*self._marginals.of(projected))
        return Located(means, deviations, (projected, explained))

    def covariance(self, a: Located, b: Located) -> Tensor:
        """The prior's, less what the trials explain."""
        (first, left), (second, right) = a.state, b.state
        return covariance_left(self._marginals.between(first, second), left, right)

    def _conditioned(self, curves: Tensor, before: Tensor, cross: Tensor) -> tuple[Tensor, ...]:
        """The `n x H` means and deviations, and the `J x n x m` whitened covariances."""
        explained = self._given.explained(cross.transpose(0, 1))
        by_setting = explained.transpose(0, 1)
        means = torch.cat([curves, by_setting.flatten(1)], dim=1) @ self._coefficients
        variance = variance_left(before, by_setting)
        return means, variance.sqrt()[:, self.kind] * self.scales, explained


def _kinds_in_use(mixture: Mixture, trials: int, related: bool) -> Tensor:
    """Each kind costs a Cholesky factor, which after many trials only the likeliest is worth."""
    totals = mixture.log_weights.logsumexp(-1)
    if related:
        totals = totals.where(mixture.kinds.related, -math.inf)
    return totals >= totals.max() - (UNDERFLOW if trials <= MOST_WEIGHED else 0)


class GaussianForecaster:
    """One process as a forecaster.

    `posterior` maps settings to standardised values. Its scale rests on `dof` degrees of freedom.
    """

    mixed = False

    def __init__(
        self,
        posterior: Callable[[Tensor], GPyTorchPosterior],
        units: Units,
        noise: Tensor,
        dof: float,
    ) -> None:
        self.posterior, self.units, self.noise = posterior, units, noise.detach().mean().view(1)
        self.log_weights, self.scales = torch.zeros_like(self.noise), torch.ones_like(self.noise)
        self.kind, self.dof = torch.zeros(1, dtype=torch.long), self.noise.new_tensor([dof])
        self.width = 1.0

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        with quiet():
            posterior = self.posterior(X.unsqueeze(1))
            return posterior.mean.view(-1, 1), posterior.variance.view(-1, 1).sqrt()

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The process's own."""
        with quiet():
            normal = self.posterior(X).distribution
            return normal.mean.unsqueeze(-1), normal.covariance_matrix.unsqueeze(1)

    def locate(self, X: Tensor) -> Located:
        """Their state is the settings themselves."""
        return Located(*self(X), X)

    def covariance(self, a: Located, b: Located) -> Tensor:
        """The process's own, as its only kind's."""
        with quiet():
            joint = self.posterior(a.state if b is a else torch.cat([a.state, b.state]))
            return joint.distribution.covariance_matrix[None, : len(a.state), -len(b.state) :]


class WeightedSum:
    """A sum of independent outcomes in the user's units, each linearised around its median."""

    mixed = False

    def __init__(self, terms: Sequence[tuple[float, Forecaster]]) -> None:
        zero = torch.zeros((), dtype=torch.float64)
        center, spreads, noises = 0.0, [], []
        for weight, term in terms:
            usual = term.units.restore(zero)
            center += float(weight * usual)
            spreads.append(weight / term.units.slope(usual))
            noises.append(term.log_weights.exp() @ term.noise)
        variances = torch.stack(spreads).square()
        self.terms, self.width = terms, 1.0
        self.units = Units(center=center, scale=float(variances.sum().sqrt()))
        self.noise = (torch.stack(noises) @ variances / variances.sum()).view(1)
        self.log_weights, self.scales = zero.new_zeros(1), zero.new_ones(1)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        total = variance = X.new_zeros(len(X))
        for weight, each in self.terms:
            mean, deviation = moments(each, X)
            y = each.units.restore(mean)
            total = total + weight * y
            variance = variance + (weight * deviation / each.units.slope(y)) ** 2
        return self.units.standardize(total)[:, None], variance.sqrt()[:, None] / self.units.scale


def moments(forecaster: Forecaster, X: Tensor) -> tuple[Tensor, Tensor]:
    """The `n` means and standard deviations over all components together."""
    return summed_up(*forecaster(X), forecaster.log_weights.exp())


def summed_up(means: Tensor, deviations: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The `n` means and standard deviations of mixtures of `n x H` components."""
    mean = means @ weights
    return mean, ((deviations.square() + (means - mean[:, None]).square()) @ weights).sqrt()


def chance_below(z: Tensor) -> Tensor:
    """Student's distribution function with four degrees of freedom.

    Forecasts are wrong by much more often than a Gaussian allows, and a risk is about that tail.
    """
    x = z / (4 + z * z).sqrt()
    return (1 + x).square() * (2 - x) / 4


def log_improvement(z: Tensor) -> Tensor:
    """`log E[max(z + e, 0)]` for a standard normal `e`, finite however negative `z` is."""
    near, far = z.clamp_min(-36), z.clamp_max(-34).square()
    density = (-0.5 * near.square()).exp() / math.sqrt(2 * math.pi)
    direct = torch.addcmul(density, near, (near / -math.sqrt(2)).erfc(), value=0.5).log()
    # Before the density underflows, the sum has come within 1e-5 of the density over z^2 + 3.
    return torch.where(z > -35, direct, -0.5 * (far + math.log(2 * math.pi)) - (far + 3).log())
