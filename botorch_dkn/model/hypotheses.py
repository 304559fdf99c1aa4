"""The ways in which a target may relate to the sources, and how likely each is beforehand.

Hypotheses come in `B` blocks of `K`, one for each source that the target may resemble. A block's
members differ in mean and overall size only, so they share one Cholesky factor.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.assumptions import Variant
from botorch_dkn.model.target import KERNELS, MEAN, TargetPrior

# A target is like the sources, or like them but for its offset and scale, or not like them.
SAME, RESCALED, UNRELATED = range(3)
SCALE_STEP = math.log(4) / 3  # the spacing of the grid of log scales
FREE_OFFSET = 10.0  # the variance that lets the data move an offset wherever they need


class Hypotheses(NamedTuple):
    """Gaussian processes over standardised outcomes.

    The mean of member `k` of block `b` is `curves @ shared[b]` plus, weighted by `own[b, k]`, the
    constant, the networks' mean and source `k`'s deviation. Its covariance is `stretch[b, k] ** 2`
    times the sum of the kernels weighted by `kernels[b]`, plus `noise[b]`.
    """

    kind: Tensor  # B
    scale: Tensor  # B: a typical spread of the outcome
    kernels: Tensor  # B x len(KERNELS)
    noise: Tensor  # B
    shared: Tensor  # B x P
    own: Tensor  # B x K x 3
    stretch: Tensor  # B x K
    log_prior: Tensor  # B x K

    def means(self, blocks: Tensor, members: Tensor) -> Tensor:
        """The `m x P` coefficients of the curves, for `m` pairs of a block and a member."""
        own, means = self.own[blocks, members], self.shared[blocks]
        means[:, :2] += own[:, :2]
        if self.own[..., 2].any():
            means[torch.arange(len(own)), 2 + members] += own[:, 2]
        return means

    def forecasts(self, curves: Tensor) -> Tensor:
        """Every member's mean at `n` settings, `B x K x n`, at a cost that is linear in `K`."""
        common = (self.shared @ curves.T).unsqueeze(1) + self.own[..., :2] @ curves[:, :2].T
        deviations = curves[:, 2 : 2 + self.own.shape[1]].T
        return common.addcmul_(self.own[..., 2:], deviations) if len(deviations) else common


def hypotheses(prior: TargetPrior, curves: Tensor, y: Tensor, same: bool = False) -> Hypotheses:
    """All hypotheses, or only those of the kind `SAME`.

    The `n` observations only place the grid of scales and the offsets.
    """
    if not prior.adaptive:
        return _as_trained(prior)
    variants = list(variants_of(prior).values())
    blocks = [_same(prior, variants)]
    if len(y) and not same:
        blocks.append(_rescaled(prior, RESCALED, [v for v in variants if not v.facts], curves, y))
        blocks.append(_rescaled(prior, UNRELATED, assumptions.UNRELATED_VARIANTS, curves, y))
    return Hypotheses(*(torch.cat(field) for field in zip(*blocks, strict=True)))


def kind_shares(prior: TargetPrior) -> list[float]:
    """The probability of each kind before any trial."""
    related = [s * prior.calibration.usefulness for s in (assumptions.SAME, assumptions.RESCALED)]
    return [*related, 1 - sum(related)]


def variants_of(prior: TargetPrior) -> dict[str, Variant]:
    """The ways of being related to the sources, with shares that sum to 1."""
    variants = assumptions.RELATED_VARIANTS | (assumptions.FACT_VARIANTS if prior.informed else {})
    shares = {
        name: (v.share + (_scarcity(prior) + prior.novelty / 2) * (v.smooth > 0))
        * prior.calibration.shares.get(name, 1.0)
        for name, v in variants.items()
    }
    by_facts = sum(share for name, share in shares.items() if variants[name].facts)
    others = sum(shares.values()) - by_facts
    # Evidence from several rows underrates facts, which count most before there are any rows.
    earned = max(by_facts / (by_facts + others), assumptions.MOST_FACTS * prior.relevance)
    wanted = prior.support * min(earned, assumptions.MOST_FACTS)
    return {
        name: v._replace(
            share=shares[name] * (wanted / by_facts if v.facts else (1 - wanted) / others)
        )
        for name, v in variants.items()
    }


def _scarcity(prior: TargetPrior) -> float:
    """A few sources say little about how a family varies, so the residual must make up for it."""
    return 2 / prior.tasks**2


def _columns(variants: list[Variant]) -> Tensor:
    table = torch.tensor(variants, dtype=torch.float64).T
    table[0] /= table[0].sum()
    return table


def _weights(**named: Tensor) -> Tensor:
    zero = torch.zeros_like(named["deep"])
    return torch.stack([zero + named.get(name, 0.0) for name in KERNELS], dim=-1)


def _as_trained(prior: TargetPrior) -> Hypotheses:
    """The paper's model: the trained process, and no other."""
    one, noise = torch.ones(1, dtype=torch.float64), prior.summary.noise
    kernels, means = (
        _weights(deep=one, novel=assumptions.FIXED_NOVELTY * one),
        (prior.roots[MEAN], one.new_zeros(1, 1, 3)),
    )
    kind = torch.tensor([SAME])
    return Hypotheses(kind, one, kernels, noise * one, *means, one[None], one[None].log())


