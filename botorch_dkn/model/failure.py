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
FAR = 5.0  # added to a margin without a history, so that no setting fails by it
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
    """A mixture of `J` Gaussian processes over the margin `g`, by assumed density filtering.

        P(a trial runs) = (1 - accidents) Phi(g(x))

    If settings failed in the history, the margin is the sources' with an offset like theirs, or
    with a larger one that moves the edge, or with a local flaw. Otherwise there is a small hole, a
    whole region, or no setting that fails by itself. Each comes with several rates of accidents.

    Args:
        prior: The history's margin, if it had failures.
        space: The parameters.
        X: The settings of the trials that ended.
        failed: Marks those that failed.
        history: How many trials the history has.

    Attributes:
        accidents: The expected share of trials that fail whatever their setting.
    """

    @torch.no_grad()
    def __init__(
        self, prior: FailurePrior | None, space: Space, X: Tensor, failed: Tensor, history: int = 0
    ) -> None:
        self.prior = prior if prior is not None and prior.margin.spread > 0 else None
        self.space = space
        X, failed = X[-MOST_TRIALS:], failed[-MOST_TRIALS:]
        kinds = X.new_tensor(_kinds(self.prior, history)).T
        shares, self.lift, self.offset, self.smooth, lengths = kinds[..., None, None]
        self.lengths = lengths * math.sqrt(len(space))
        self.rates, log_shares = _accident_rates(prior, history)
        self.seen = self._embedded(X)
        log_joint = shares[..., 0].log() + log_shares + self._filter(X, failed)
        self.log_weights = log_joint - log_joint.logsumexp((0, 1))
        self.evidence = float(log_joint.logsumexp((0, 1)))
        self.accidents = float(self.log_weights.exp().sum(0) @ self.rates)

    def _filter(self, X: Tensor, failed: Tensor) -> Tensor:
        """Takes in the trials one by one, and returns their `J x R` log likelihoods, by rate.

        With `k` for the covariances with the trials, the margin's mean is then the prior's plus
        `k @ alpha`, and its variance is the prior's less `k @ C @ k`. Each trial matches the two
        moments of its likelihood times that Gaussian. A failure moves the margin only as far as it
        is `caused` by that:

            caused = (1 - rate) Phi(-z) / (rate + (1 - rate) Phi(-z))
        """
        prior_mean, _, K = self._prior(X)
        K, shape = K.unsqueeze(1), (len(K), len(self.rates), len(X))
        self.alpha, self.C = K.new_zeros(shape), K.new_zeros(*shape, len(X))
        log_likelihood = K.new_zeros(shape[:2])
        for i, has_failed in enumerate(failed.tolist()):
            k, sign = K[..., i], -1.0 if has_failed else 1.0
            direction = -(self.C @ k.unsqueeze(-1)).squeeze(-1)
            direction[..., i] += 1
            mean = prior_mean[:, i, None] + (k * self.alpha).sum(-1)
            deviation = (1 + (k * direction).sum(-1)).sqrt()
            z = sign * mean / deviation
            by_margin = torch.special.log_ndtr(z) + (-self.rates).log1p()
            log_chance = by_margin.logaddexp(self.rates.log()) if has_failed else by_margin
            slope = hazard(z) * (by_margin - log_chance).exp()
            curvature = slope * (z + slope)
            direction = direction / deviation[..., None]
            self.alpha += (sign * slope)[..., None] * direction
            self.C += curvature[..., None, None] * direction[..., None] * direction[..., None, :]
            log_likelihood += log_chance
        return log_likelihood

    def __call__(self, X: Tensor) -> Tensor:
        """The logarithm of the chance that a trial runs, at each of `n x d` settings."""
        mean, variance, cross = (part.unsqueeze(1) for part in self._prior(X))
        mean = mean + (cross @ self.alpha.unsqueeze(-1)).squeeze(-1)
        variance = variance - ((cross @ self.C) * cross).sum(-1)
        each = torch.special.log_ndtr(mean / (1 + variance.clamp_min(0)).sqrt())
        return (each + (self.log_weights + (-self.rates).log1p())[..., None]).logsumexp((0, 1))

    def _embedded(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        points = self.space.encode(X) / self.lengths
        if self.prior is None:
            return X.new_full((len(X),), UNKNOWN_SPREAD), X[:, :0], points
        return *self.prior(X), points

    def _prior(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `J x n` means and variances, and the `J x n x m` covariances with the trials."""
        mean, root, points = self._embedded(X)
        _, seen_root, seen = self.seen
        variance = root.square().sum(-1) + (self.offset**2 + self.smooth**2)[:, 0]
        cross = root @ seen_root.T + self.offset**2 + self.smooth**2 * matern(points, seen)
        return mean + self.lift[:, 0], variance, cross


class _Kind(NamedTuple):
    """One process over the margin: its probability, and what it adds to the sources' margin."""

    share: float
    lift: float  # a constant
    offset: float  # the deviation of another constant
    smooth: float  # that of a Matérn term
    length: float  # that term's length scale


def _kinds(prior: FailurePrior | None, history: int) -> list[_Kind]:
    if prior is None:
        none = assumptions.NO_EDGE[bool(history)]
        lift = UNKNOWN_SPREAD * bool(history)  # where past systems all ran, most settings will
        edged = (1 - none) / 2, lift, UNKNOWN_SPREAD / 3, UNKNOWN_SPREAD
        return [
            _Kind(none, FAR, 0, 0, REGION),
            _Kind(*edged, assumptions.LOCAL),
            _Kind(*edged, REGION),
        ]
    usual, spread = float(prior.margin.offset), float(prior.margin.spread)
    alike, moved, flawed = assumptions.MARGIN_SHARES
    return [
        _Kind(alike, 0.0, usual, usual / 2, REGION),
        _Kind(moved, 0.0, usual + spread, usual / 2, REGION),
        _Kind(flawed, 0.0, usual, spread, assumptions.LOCAL),
    ]


def _accident_rates(prior: FailurePrior | None, history: int) -> tuple[Tensor, Tensor]:
    """The `R` rates, and their log probabilities once the history's accidents are counted.

    A new system may be less reliable than the past ones, so those count as few trials at most.
    """
    rates, shares = torch.tensor(assumptions.ACCIDENTS, dtype=torch.float64).T
    trials = min(history, assumptions.MOST_RELIABLE)
    accidents = 0.0 if prior is None else trials * float(prior.margin.accidents)
    log_likelihood = accidents * rates.log() + (trials - accidents) * (-rates).log1p()
    return rates, (shares.log() + log_likelihood).log_softmax(0)


def failure_now(
    prior: FailurePrior | None, space: Space, X: Tensor, failed: Tensor, history: int
) -> FailureModel:
    """For a target that may change. It forgets what ran before a failure, if that fits best."""
    found = FailureModel(prior, space, X, failed, history)
    starts = (failed[1:] & ~failed[:-1]).nonzero()[-MOST_CHANGES:, 0] + 1
    most = found.evidence - math.log(assumptions.CHANGE_RATE)
    for start in starts.tolist():
        before, after = (
            FailureModel(prior, space, X[rows], failed[rows], history)
            for rows in (slice(start), slice(start, None))
        )
        if before.evidence + after.evidence > most:
            found, most = after, before.evidence + after.evidence
    return found
