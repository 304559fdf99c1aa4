"""Which of the sources a target is most like."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.paths import Paths

SETTINGS, DRAWS = 128, 1000


@torch.no_grad()
def resemblance(model: OutcomeModel) -> Tensor:
    """For each of the sources' curves, the probability that the target is nearest to it.

    Paths `f` of the target are compared with the curves `c` at settings all over the space. The
    level and the size count only as far as the target is like the sources in those:

        p_k = likeness P(k has the least |f - c_k|) + (1 - likeness) P(k has the most corr(f, c_k))

    The components' weights would not do. Each component may take on any other source's shape,
    so they hardly tell neighbours apart, however many trials there are.
    """
    mixture = model.mixture
    sources = mixture.prior.outcome.sources
    if not len(model.y) or not len(sources.shares):
        return _by_context(model)
    forecaster = model.doubting
    assert forecaster is not None
    Z = model.space.sample(SETTINGS, 0)
    paths = Paths(forecaster, Z, DRAWS, torch.Generator().manual_seed(0)).standardized
    shapes = sources.shapes @ mixture.prior(Z).curves[:, :-1].T  # without the dome
    curves = sources.levels[:, None] + sources.scales[:, None] * shapes
    by_value = _nearest(paths, curves)
    by_shape = _nearest(_shape(paths), _shape(curves))
    return by_shape.lerp(by_value, mixture.likeness)


def _by_context(model: OutcomeModel) -> Tensor:
    """The weight of each curve's components before any trial."""
    prior = model.mixture.prior
    kinds, found = prior.kinds(first=True), torch.zeros_like(prior.outcome.summary.shares)
    named = kinds.sources >= 0
    return found.index_add(0, kinds.sources[named], kinds.log_prior[named].softmax(0))


def _nearest(paths: Tensor, curves: Tensor) -> Tensor:
    """The share of the paths that each curve is the nearest to. Equal curves share a path."""
    distances = torch.cdist(paths, curves)
    nearest = distances.isclose(distances.amin(-1, keepdim=True)).double()
    return (nearest / nearest.sum(-1, keepdim=True)).mean(0)


def _shape(values: Tensor) -> Tensor:
    return normalize(values - values.mean(-1, keepdim=True), dim=-1)
