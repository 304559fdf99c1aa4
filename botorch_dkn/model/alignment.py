"""Moves the prior's units, warp included, onto a target whose outcomes are shifted or rescaled."""

import math

import torch
from torch import Tensor

from botorch_dkn.model.evidence import gram, log_evidence, with_noise
from botorch_dkn.model.target import Features, TargetPrior
from botorch_dkn.prior.warp import Units

GRID = torch.cartesian_prod(*(torch.linspace(-3, 3, n, dtype=torch.float64) for n in (13, 7))).T


def align(prior: TargetPrior, seen: Features, y: Tensor) -> tuple[Units, bool]:
    """The units in which the outcomes `y` are most probable, and whether they had to move.

    Moved units take `(y - shift) / factor` for an outcome of the sources' family. Both have Cauchy
    priors, and are searched on a grid that pins the outcome nearest to the warp's knot.
    """
    kinds, units = prior.kinds(), prior.outcome.units
    K = with_noise(gram(kinds, seen), kinds.noise, y * torch.nan, kinds.noise)
    own = log_evidence(kinds, K, seen.curves, units.standardize(y)[None])[0].logsumexp((0, 1, 2))
    usual = seen.curves @ (kinds.log_prior[0].softmax(0) @ kinds.means[0])
    expected, pin = units.restore(usual), int((units.warp.sign * y).argmax())
    ratio = float(y.std(correction=0) / expected.std(correction=0))
    start, free = (
        y.new_tensor([math.log(ratio) if 0 < ratio < math.inf else 0, usual[pin]]),
        kinds.free,
    )
    # Readings that tie, as at a floor, have no density that a stretch could raise: one counts.
    distinct = ~(y[:, None] == y).tril(-1).any(-1)
    size = units.slope(expected[pin]).reciprocal()
    for zoom in (1.0, 0.3) if units.warp.sign else (1.0,):
        log_factor, pinned = points = start[:, None] + zoom * GRID
        factor = log_factor.exp()
        Y = units.restore(pinned)[:, None] + (y - y[pin]) / factor[:, None]
        slopes = units.slope(Y).log() - log_factor[:, None]
        width = size * factor.clamp_min(1)
        score = log_evidence(kinds.take(free), K[free], seen.curves, units.standardize(Y))[0]
        score = score.logsumexp((1, 2)) + slopes[:, distinct].sum(-1) - slopes[:, pin]
        score += _log_cauchy(y[pin] - expected[pin], width) + _log_cauchy(
            log_factor, y.new_ones(())
        )
        start = points[:, best := int(score.nan_to_num(-math.inf).argmax())]
    if not score[best] > own + units.slope(y[distinct]).log().sum():
        return units, False
    return units.moved(float(factor[best]), float(y[pin] - factor[best] * Y[best, pin])), True


def _log_cauchy(x: Tensor, width: Tensor) -> Tensor:
    return -(math.pi * width).log() - (x / width).square().log1p()
