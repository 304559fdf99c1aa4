"""The ways in which a target may relate to the sources, and how likely each is beforehand.

Hypotheses come in `B` blocks of `K`, one for each source that the target may resemble. A block's
members differ in mean and overall size only, so they share one Cholesky factor.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn.model.basis import KERNELS, Basis

# A target is like the sources, or like them but for its offset and scale, or not like them.
SAME, RESCALED, UNRELATED = range(3)
SHARES = [0.7, 0.2, 0.1]
LIKENESS = [0.7, 0.97]  # correlations with one source
LOOSENESS = [0.1, 0.4, 1.6]  # multiples of the learned kernel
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
        if means.shape[1] > 2:
            means[torch.arange(len(own)), 2 + members] += own[:, 2]
        return means

    def forecasts(self, curves: Tensor) -> Tensor:
        """Every member's mean at `n` settings, `B x K x n`, at a cost that is linear in `K`."""
        common = (self.shared @ curves.T).unsqueeze(1) + self.own[..., :2] @ curves[:, :2].T
        return (
            common.addcmul_(self.own[..., 2:], curves[:, 2:].T) if curves.shape[1] > 2 else common
        )


class _Variant(NamedTuple):
    share: float
    likeness: float = 0.0
    looseness: float = 0.0
    rough: float = 0.0
    smooth: float = 0.0
    noise: float = 0.0
    hush: float = 1.0  # multiplies the learned noise, to which `noise` is added


_UNRELATED = [
    _Variant(0.4, rough=0.02, smooth=2.0, noise=1e-5),
    _Variant(0.3, rough=0.5, smooth=0.7, noise=1e-4),
    _Variant(0.2, rough=0.1, smooth=1.5, noise=0.05),
    _Variant(0.1, rough=0.4, smooth=0.4, noise=0.4),
]


def hypotheses(basis: Basis, curves: Tensor, y: Tensor) -> Hypotheses:
    """All hypotheses. The `n` observations only place the grid of scales and the offsets."""
    if not basis.contents.recipe.adaptive:
        return _as_trained(basis)
    variants = _related(basis)
    blocks = [_same(basis, variants)]
    if len(y):
        blocks.append(_rescaled(basis, RESCALED, variants, curves, y))
        blocks.append(_rescaled(basis, UNRELATED, _UNRELATED, curves, y))
    return Hypotheses(*(torch.cat(field) for field in zip(*blocks, strict=True)))


def _related(basis: Basis) -> list[_Variant]:
    close = [(rho, loose) for rho in LIKENESS for loose in LOOSENESS]
    variants = [_Variant(1 / len(close), *pair) for pair in close]
    variants += [_Variant(0.03, LIKENESS[0], 0.4, noise=noise) for noise in (0.01, 0.1)]
    # Learned noise also holds what the networks missed. A simulator's real noise may be none.
    variants += [_Variant(0.05, LIKENESS[0], 0.4, hush=1e-6)]
    share = 0.03 + _scarcity(basis)
    return variants + [_Variant(share, LIKENESS[0], 1.0, a / 6, a) for a in (0.05, 0.5)]


def _scarcity(basis: Basis) -> float:
    """A few sources say little about how a family varies, so the residual must make up for it."""
    return 2 / basis.contents.training.tasks**2


def _columns(variants: list[_Variant]) -> Tensor:
    table = torch.tensor(variants, dtype=torch.float64).T
    table[0] /= table[0].sum()
    return table


def _weights(**named: Tensor) -> Tensor:
    zero = torch.zeros_like(named["deep"])
    return torch.stack([zero + named.get(name, 0.0) for name in KERNELS], dim=-1)


def _as_trained(basis: Basis) -> Hypotheses:
    """The paper's model: the trained process, and no other."""
    one, noise = torch.ones(1, dtype=torch.float64), basis.contents.family.memory.noise
    kernels, means = _weights(deep=one, novel=0.05 * one), (basis.roots[2], one.new_zeros(1, 1, 3))
    kind = torch.tensor([SAME])
    return Hypotheses(kind, one, kernels, noise * one, *means, one[None], one[None].log())


