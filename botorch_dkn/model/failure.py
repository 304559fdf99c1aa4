"""The chance that a trial runs: a latent margin under a probit link, given a target's trials."""

import math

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
    moves the edge, or with a local flaw. Without one, failures are either local or regional.
    """

    @torch.no_grad()
    def __init__(self, prior: FailurePrior | None, space: Space, X: Tensor, failed: Tensor) -> None:
        self.prior, self.space, self.X = prior, space, X[-MOST_TRIALS:]
        wide, local = REGION, assumptions.LOCAL
        if prior is None:  # each row: the share, and the deviations of an offset and a Matérn term
            rows = [(0.5, UNKNOWN_SPREAD / 3, UNKNOWN_SPREAD, length) for length in (local, wide)]
        else:
            usual, spread = float(prior.margin.offset), float(prior.margin.spread)
            sizes = (
                (usual, usual / 2, wide),
                (usual + spread, usual / 2, wide),
                (usual, spread, local),
            )
            rows = [(p, *size) for p, size in zip(assumptions.MARGIN_SHARES, sizes, strict=True)]
        shares, self.offset, self.smooth, lengths = X.new_tensor(rows).T[..., None, None]
        self.lengths = lengths * math.sqrt(len(space))
        self.seen = self._embedded(self.X)
        mean, _, K = self._prior(self.X)
        # The posterior mean is mean + k @ alpha, and the variance falls by k @ C @ k.
        self.alpha, self.C = K.new_zeros(K.shape[:2]), torch.zeros_like(K)
        log_weights = shares.flatten().log()
        for i, sign in enumerate((1 - 2.0 * failed[-MOST_TRIALS:]).tolist()):
            direction = -(self.C @ K[:, i, :, None]).squeeze(-1)
            direction[:, i] += 1
            deviation = (1 + (K[:, i] * direction).sum(-1)).sqrt()
            z = sign * (mean[i] + (K[:, i] * self.alpha).sum(-1)) / deviation
            slope, direction = hazard(z), direction / deviation[:, None]
            self.alpha += (sign * slope)[:, None] * direction
            self.C += (
                (slope * (z + slope))[:, None, None] * direction[..., None] * direction[:, None]
            )
            log_weights += torch.special.log_ndtr(z)
        self.log_weights, self.evidence = (
            log_weights.log_softmax(0),
            float(log_weights.logsumexp(0)),
        )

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
        (mean, root, points), (_, seen_root, seen) = self._embedded(X), self.seen
        variance = root.square().sum(-1) + (self.offset**2 + self.smooth**2)[:, 0]
        cross = root @ seen_root.T + self.offset**2 + self.smooth**2 * matern(points, seen)
        return mean, variance, cross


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
