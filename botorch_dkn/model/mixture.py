"""Bayes' rule over the kinds of process, given a target's trials."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.model.alignment import align
from botorch_dkn.model.evidence import (
    fit_plain_kernel,
    gram,
    log_evidence,
    typical_variance,
    with_noise,
)
from botorch_dkn.model.kinds import Kinds
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.prior.outcome import CALIBRATED_AT
from botorch_dkn.prior.warp import Units

MOST_WEIGHED = 96  # observations; more would cost much and change little
UNCALIBRATED_FROM = 30  # observations


class Process(NamedTuple):
    """One Gaussian process in terms of the prior's curves and kernels. It may have batches."""

    mean: Tensor  # P coefficients of the curves
    root: Tensor  # P x P: their covariance is root @ root.mT
    amplitude: Tensor  # the standard deviations that multiply the deep and the plain kernels
    lengthscale: Tensor  # the plain kernels'
    noise: Tensor


@dataclass(frozen=True, eq=False)
class Mixture:
    """The components of a prior with their posterior probabilities.

    Attributes:
        prior: What they are components of.
        units: Those that they model the outcome in.
        moved: Whether these differ from the prior's own.
        kinds: The components.
        lengthscale: The plain kernel's.
        log_weights: Their `J x K` probabilities.
        scales: Their `J x K` scales, as the trials have revised them.
        observations: The number of trials that they were weighed by.
        evidence: The log density of those trials' outcomes, in the user's units.
        loadings: If it may have changed, the `J x n` loadings of the trials. See `drift`.
    """

    prior: TargetPrior
    units: Units
    moved: bool
    kinds: Kinds
    lengthscale: Tensor
    log_weights: Tensor
    scales: Tensor
    observations: int
    evidence: float
    loadings: Tensor | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "Mixture":
        return self

    @property
    def trust(self) -> float:
        """The probability that the target is related to the sources."""
        if self.observations:
            return _related(self.kinds, self.log_weights)
        kinds = self.prior.kinds()
        return _related(kinds, kinds.log_prior)

    @property
    def width(self) -> float:
        """The factor on deviations at which held-out sources' intervals held what they stated.

        It fades as the trials take over, and as the target proves unlike the sources.
        """
        widths = np.log(self.prior.outcome.calibration.widths).tolist()
        found = np.interp(self.observations, [*CALIBRATED_AT, UNCALIBRATED_FROM], [*widths, 0.0])
        return math.exp(found * self.likeness)

    @property
    def likeness(self) -> float:
        """The probability that the target is like the sources in level and in size too."""
        return float(self.log_weights[~self.kinds.free].exp().sum())

    @property
    def unrevised(self) -> float:
        """The share of the variance that still comes from the sources, and not from the trials.

        scale^2 = (dof prior_scale^2 + misfit) / (dof + n)
        """
        kinds, dof = self.kinds, self.kinds.dof[:, None]
        shares = dof / (dof + self.observations) * (kinds.scales / self.scales).square()
        return float((self.log_weights.exp() * shares.clamp_max(1))[~kinds.free].sum())

    def process(self) -> Process:
        """The Gaussian process with the mean and the covariance of the weighted components.

        With the paper's recipe it is the trained process, however the trials weigh it.

            mean = sum_h w_h mean_h
            kernel = sum_h w_h ((mean_h - mean) (mean_h - mean)^T + scale_h^2 kernel_h)
        """
        kinds, log_weights = self.kinds, self.log_weights
        if not self.prior.outcome.recipe.adaptive:
            log_weights = log_weights.where(kinds.related[:, None], -math.inf).log_softmax(0)
        weights = log_weights.exp()
        power = (weights * self.scales**2).sum(-1)  # of each kind's kernel
        means = kinds.means.flatten(0, 1)
        mean = weights.flatten() @ means
        between = (means - mean).T @ (weights.view(-1, 1) * (means - mean))
        within = torch.tensordot(power, kinds.covariance, 1)
        sizes, directions = torch.linalg.eigh(between + within)
        root = directions * sizes.clamp_min(0).sqrt()
        amplitude = (power @ kinds.variances).sqrt()
        width = self.width
        noise = width**2 * (power @ kinds.noise)
        return Process(mean, width * root, width * amplitude, self.lengthscale, noise)


def weigh(prior: TargetPrior, X: Tensor, y: Tensor, Yvar: Tensor) -> Mixture:
    """The mixture after `n` trials, in the user's units. It is computed on the CPU.

    Args:
        prior: The outcome's prior on the target.
        X: `n x d` settings.
        y: Their outcomes.
        Yvar: Their noise variances, NaN where unknown.
    """
    found = [weigh_under(each, X, y, Yvar) for each in prior.versions]
    return max(found, key=lambda mixture: mixture.evidence)


@torch.no_grad()
def weigh_under(
    prior: TargetPrior, X: Tensor, y: Tensor, Yvar: Tensor, like: Mixture | None = None
) -> Mixture:
    """The same under this prior and not its twin, and in the units of `like` if that is given."""
    rows = torch.linspace(0, max(len(y) - 1, 0), min(len(y), MOST_WEIGHED)).round().long()
    X, y, Yvar = (part.cpu()[rows] for part in (X, y, Yvar))
    if not len(y):
        return _before_any_trial(prior)
    kinds, lengthscale, seen = prior.kinds(), prior.lengthscale, prior(X)
    units, moved = prior.outcome.units, False
    if like is not None:
        units, moved = like.units, like.moved
    elif prior.outcome.recipe.adaptive:
        units, moved = align(prior, seen.scaled(lengthscale), y)
    if moved:  # the other kinds claim that the target is at the sources' level
        kinds = kinds.take(kinds.free)
    z = units.standardize(y)
    known_noise = Yvar * units.slope(y) ** 2
    if len(y) >= assumptions.FEWEST_TO_FIT and z.max() > z.min():
        lengthscale, noise = fit_plain_kernel(prior.space, seen.plain.points[0], z, seen.plain.nu)
        kinds = kinds._replace(noise=kinds.noise.where(kinds.related, noise))
    K = gram(kinds, seen.scaled(lengthscale))
    log_joint, scales = kinds.log_prior, kinds.scales
    # Known noise does not grow with the scale, so each is estimated from the other in turn.
    for _ in range(1 if known_noise.isnan().all() else 3):
        noisy = with_noise(K, kinds.noise, known_noise, typical_variance(log_joint, scales))
        (log_joint,), (scales,) = log_evidence(kinds, noisy, seen.curves, z[None])
    total = log_joint.logsumexp((0, 1))
    log_weights = log_joint - total
    evidence = float(total + units.slope(y).log().sum())
    return Mixture(prior, units, moved, kinds, lengthscale, log_weights, scales, len(y), evidence)


def _before_any_trial(prior: TargetPrior) -> Mixture:
    """With nothing to tell them apart, the kinds with a free level would only blur forecasts."""
    kinds = prior.kinds(first=True)
    trusted = _related(kinds, kinds.log_prior) >= 0.5
    return unweighed(prior, kinds.take(~kinds.free if trusted else ~kinds.related))


def unweighed(prior: TargetPrior, kinds: Kinds) -> Mixture:
    """Some kinds with the probabilities that they have before any trial."""
    log_weights = kinds.log_prior - kinds.log_prior.logsumexp((0, 1))
    units, lengthscale = prior.outcome.units, prior.lengthscale
    return Mixture(prior, units, False, kinds, lengthscale, log_weights, kinds.scales, 0, 0)


def _related(kinds: Kinds, log_weights: Tensor) -> float:
    return min(float(log_weights[kinds.related].exp().sum()), 1.0)
