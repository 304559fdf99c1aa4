"""The Student-t processes that a target may be, and how likely each is before any trial.

They come in `J` kinds of up to `K` components, one for each source that the target may resemble.
A kind's components differ in mean and scale only, so they share one Cholesky factor.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_dkn import assumptions
from botorch_dkn.history.context import Context
from botorch_dkn.prior.context import shape_scores
from botorch_dkn.prior.outcome import OutcomePrior, Sources

FREE = ("rescaled", "unrelated")  # the kinds that say next to nothing about a target's level
GAUSSIAN = 1e7  # degrees of freedom that leave a scale no room


class Kinds(NamedTuple):
    """Component `k` of kind `j` has the mean `curves(x) @ means[j, k]`.

    Its kernel is `scales[j, k] ** 2` times the sum of `curves(x) @ covariance[j] @ curves(x')`,
    the deep, plain and novel kernels weighted by `variances[j]`, and white `noise[j]`.
    """

    log_prior: Tensor  # J x K, minus infinity where a kind has fewer components
    means: Tensor  # J x K x P
    scales: Tensor  # J x K
    covariance: Tensor  # J x P x P
    variances: Tensor  # J x 3
    noise: Tensor  # J
    dof: Tensor  # J
    related: Tensor  # J booleans
    free: Tensor  # J booleans: whether its level is nearly free

    def take(self, kinds: Tensor) -> "Kinds":
        """Some of the kinds, by their places or by a mark."""
        return Kinds(*(field[kinds] for field in self))


class _Around(NamedTuple):
    """What a kind is centred on: `K` weighted curves, and the target's covariance about them."""

    shares: Tensor
    means: Tensor
    scales: Tensor
    covariance: Tensor


def kinds_of(prior: OutcomePrior, context: Context, reliance: float) -> Kinds:
    """Every kind of process for a target. `reliance` multiplies the weight of its context."""
    if not prior.recipe.adaptive:
        return _as_trained(prior)
    kinds, useful = assumptions.KINDS, prior.calibration.usefulness
    around, (weight, predicted) = _around_sources(prior.sources), _around_context(prior, context)
    weight, rows = reliance * weight, []
    for name, kind in kinds.items():
        share = kind.share * useful
        if name == "unrelated":
            rows.append((name, 1 - (1 - kind.share) * useful, _around_nothing(prior.sources)))
        elif name in FREE or predicted is None:
            rows.append((name, share, around))
        else:
            rows += [(name, share * (1 - weight), around), (name, share * weight, predicted)]
    fields = zip(*(_fields(prior, *row) for row in rows), strict=True)
    return Kinds(*(torch.stack(field) for field in fields))


def _fields(prior: OutcomePrior, name: str, share: float, around: _Around) -> tuple[Tensor, ...]:
    kind, sources = assumptions.KINDS[name], prior.sources
    means = pad(around.means.expand_as(sources.shapes), (0, 1))  # the last curve is the dome
    covariance = around.covariance + kind.size * sources.average.outer(sources.average)
    covariance, K = pad(covariance, (0, 1, 0, 1)), len(sources.shares)
    offsets = _offsets(sources).square() @ sources.shares
    covariance[0, 0] += kind.offset * (1 if name in FREE else offsets + 1 / K)
    if name == "unrelated":
        means[:, -1], covariance[-1, -1] = assumptions.DOME
    return (
        pad((share * around.shares).log(), (0, K - len(around.shares)), value=-math.inf),
        means,
        around.scales.expand(K),
        covariance,
        means.new_tensor([kind.deep, kind.plain, kind.deep]),
        kind.deep * prior.summary.noise + kind.noise,
        means.new_tensor(assumptions.DOF),
        torch.tensor(name != "unrelated"),
        torch.tensor(name in FREE),
    )


def _offsets(sources: Sources) -> Tensor:
    """The sources' levels about their average, cut so that none can drown the shapes."""
    return (sources.levels - sources.shares @ sources.levels).clamp(-4, 4)


