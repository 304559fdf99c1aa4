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

LEVEL_CUT = 4.0  # standardised units: a source further from the others would drown their shapes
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
    sources: Tensor  # J x K: the curve that each component resembles, or -1 for none

    def take(self, kinds: Tensor) -> "Kinds":
        """Some of the kinds, by their places or by a mark."""
        return Kinds(*(field[kinds] for field in self))


class _Around(NamedTuple):
    """What a kind is centred on: `K` weighted curves, and the target's covariance about them."""

    shares: Tensor
    means: Tensor
    scales: Tensor
    covariance: Tensor
    sources: Tensor


def kinds_of(prior: OutcomePrior, context: Context, reliance: float) -> Kinds:
    """Every kind of process for a target. `reliance` multiplies the weight of its context."""
    if not prior.recipe.adaptive:
        return _as_trained(prior)
    usefulness = prior.calibration.usefulness
    around_sources = _around_sources(prior.sources)
    context_weight, around_context = _around_context(prior, context)
    context_weight *= reliance
    found = []
    for name, kind in assumptions.KINDS.items():
        share = kind.share * usefulness
        if name == "unrelated":  # it gets whatever a useless history takes from the others
            share = 1 - (1 - kind.share) * usefulness
            found.append(_kind(prior, name, share, _around_nothing(prior.sources)))
        elif name in FREE or around_context is None:
            found.append(_kind(prior, name, share, around_sources))
        else:
            found.append(_kind(prior, name, share * (1 - context_weight), around_sources))
            found.append(_kind(prior, name, share * context_weight, around_context))
    return _stacked(found)


def _kind(prior: OutcomePrior, name: str, share: float, around: _Around) -> Kinds:
    """One kind, without the leading dimension `J`.

    The first curve is the constant, and the last is the dome. With `c` for the average shape:

        covariance = around.covariance + size * c c^T + offset * (spread of the levels)
    """
    kind, sources = assumptions.KINDS[name], prior.sources
    count = len(sources.shares)
    level_variance = 1.0 if name in FREE else _level_variance(sources) + 1 / count

    covariance = around.covariance + kind.size * sources.average.outer(sources.average)
    covariance = pad(covariance, (0, 1, 0, 1))
    covariance[0, 0] += kind.offset * level_variance
    means = pad(around.means.expand_as(sources.shapes), (0, 1))
    if name == "unrelated":
        means[:, -1], covariance[-1, -1] = assumptions.DOME

    log_prior = (share * around.shares).log()
    return Kinds(
        log_prior=pad(log_prior, (0, count - len(log_prior)), value=-math.inf),
        means=means,
        scales=around.scales.expand(count),
        covariance=covariance,
        variances=means.new_tensor([kind.deep, kind.plain, kind.deep]),
        noise=kind.deep * prior.summary.noise + kind.noise,
        dof=means.new_tensor(assumptions.DOF),
        related=torch.tensor(name != "unrelated"),
        free=torch.tensor(name in FREE),
        sources=around.sources.expand(count),
    )


def _offsets(sources: Sources) -> Tensor:
    """The sources' levels about their average."""
    return (sources.levels - sources.shares @ sources.levels).clamp(-LEVEL_CUT, LEVEL_CUT)


def _level_variance(sources: Sources) -> Tensor:
    return _offsets(sources).square() @ sources.shares


def _around_sources(sources: Sources) -> _Around:
    """Each source's curve, drawn towards the average, and the spread that this leaves open.

    A target has the correlation `rho` with its source `k`, in level, log scale and shape:

        mean_k = (1 - rho) * average + rho * source_k
        covariance = (1 - rho^2) * the covariance of the sources' curves
    """
    levels, scales, shapes, shares = sources
    rho = assumptions.CORRELATION
    means = scales[:, None] ** rho * sources.average.lerp(shapes, rho)
    means[:, 0] += (shares @ levels).lerp(levels, rho)

    scaled = scales[:, None] * shapes
    deviations = scaled - shares @ scaled
    deviations[:, 0] += _offsets(sources)
    unbiased = shares / (1 - shares.square().sum()).clamp_min(0.5)  # Bessel's correction
    covariance = (1 - rho**2) * deviations.T @ (unbiased[:, None] * deviations)
    return _Around(shares, means, scales**rho, covariance, torch.arange(len(shares)))


