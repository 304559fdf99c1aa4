"""The chance that a trial runs: a latent margin under a probit link, given a target's trials."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.prior.kernel import matern
from botorch_dkn.prior.margin import REGION, Margin, features, hazard
from botorch_dkn.space import Space
from botorch_dkn.space.matching import SpaceMap

MOST_TRIALS = 300  # the latest ones; the cost is cubic in this
MOST_CHANGES = 3  # the latest runs of failures, each of which may have begun with a change
UNKNOWN_SPREAD = 3.0  # of a margin without a history: large, since most failures repeat


class FailurePrior:
    """A history's margin on one target."""

    def __init__(self, margin: Margin, mapping: SpaceMap, context: Tensor) -> None:
        self.margin, self.mapping, self.context = margin, mapping, context

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The margin's mean at `n` settings, and a root of its covariance."""
        found = features(self.margin.inducing, self.mapping(X)[0], self.context)
        return found @ self.margin.mean, found @ self.margin.root


class FailureModel:
    """A mixture of `J` Gaussian processes over the margin, by assumed density filtering.

    With a history, the margin is the sources' with an offset like theirs, or with a larger one that
    moves the edge, or with a local flaw. Without one, failures are accidents, local or regional.
    """

    @torch.no_grad()
    def __init__(self, prior: FailurePrior | None, space: Space, X: Tensor, failed: Tensor) -> None:
        self.prior, self.space = prior, space
        X, failed = X[-MOST_TRIALS:], failed[-MOST_TRIALS:]
        shares, self.offset, self.smooth, lengths = X.new_tensor(_kinds(prior)).T[..., None, None]
        self.lengths = lengths * math.sqrt(len(space))
        self.seen = self._embedded(X)
        log_joint = shares.flatten().log() + self._filter(X, failed)
        self.log_weights = log_joint.log_softmax(0)
        self.evidence = float(log_joint.logsumexp(0))

    def _filter(self, X: Tensor, failed: Tensor) -> Tensor:
        """Takes in the trials one by one, and returns their log likelihood under each process.

        With `k` for the covariances with the trials, the margin's mean is then the prior's plus
        `k @ alpha`, and its variance is the prior's less `k @ C @ k`. Each trial matches the two
        moments of `Phi(sign * margin)` times that Gaussian.
        """
        prior_mean, _, K = self._prior(X)
        self.alpha, self.C = K.new_zeros(K.shape[:2]), torch.zeros_like(K)
        log_likelihood = K.new_zeros(len(K))
        for i, sign in enumerate((1 - 2.0 * failed).tolist()):
            direction = -(self.C @ K[:, i, :, None]).squeeze(-1)
            direction[:, i] += 1
            mean = prior_mean[i] + (K[:, i] * self.alpha).sum(-1)
            variance = (K[:, i] * direction).sum(-1)
            deviation = (1 + variance).sqrt()
            z = sign * mean / deviation
            slope = hazard(z)
            curvature = slope * (z + slope)
            direction = direction / deviation[:, None]
            self.alpha += (sign * slope)[:, None] * direction
            self.C += curvature[:, None, None] * direction[..., None] * direction[:, None]
            log_likelihood += torch.special.log_ndtr(z)
        return log_likelihood

    def __call__(self, X: Tensor) -> Tensor:
        """The logarithm of the chance that a trial runs, at each of `n x d` settings."""
        mean, variance, cross = self._prior(X)
        mean = mean + (cross @ self.alpha.unsqueeze(-1)).squeeze(-1)
        variance = variance - ((cross @ self.C) * cross).sum(-1)
        each = torch.special.log_ndtr(mean / (1 + variance.clamp_min(0)).sqrt())
        return (each + self.log_weights[:, None]).logsumexp(0)

    def _embedded(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        points = self.space.encode(X) / self.lengths
        if self.prior is None:
            return X.new_full((len(X),), UNKNOWN_SPREAD), X[:, :0], points
        return *self.prior(X), points

    def _prior(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `n` means, the `J x n` variances, and the `J x n x m` covariances with the trials."""
        mean, root, points = self._embedded(X)
        _, seen_root, seen = self.seen
        variance = root.square().sum(-1) + (self.offset**2 + self.smooth**2)[:, 0]
        cross = root @ seen_root.T + self.offset**2 + self.smooth**2 * matern(points, seen)
        return mean, variance, cross


class _Kind(NamedTuple):
    """One process over the margin: its probability, and what it adds to the sources' margin."""

    share: float
    offset: float  # the deviation of a constant
    smooth: float  # that of a Matérn term
    length: float  # that term's length scale


def _kinds(prior: FailurePrior | None) -> list[_Kind]:
    if prior is None:
        lengths = (assumptions.PENDING_RADIUS, assumptions.LOCAL, REGION)
        return [_Kind(1 / 3, UNKNOWN_SPREAD / 3, UNKNOWN_SPREAD, length) for length in lengths]
    usual, spread = float(prior.margin.offset), float(prior.margin.spread)
    alike, moved, flawed = assumptions.MARGIN_SHARES
    return [
        _Kind(alike, usual, usual / 2, REGION),
        _Kind(moved, usual + spread, usual / 2, REGION),
        _Kind(flawed, usual, spread, assumptions.LOCAL),
    ]


def failure_now(
    prior: FailurePrior | None, space: Space, X: Tensor, failed: Tensor
) -> FailureModel:
    """For a target that may change. It forgets what ran before a failure, if that fits best."""
    found = FailureModel(prior, space, X, failed)
    starts = (failed[1:] & ~failed[:-1]).nonzero()[-MOST_CHANGES:, 0] + 1
    most = found.evidence - math.log(assumptions.CHANGE_RATE)
    for start in starts.tolist():
        before, after = (
            FailureModel(prior, space, X[rows], failed[rows])
            for rows in (slice(start), slice(start, None))
        )
        if before.evidence + after.evidence > most:
            found, most = after, before.evidence + after.evidence
    return found
