"""Forecasts at single settings, as weighted Gaussians in an outcome's standardised units.

One Gaussian process blurs "like this source, or like that one" into a wide band around neither.
Keeping the hypotheses apart makes each trial the best bet on one of them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_dkn.model.belief import Belief, noise_matrices
from botorch_dkn.model.posterior import JITTER
from botorch_dkn.model.target import Features, TargetPrior
from botorch_dkn.prior.kernel import inverse_factor
from botorch_dkn.prior.warp import Units

LIKELIEST, SAMPLED = 64, 32  # hypotheses that are kept as they are, and that stand for the rest


class Forecaster(Protocol):
    """`H` hypotheses about one outcome.

    Attributes:
        units: Those of its means and deviations.
        log_weights: Their probabilities.
        size: The outcome's spread under each.
        noise: The variance of a measurement under each.
    """

    units: Units
    log_weights: Tensor
    size: Tensor
    noise: Tensor

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x H` means and standard deviations at `n x d` settings, without noise."""


class Mixture:
    """The likelier hypotheses of a belief, each conditioned on the trials.

    Args:
        prior: What they are hypotheses of.
        belief: Their probabilities.
        seen: The settings that were measured, and after them any that are running. Each
            hypothesis takes its own forecast for a running one as true.
        y: The standardised outcomes.
        known: Their noise variances, NaN where unknown.
    """

    @torch.no_grad()
    def __init__(
        self, prior: TargetPrior, belief: Belief, seen: Features, y: Tensor, known: Tensor
    ) -> None:
        self.prior, self.units, self.seen = prior, prior.units, seen
        h, n, running = belief.hypotheses, len(y), len(seen.curves) - len(y)
        chosen, weights = _thinned(belief.weights.flatten())
        members = chosen // belief.weights.shape[1], chosen % belief.weights.shape[1]
        blocks, self.block = members[0].unique(return_inverse=True)
        self.log_weights, self.stretch = weights.log(), h.stretch[members]
        self.size, self.noise = (
            h.scale[members[0]] * self.stretch,
            h.noise[members[0]] * self.stretch**2,
        )
        self.kernels, self.means = h.kernels[blocks], h.means(*members)

        known = torch.nn.functional.pad(known, (0, running), value=torch.nan)
        K = torch.tensordot(self.kernels, prior.covariances(seen, seen), 1)
        K = K + noise_matrices(h.noise[blocks], known) + JITTER * K * torch.eye(len(known))
        self.whitener = inverse_factor(K)
        residuals = y - self.means @ seen.curves[:n].T
        # Outcomes equal to their forecast leave nothing to explain: their whitened part is zero.
        whitened = (self.whitener[self.block, :n, :n] @ residuals.unsqueeze(-1)).squeeze(-1)
        whitened = torch.nn.functional.pad(whitened, (0, running))
        own = torch.nn.functional.one_hot(self.block, len(blocks))
        self.whitened = (own.unsqueeze(-1) * whitened.unsqueeze(1)).flatten(1)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self.at(self.prior(X))

    def at(self, new: Features) -> tuple[Tensor, Tensor]:
        """The forecasts at settings whose features are at hand."""
        cross = torch.tensordot(self.kernels, self.prior.covariances(new, self.seen), 1)
        explained = cross @ self.whitener.mT
        mean = new.curves @ self.means.T + explained.movedim(0, 1).flatten(1) @ self.whitened.T
        before = self.kernels @ self.prior.variances(new)
        variance = (before - explained.square().sum(-1)).maximum(JITTER * before)
        return mean, variance.sqrt().T[:, self.block] * self.stretch


def _thinned(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest hypotheses, and an even sample of the rest that shares their probability."""
    order = weights.argsort(descending=True, stable=True)
    order = order[weights[order] > 1e-12]
    kept, rest = order[: LIKELIEST + SAMPLED], order[LIKELIEST:].sort().values
    found = weights[kept]
    if len(rest) > SAMPLED:
        total = weights[rest].cumsum(0)
        marks = (torch.arange(SAMPLED, dtype=total.dtype) + 0.5) / SAMPLED * total[-1]
        kept = torch.cat([kept[:LIKELIEST], rest[torch.searchsorted(total, marks)]])
        found[LIKELIEST:] = total[-1] / SAMPLED
    return kept, found / found.sum()


class Gaussian:
    """One process as a forecaster. `posterior` maps `n x 1 x d` settings to standardised values."""

    def __init__(
        self, posterior: Callable[[Tensor], Posterior], units: Units, noise: Tensor
    ) -> None:
        self.posterior, self.units, self.noise = posterior, units, noise.detach().mean().view(1)
        self.log_weights, self.size = torch.zeros_like(self.noise), torch.ones_like(self.noise)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.posterior(X.unsqueeze(1))
        return posterior.mean.view(-1, 1), posterior.variance.view(-1, 1).sqrt()


class WeightedSum:
    """A sum of independent outcomes in the user's units, each linearised around its median."""

    def __init__(self, terms: Sequence[tuple[float, Forecaster]]) -> None:
        self.terms, zero = terms, torch.zeros((), dtype=torch.float64)
        usual = [(w, each.units.restore(zero), each) for w, each in terms]
        spreads = torch.stack([w / each.units.slope(y) for w, y, each in usual])
        self.units = Units(
            center=float(sum(w * y for w, y, _ in usual)), scale=float(spreads.norm())
        )
        noises = torch.stack([each.log_weights.exp() @ each.noise for _, each in terms])
        self.noise = (noises @ spreads.square() / spreads.square().sum()).view(1)
        self.log_weights, self.size = zero.view(1), zero.view(1) + 1

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        total = variance = X.new_zeros(len(X))
        for weight, each in self.terms:
            mean, deviation = moments(each, X)
            y = each.units.restore(mean)
            total, variance = (
                total + weight * y,
                variance + (weight * deviation / each.units.slope(y)) ** 2,
            )
        return self.units.standardize(total)[:, None], variance.sqrt()[:, None] / self.units.scale


def moments(forecaster: Forecaster, X: Tensor) -> tuple[Tensor, Tensor]:
    """The `n` means and standard deviations over all hypotheses together."""
    (means, deviations), weights = forecaster(X), forecaster.log_weights.exp()
    mean = means @ weights
    return mean, ((deviations.square() + (means - mean[:, None]).square()) @ weights).sqrt()


def chance_below(z: Tensor) -> Tensor:
    """Student's distribution function with four degrees of freedom.

    Forecasts are wrong by much more often than a Gaussian allows, and a limit is about that tail.
    """
    x = z / (4 + z * z).sqrt()
    return (1 + x).square() * (2 - x) / 4


def log_improvement(z: Tensor) -> Tensor:
    """`log E[max(z + e, 0)]` for a standard normal `e`, finite however negative `z` is."""
    near, far = z.where(z > -1, -1), z.where(z <= -1, -1)  # a clamp may have no slope at its edge
    direct = near * torch.special.ndtr(near) + (-0.5 * near**2).exp() / math.sqrt(2 * math.pi)
    # Far out, the density is factored out of both terms. What is left tends to 1 / z^2.
    within = far.where(far > -1e3, -1e3)
    rest = (math.sqrt(math.pi / 2) * within * torch.special.erfcx(-within / math.sqrt(2))).log1p()
    tail = rest - 2 * (far / within).log() - 0.5 * (far**2 + math.log(2 * math.pi))
    return torch.where(z > -1, direct.log(), tail)
