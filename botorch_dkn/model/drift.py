"""Weighs the ways in which a target may have changed during its run.

After a restart the target is a new draw from the prior, and the trials before it say nothing. After
a smaller change, trial `i` has measured `f(x) + a_i g(x)`, where `f` is the target now and `g` is a
process like it. The loading `a_i` is a constant before a jump and 0 after it, or grows with the
trial's age on a ramp. An infinite loading marks a trial from before a restart.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.model.evidence import (
    change_covariance,
    gram,
    log_evidence,
    typical_variance,
    with_noise,
)
from botorch_dkn.model.kinds import Kinds
from botorch_dkn.model.mixture import Mixture
from botorch_dkn.prior.kernel import matern
from botorch_dkn.prior.warp import Units
from botorch_dkn.space import Space

MOST_TRIALS, MOST_JUMPS, MOST_RESTARTS, MOST_KEPT = 64, 16, 4, 6  # these bound the time
FORGOTTEN = 1e4  # the standardised noise variance of a trial that says nothing any more


class Steady(NamedTuple):
    """Some of the trials, under the kinds of process that a target is if it never changes."""

    rows: Tensor  # the places of those m trials among all n
    kinds: Kinds
    units: Units
    curves: Tensor  # m x P
    K: Tensor  # J x m x m, without noise


class Changes(NamedTuple):
    """The steady kinds and the likeliest changed ones, weighed by `n` trials."""

    kinds: Kinds
    loadings: Tensor  # J x n
    log_weights: Tensor  # J x K
    scales: Tensor  # J x K
    places: Tensor  # of each kind among the steady ones
    log_odds: float  # that the target has changed

    @property
    def likeliest(self) -> int:
        """The place of the likeliest kind that has a change."""
        weights = self.log_weights.logsumexp(-1)
        return int(weights.where(self.loadings.any(-1), -math.inf).argmax())

    @property
    def stale(self) -> Tensor | None:
        """Marks the trials from before the change, if one is more probable than none."""
        return self.loadings[self.likeliest] > 0 if self.log_odds > 0 else None


class _Weighed(NamedTuple):
    places: Tensor
    loadings: Tensor
    joint: Tensor
    scales: Tensor

    @property
    def evidence(self) -> Tensor:
        return self.joint.logsumexp((0, 1))


def steady_under(mixture: Mixture, X: Tensor) -> Steady:
    """The kinds of a prior."""
    rows = _mostly_recent(len(X), MOST_TRIALS)
    seen = mixture.prior(X[rows]).scaled(mixture.lengthscale)
    return Steady(rows, mixture.kinds, mixture.units, seen.curves, gram(mixture.kinds, seen))


def steady_without_prior(space: Space, X: Tensor, y: Tensor) -> Steady:
    """Plain kernels, short and long, from nearly exact to noisy."""
    rows = _mostly_recent(len(X), MOST_TRIALS)
    U = space.encode(X[rows])
    lengths, noise = torch.cartesian_prod(*y.new_tensor([[1, 2, 4], [1e-4, 1e-2, 0.3]])).T
    points = U / (lengths[:, None, None] * assumptions.LENGTHSCALE * math.sqrt(len(space)))
    ones = torch.ones_like(noise)[:, None]
    never = torch.zeros(len(noise), dtype=torch.bool)
    kinds = Kinds(
        log_prior=(ones / len(ones)).log(),
        means=0 * ones[..., None],
        scales=ones,
        covariance=ones[..., None],
        variances=ones,
        noise=noise,
        dof=assumptions.DOF * ones[:, 0],
        related=never,
        free=never,
        sources=-ones.long(),
    )
    units = Units(center=float(y.mean()), scale=float(y.std()))
    return Steady(rows, kinds, units, torch.ones_like(U[:, :1]), 1 + matern(points, points))


@torch.no_grad()
def weigh_changes(steady: Steady, y: Tensor, Yvar: Tensor) -> Changes:
    """Weighs each change. While a restart is probable, it does so again for the trials after it."""
    rows, kinds, units, curves, K = steady
    z = units.standardize(y[rows])
    noisy = _noisy(steady, y, Yvar)

    def weighed(part: slice, loadings: Tensor, log_prior: Tensor) -> _Weighed:
        """Some of the trials, under each kind with each of `H x n` loadings."""
        places = torch.arange(len(K)).repeat(len(loadings))
        added = change_covariance(K[:, part, part], loadings[:, None, rows[part]])
        total = (noisy[:, part, part] + added).flatten(0, 1)
        joint, scales = log_evidence(kinds.take(places), total, curves[part], z[None, part])
        joint = joint[0] + log_prior.repeat_interleave(len(K))[:, None]
        return _Weighed(places, loadings.repeat_interleave(len(K), 0), joint, scales[0])

    # `start` is the first trial after the latest restart, and `log_before` the log probability of
    # that restart and of the trials before it.
    start, log_before = 0, y.new_zeros(1)
    times = torch.arange(len(y))
    found = [weighed(slice(None), 0 * y[None], log_before)]
    evidence = found[0].evidence
    while len(rows) - start > 1:
        cuts = start + 1 + _mostly_recent(len(rows) - start - 1, MOST_JUMPS)
        log_rates = (assumptions.CHANGE_RATE * rows[cuts].diff(prepend=rows[start, None])).log()
        loadings, log_priors = _small_changes(times, rows[start], rows[cuts], log_rates.to(y))
        found.append(weighed(slice(start, None), loadings, log_before + log_priors))
        restarts, befores = [], []
        for cut, log_rate in zip(cuts.tolist(), log_rates, strict=True):
            befores.append(weighed(slice(start, cut), 0 * y[None], log_before).evidence + log_rate)
            gone = torch.where(times < rows[cut], math.inf, 0 * y)
            restarts.append(weighed(slice(cut, None), gone[None], befores[-1][None]))
        each = torch.stack([restart.evidence for restart in restarts])
        found += restarts
        if each.logsumexp(0) <= evidence or len(found) > MOST_RESTARTS * MOST_JUMPS:
            break
        best = int(each.argmax())
        start, log_before, evidence = int(cuts[best]), befores[best][None], each[best]

    return _likeliest(kinds, _Weighed(*map(torch.cat, zip(*found, strict=True))))


def _likeliest(kinds: Kinds, found: _Weighed) -> Changes:
    """The steady kinds, which come first in `found`, and the few likeliest changed ones."""
    places, loadings, joint, scales = found
    J = len(kinds.noise)
    unchanged = joint[:J].logsumexp((0, 1))
    changed = joint[J:].logsumexp(-1)
    top = changed.topk(min(MOST_KEPT, len(changed)))
    joint[J:] += changed.logsumexp(0) - top.values.logsumexp(0)  # the kept stand in for all
    kept = torch.cat([torch.arange(J), J + top.indices])
    log_weights = joint[kept] - joint[kept].logsumexp((0, 1))
    log_odds = float(changed.logsumexp(0) - unchanged)
    places = places[kept]
    return Changes(kinds.take(places), loadings[kept], log_weights, scales[kept], places, log_odds)


@torch.no_grad()
def restated(steady: Steady, changes: Changes, y: Tensor, Yvar: Tensor) -> tuple[Tensor, Tensor]:
    """The outcomes as they would come out now, and their variances, for a model without changes.

    Under the likeliest change, whose covariance is `D`, the trials are corrected by the expected
    value of that change. What stays unknown about it counts as noise:

        z_now = z - D (K + noise + D)^-1 (z - mean)
    """
    rows, _, units, curves, K = steady
    j = changes.likeliest
    noisy = _noisy(steady, y, Yvar)[changes.places[j]]
    K = K[changes.places[j]]
    D = change_covariance(K, changes.loadings[j, rows])
    gain = torch.linalg.solve(noisy + D, D).T
    mean = curves @ (changes.log_weights[j].softmax(0) @ changes.kinds.means[j])
    z = units.standardize(y[rows])
    z = z - gain @ (z - mean)
    variance = torch.full_like(y, FORGOTTEN)
    variance[rows] = (D - gain @ D).diagonal().clamp_min(0) + (noisy - K).diagonal()
    variance[changes.loadings[j].isinf()] = FORGOTTEN
    variance *= typical_variance(changes.log_weights, changes.scales)[j]
    y = y.index_put((rows,), units.restore(z))
    return y, variance / units.slope(y) ** 2


def clash(space: Space, X: Tensor, y: Tensor) -> bool:
    """Whether trials differ much from others nearby, more often than one stray reading would."""
    if len(y := y[-MOST_TRIALS:]) < assumptions.FEWEST_TO_FIT:
        return False
    near = space.distances(X[-MOST_TRIALS:], X[-MOST_TRIALS:]) < assumptions.NEARBY
    above = near & (y[:, None] - y > y.std() / 2)
    return bool(above.any(0).sum() > 1 and above.any(1).sum() > 1)


def _noisy(steady: Steady, y: Tensor, Yvar: Tensor) -> Tensor:
    rows, kinds, units, _, K = steady
    known = (Yvar * units.slope(y) ** 2)[rows]
    return with_noise(K, kinds.noise, known, typical_variance(kinds.log_prior, kinds.scales))


def _mostly_recent(n: int, most: int) -> Tensor:
    """Up to `most` of `n` places: the latest ones, and some from all along the run."""
    if n <= most:
        return torch.arange(n)
    early = torch.linspace(0, n - most // 2 - 1, most // 2).round().long()
    return torch.cat([early, torch.arange(n - most // 2, n)])


def _small_changes(
    times: Tensor, start: Tensor, jumps: Tensor, log_rates: Tensor
) -> tuple[Tensor, Tensor]:
    """The `H x n` loadings of jumps and ramps since `start`, and their log probabilities."""
    age = (times[-1] - times).double() / (times[-1] - start)
    shapes = torch.cat([(times < jumps[:, None]).double(), age[None]])
    sizes = age.new_tensor(assumptions.CHANGE_SIZES)
    loadings = (sizes.sqrt()[:, None, None] * shapes).flatten(0, 1).where(times >= start, math.inf)
    log_priors = torch.cat([log_rates, log_rates.logsumexp(0, keepdim=True)]) - math.log(len(sizes))
    return loadings, log_priors.repeat(len(sizes))