def _spreads(prior: TargetPrior) -> tuple[float, float]:
    """The variances of the sources' offsets and log scales, widened when there are few."""
    summary, floor = prior.summary, prior.tasks**-2
    offsets, scales = (float(t.var(correction=0)) for t in (summary.offsets, summary.scales.log()))
    return offsets + floor, scales + floor


def _same(prior: TargetPrior, variants: list[Variant]) -> Hypotheses:
    summary = prior.summary
    share, rho, loose, rough, smooth, noise, hush, facts, spread = _columns(variants)
    loose, spread = loose * (1 + 2 * prior.novelty), spread * (1 + prior.novelty)
    offset_variance, scale_variance = _spreads(prior)
    kernels = _weights(
        sources=spread * (1 - rho**2),
        facts=facts**2,
        mean=assumptions.MEAN_VARIANCE * loose * min(1.0, 4 * scale_variance),
        constant=assumptions.LEVEL_VARIANCE * loose * (1 - rho**2) * offset_variance,
        deep=(assumptions.DEEP_VARIANCE + _scarcity(prior)) * loose,
        rough=rough,
        smooth=smooth,
        novel=loose,
    )
    center = prior.average + facts[:, None] * (prior.predicted - prior.average)
    resembled = torch.where(facts[:, None] > 0, prior.resemblance, summary.shares.log())
    return Hypotheses(
        kind=torch.full((len(rho),), SAME),
        scale=torch.ones_like(rho),
        kernels=kernels,
        noise=hush * loose * summary.noise + noise,
        shared=(1 - rho[:, None]) * center,
        own=rho[:, None, None] * torch.stack([summary.offsets, summary.scales, summary.scales], -1),
        stretch=summary.scales ** torch.where(facts > 0, 1.0, rho)[:, None],
        log_prior=(kind_shares(prior)[SAME] * share).log()[:, None] + resembled,
    )


def _rescaled(
    prior: TargetPrior, kind: int, variants: list[Variant], curves: Tensor, y: Tensor
) -> Hypotheses:
    summary, K, related = prior.summary, len(prior.sources), float(kind == RESCALED)
    steps = set(range(-3, 4))
    if (spread := float(y.std(correction=0))) > 1e-12 * max(float(y.abs().max()), 1e-20):
        # Trials crowd near the best one, so the true spread is mostly larger than theirs.
        steps |= {round(math.log(spread) / SCALE_STEP) + step for step in range(-1, 6)}
    log_scales = SCALE_STEP * torch.tensor(sorted(steps), dtype=torch.float64)
    log_scale = log_scales.repeat(len(variants))
    share, rho, loose, rough, smooth, noise, hush, *_ = _columns(variants).repeat_interleave(
        len(steps), 1
    )
    scale = log_scale.exp()
    kernels = _weights(
        shapes=related * assumptions.SHAPE_VARIANCE * (1 - rho**2),
        mean=related * assumptions.MEAN_VARIANCE * torch.ones_like(rho),
        constant=torch.full_like(rho, FREE_OFFSET),
        deep=(assumptions.DEEP_VARIANCE + _scarcity(prior)) * loose,
        rough=rough,
        smooth=smooth,
        novel=loose,
    )
    size, usual = (related * scale)[:, None].expand(-1, K), curves.mean(0)
    shared = scale.new_zeros(len(rho), curves.shape[1])
    shared[:, 2 : 2 + K] = size * (1 - rho[:, None]) * summary.shares
    offset = y.mean() - size * (usual[1] + rho[:, None] * usual[2 : 2 + K])
    offset -= (shared @ usual)[:, None]
    offset_variance, scale_variance = _spreads(prior)
    log_prior = (kind_shares(prior)[kind] * share * SCALE_STEP).log()
    log_prior += _log_cauchy(
        log_scale, torch.tensor(math.sqrt(scale_variance + assumptions.RESCALING))
    )
    # Each offset was put where the data are. This swaps the density that FREE_OFFSET gives it
    # there for the density of its real, heavy-tailed prior.
    log_prior += 0.5 * math.log(2 * math.pi * FREE_OFFSET) + log_scale
    width = (offset_variance + 1 + scale**2).sqrt()
    log_prior = log_prior[:, None] + _log_cauchy(offset, width[:, None])
    if related:
        log_prior += summary.shares.log()
    else:
        log_prior[:, 1:] = -math.inf  # these members are all alike
    return Hypotheses(
        kind=torch.full((len(rho),), kind),
        scale=scale,
        kernels=scale[:, None] ** 2 * kernels,
        noise=scale**2 * (hush * loose * summary.noise + noise),
        shared=shared,
        own=torch.stack([offset, size, size * rho[:, None]], -1),
        stretch=torch.ones_like(log_prior),
        log_prior=log_prior,
    )


def _log_cauchy(x: Tensor, width: Tensor) -> Tensor:
    return -(math.pi * width).log() - (x / width).square().log1p()