def _spreads(basis: Basis) -> tuple[float, float]:
    """The variances of the sources' offsets and log scales, widened when there are few."""
    memory, floor = basis.contents.family.memory, basis.contents.training.tasks**-2
    offsets, scales = (float(t.var(correction=0)) for t in (memory.offsets, memory.scales.log()))
    return offsets + floor, scales + floor


def _same(basis: Basis, variants: list[_Variant]) -> Hypotheses:
    memory = basis.contents.family.memory
    share, rho, loose, rough, smooth, noise, hush = _columns(variants)
    offset_variance, scale_variance = _spreads(basis)
    kernels = _weights(
        sources=1 - rho**2,
        mean=0.05 * loose * min(1.0, 4 * scale_variance),
        constant=0.3 * loose * (1 - rho**2) * offset_variance,
        deep=(0.5 + _scarcity(basis)) * loose,
        rough=rough,
        smooth=smooth,
        novel=loose,
    )
    K = len(basis.sources)
    return Hypotheses(
        kind=torch.full((len(rho),), SAME),
        scale=torch.ones_like(rho),
        kernels=kernels,
        noise=hush * loose * memory.noise + noise,
        shared=(1 - rho[:, None]) * basis.sources.mean(0),
        own=rho[:, None, None] * torch.stack([memory.offsets, memory.scales, memory.scales], -1),
        stretch=memory.scales ** rho[:, None],
        log_prior=(SHARES[SAME] * share / K).log()[:, None].expand(-1, K),
    )


def _rescaled(
    basis: Basis, kind: int, variants: list[_Variant], curves: Tensor, y: Tensor
) -> Hypotheses:
    memory, K, related = basis.contents.family.memory, len(basis.sources), float(kind == RESCALED)
    steps = set(range(-3, 4))
    if (spread := float(y.std(correction=0))) > 1e-12 * max(float(y.abs().max()), 1e-20):
        # Trials crowd near the best one, so the true spread is mostly larger than theirs.
        steps |= {round(math.log(spread) / SCALE_STEP) + step for step in range(-1, 6)}
    log_scales = SCALE_STEP * torch.tensor(sorted(steps), dtype=torch.float64)
    log_scale = log_scales.repeat(len(variants))
    share, rho, loose, rough, smooth, noise, hush = _columns(variants).repeat_interleave(
        len(steps), 1
    )
    scale = log_scale.exp()
    kernels = _weights(
        shapes=related * 0.5 * (1 - rho**2),
        mean=related * 0.05 * torch.ones_like(rho),
        constant=torch.full_like(rho, FREE_OFFSET),
        deep=(0.5 + _scarcity(basis)) * loose,
        rough=rough,
        smooth=smooth,
        novel=loose,
    )
    size, usual = (related * scale)[:, None].expand(-1, K), curves.mean(0)
    offset = y.mean() - size * (usual[1] + rho[:, None] * usual[2:])
    offset_variance, scale_variance = _spreads(basis)
    log_prior = (SHARES[kind] * share * SCALE_STEP).log()
    log_prior += _log_cauchy(log_scale, torch.tensor(math.sqrt(scale_variance + 0.25)))
    # Each offset was put where the data are. This swaps the density that FREE_OFFSET gives it
    # there for the density of its real, heavy-tailed prior.
    log_prior += 0.5 * math.log(2 * math.pi * FREE_OFFSET) + log_scale
    width = (offset_variance + 1 + scale**2).sqrt()
    log_prior = log_prior[:, None] + _log_cauchy(offset, width[:, None])
    if related:
        log_prior -= math.log(K)
    else:
        log_prior[:, 1:] = -math.inf  # these members are all alike
    return Hypotheses(
        kind=torch.full((len(rho),), kind),
        scale=scale,
        kernels=scale[:, None] ** 2 * kernels,
        noise=scale**2 * (hush * loose * memory.noise + noise),
        shared=scale.new_zeros(len(rho), 2 + K),
        own=torch.stack([offset, size, size * rho[:, None]], -1),
        stretch=torch.ones_like(log_prior),
        log_prior=log_prior,
    )


def _log_cauchy(x: Tensor, width: Tensor) -> Tensor:
    return -(math.pi * width).log() - (x / width).square().log1p()