def _around_context(prior: OutcomePrior, context: Context) -> tuple[float, _Around | None]:
    """The context's weight, and each source's curve drawn towards the one that it predicts.

    The regression predicts a level, a log scale and the weights of some components of shape, each
    with a variance. A regression blurs the cliffs that the sources have in different places, so
    their own curves stay:

        mean_k = level + scale * ((1 - rho) * predicted shape + rho * shape_k)
        covariance = (1 - rho^2) * the covariance of the prediction
    """
    if (regression := prior.context) is None:
        return 0.0, None
    stated = regression.variables.encode(context)
    if not stated.known.any():
        return 0.0, None
    sources, rho, components = prior.sources, assumptions.CORRELATION, regression.components
    scores, variances = regression.predict(stated)
    level, scale = scores[0], scores[1].exp()
    predicted = sources.average + scores[2:] @ components

    # The prediction takes the place of the source that agrees with it least.
    shapes = torch.cat([predicted[None], sources.shapes])
    log_shares = pad(sources.shares, (1, 0), value=assumptions.PREDICTION_SHARE).log()
    agreement = _log_agreement(prior, shapes, scores[2:], variances[2:])
    kept = (log_shares + assumptions.CONTEXT_POWER * agreement).topk(len(sources.shares))

    means = scale * predicted.lerp(shapes[kept.indices], rho)
    means[:, 0] += level
    covariance = components.T @ (variances[2:, None] * components)
    covariance += variances[1] * sources.average.outer(sources.average)
    covariance[0, 0] += variances[0] / scale**2
    around = _Around(
        kept.values.softmax(0), means, scale[None], (1 - rho**2) * covariance, kept.indices - 1
    )
    weight = regression.weight * (1 - stated.novelty.max() / 2)
    return float(weight), around


def _log_agreement(prior: OutcomePrior, shapes: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """For each shape, `log p(its scores | the context) - log p(its scores)`, up to a constant."""
    regression, curves = prior.context, prior.anchor_curves
    assert regression is not None
    values = (shapes - prior.sources.average) @ curves.T
    scores = shape_scores(curves, regression.components, values)[:, 1:]
    given_context = (scores - mean) ** 2 / variance
    among_sources = ((scores - regression.center[2:]) / regression.spread[2:]) ** 2
    return -(given_context - among_sources).sum(1) / 2


def _around_nothing(sources: Sources) -> _Around:
    """One component: a constant that varies as the sources' levels do."""
    constant = torch.eye(sources.shapes.shape[1], dtype=torch.float64)[:1]
    one = constant.new_ones(1)
    level = sources.shares @ sources.levels
    covariance = _level_variance(sources) * constant.T @ constant
    return _Around(one, level * constant, one, covariance, torch.tensor([-1]))


def _as_trained(prior: OutcomePrior) -> Kinds:
    """The paper's Gaussian process, and the unrelated kind for a search to fall back on.

    The curves are the constant, the networks' mean and the dome:

        trained:    GP(mean, k_deep + NOVEL_AS_TRAINED k_novel)
        unrelated:  mean + spread * (a constant + the dome + a plain Matérn process)
    """
    kind, (dome_size, dome_variance) = assumptions.KINDS["unrelated"], assumptions.DOME
    spread, tensor = assumptions.SPREAD_AS_TRAINED, prior.summary.noise.new_tensor
    constant, mean, dome = torch.eye(3, dtype=torch.float64)
    deep, plain, novel = torch.eye(3, dtype=torch.float64)
    trained = Kinds(
        log_prior=tensor([1 - kind.share]).log(),
        means=mean[None],
        scales=tensor([1.0]),
        covariance=torch.zeros(3, 3, dtype=torch.float64),
        variances=deep + assumptions.NOVEL_AS_TRAINED * novel,
        noise=prior.summary.noise,
        dof=tensor(GAUSSIAN),
        related=torch.tensor(True),
        free=torch.tensor(False),
        sources=torch.tensor([-1]),
    )
    unrelated = Kinds(
        log_prior=tensor([kind.share]).log(),
        means=(mean + spread * dome_size * dome)[None],
        scales=tensor([spread]),
        covariance=(kind.offset * constant + dome_variance * dome).diag(),
        variances=kind.plain * plain,
        noise=tensor(kind.noise),
        dof=tensor(assumptions.DOF),
        related=torch.tensor(False),
        free=torch.tensor(True),
        sources=torch.tensor([-1]),
    )
    return _stacked([trained, unrelated])


def _stacked(kinds: list[Kinds]) -> Kinds:
    """Single kinds as one, with the leading dimension `J`."""
    return Kinds(*(torch.stack(field) for field in zip(*kinds, strict=True)))
