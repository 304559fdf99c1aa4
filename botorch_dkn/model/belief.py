"""Weighs the hypotheses by a target's data, and sums them up as one Gaussian process."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.model.hypotheses import SAME, UNRELATED, Hypotheses, hypotheses, kind_shares
from botorch_dkn.model.target import LINEAR, MEAN, NOVEL, Features, TargetPrior
from botorch_dkn.prior.kernel import cholesky, whiten
from botorch_dkn.prior.outcome import CALIBRATED_AT

UNCALIBRATED_FROM = 30  # observations
MOST_WEIGHED = 96  # observations; more would cost much and change little


class Process(NamedTuple):
    """One Gaussian process in terms of the prior's curves and kernels. It may have batches."""

    mean: Tensor  # P coefficients of the curves
    root: Tensor  # P x P: their covariance is root @ root.mT
    amplitude: Tensor  # the standard deviations that multiply the deep and the plain kernels
    noise: Tensor


class Belief(NamedTuple):
    """The hypotheses with their posterior probabilities."""

    hypotheses: Hypotheses
    weights: Tensor  # B x K
    observations: int
    trust: float  # the probability that the target is related to the sources

    def share(self, kind: int) -> float:
        """The probability of one kind of hypothesis."""
        return float(self.weights[self.hypotheses.kind == kind].sum())

    def process(self, prior: TargetPrior) -> Process:
        """The process with the mean and covariance of the weighted hypotheses."""
        h, weights = self.hypotheses, self.weights
        loudness = (weights * h.stretch**2).sum(-1)
        kernels = loudness @ h.kernels
        if len(weights) > 1:
            kernels[MEAN:NOVEL] *= _calibration(self.observations) ** 2
        likely = weights > 1e-14
        weights, means = weights[likely], h.means(*likely.nonzero().T)
        mean = weights @ means / weights.sum()
        rows = [weights.sqrt()[:, None] * (means - mean)]
        rows += [w.sqrt() * root for w, root in zip(kernels[:LINEAR], prior.roots, strict=True)]
        stacked = torch.cat(rows)
        sizes, directions = torch.linalg.eigh(stacked.T @ stacked)
        root = directions * sizes.clamp_min(0).sqrt()
        amplitude = kernels[LINEAR : LINEAR + 1 + prior.plain_terms].sqrt()
        # The sources vouch for the width only as far as the target is like them.
        width = _width(prior, self.observations) ** self.share(SAME)
        return Process(mean, width * root, width * amplitude, width**2 * (loudness @ h.noise))


def _width(prior: TargetPrior, n: int) -> float:
    """The prior's own factor on the standard deviation. It fades as the data take over."""
    widths = np.log(prior.calibration.widths).tolist()
    return float(np.exp(np.interp(n, [*CALIBRATED_AT, UNCALIBRATED_FROM], [*widths, 0.0])))


def _calibration(n: int) -> float:
    """What multiplies the residual's standard deviation, so that intervals hold what they state.

    Before any data, the sources' spread already includes most of the residual. Later, the
    hypotheses that survive are those that happened to fit, so they understate it.
    """
    (first, last), halfway = assumptions.RESIDUAL_GROWTH, assumptions.RESIDUAL_HALFWAY
    return first + (last - first) * n / (n + halfway)


def noise_matrices(learned: Tensor, known: Tensor) -> Tensor:
    """`B x n x n` noise covariances: `known` where it is not NaN, else each block's `learned`."""
    noise = torch.where(known.isnan(), learned[:, None], known + 1e-6 * learned[:, None])
    return torch.diag_embed(noise)


@torch.no_grad()
def belief_from(prior: TargetPrior, X: Tensor, y: Tensor, known_noise: Tensor) -> Belief:
    """`weigh` for `n x d` settings, of which there may be many. It runs on the CPU."""
    rows = torch.linspace(0, max(len(y) - 1, 0), min(len(y), MOST_WEIGHED)).round().long()
    X, y, known_noise = (t.cpu()[rows] for t in (X, y, known_noise))
    return weigh(prior, prior(X), y, known_noise)


def weigh(
    prior: TargetPrior, features: Features, y: Tensor, known_noise: Tensor, same: bool = False
) -> Belief:
    """Bayes' rule for `n` standardised outcomes, over all hypotheses or those of kind `SAME`."""
    h = hypotheses(prior, features.curves, y, same)
    K = torch.tensordot(h.kernels, prior.covariances(features, features), 1)
    # Known noise is stretched along with the rest, which is the price of sharing a factor.
    L = cholesky(K + noise_matrices(h.noise, known_noise))
    misfit = whiten(L, (y - h.forecasts(features.curves)).mT).square().sum(-2) / h.stretch**2
    volume = L.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True) + len(y) * h.stretch.log()
    log_weights = h.log_prior - 0.5 * misfit - volume
    weights = log_weights.flatten().softmax(0).view_as(log_weights)
    doubt = float(weights[h.kind == UNRELATED].sum())
    if prior.adaptive and not len(y):
        doubt = kind_shares(prior)[UNRELATED]
    return Belief(h, weights, len(y), max(1 - doubt, 0.0))