def _around_sources(sources: Sources) -> _Around:
    """Each source's curve, drawn towards the average, and the spread that this leaves open."""
    levels, scales, shapes, shares = sources
    rho, deviations = assumptions.CORRELATION, scales[:, None] * shapes
    deviations = deviations - shares @ deviations
    deviations[:, 0] += _offsets(sources)
    unbiased = shares / (1 - shares.square().sum()).clamp_min(0.5)
    means = scales[:, None] ** rho * sources.average.lerp(shapes, rho)
    means[:, 0] += (shares @ levels).lerp(levels, rho)
    covariance = (1 - rho**2) * deviations.T @ (unbiased[:, None] * deviations)
    return _Around(shares, means, scales**rho, covariance)


def _around_context(prior: OutcomePrior, context: Context) -> tuple[float, _Around | None]:
    """The context's weight, and each source's curve drawn towards the one that it predicts.

    A regression blurs the cliffs that the sources have in different places, so their own curves
    stay, each weighed by how well it agrees with the prediction. The prediction itself takes the
    place of the worst, and prevails if it is so sure that no source comes near it.
    """
    if (model := prior.context) is None:
        return 0.0, None
    if not (stated := model.variables.encode(context)).known.any():
        return 0.0, None
    (scores, variances), sources, rho = (
        model.predict(stated),
        prior.sources,
        assumptions.CORRELATION,
    )
    predicted = sources.average + scores[2:] @ model.components
    shapes, curves = torch.cat([predicted[None], sources.shapes]), prior.anchor_curves
    own = shape_scores(curves, model.components, (shapes - sources.average) @ curves.T)[:, 1:]
    misfit = (own - scores[2:]) ** 2 / variances[2:]
    misfit -= ((own - model.center[2:]) / model.spread[2:]) ** 2
    log_shares = pad(sources.shares, (1, 0), value=assumptions.PREDICTION_SHARE).log()
    kept = (log_shares - assumptions.CONTEXT_POWER * misfit.sum(1) / 2).topk(len(shapes) - 1)

    means = scores[1].exp() * predicted.lerp(shapes[kept.indices], rho)
    means[:, 0] += scores[0]
    covariance = model.components.T @ (variances[2:, None] * model.components)
    covariance += variances[1] * sources.average.outer(sources.average)
    covariance[0, 0] += variances[0] / scores[1].exp() ** 2
    around = _Around(kept.values.softmax(0), means, scores[1:2].exp(), (1 - rho**2) * covariance)
    return float(model.weight * (1 - stated.novelty.max() / 2)), around


def _around_nothing(sources: Sources) -> _Around:
    """A constant that varies as the sources' levels do."""
    constant = torch.eye(sources.shapes.shape[1], dtype=torch.float64)[:1]
    mean, variance = sources.shares @ sources.levels, sources.shares @ _offsets(sources).square()
    return _Around(
        constant[0, :1], mean * constant, constant[0, :1], variance * constant.T @ constant
    )


def _as_trained(prior: OutcomePrior) -> Kinds:
    """The paper's Gaussian process, and the unrelated kind for a search to fall back on."""
    kind, (dome, doubt) = assumptions.KINDS["unrelated"], assumptions.DOME
    noise, related = float(prior.summary.noise), torch.tensor([True, False])
    tensor = prior.summary.noise.new_tensor
    spread = 0.25  # this recipe puts all logged outcomes between 0 and 1: four deviations
    return Kinds(
        log_prior=tensor([[1 - kind.share], [kind.share]]).log(),
        means=tensor([[[0, 1, 0]], [[0, 1, spread * dome]]]),
        scales=tensor([[1], [spread]]),
        covariance=tensor([[0, 0, 0], [kind.offset, 0, doubt]]).diag_embed(),
        variances=tensor([[1, 0, 0.05], [0, kind.plain, 0]]),
        noise=tensor([noise, kind.noise]),
        dof=tensor([GAUSSIAN, assumptions.DOF]),
        related=related,
        free=~related,
    )
