"""Finds that a target has changed during its run, and restates old trials for it as it is now.

Trial `i` measured `f(x) + a_i g(x)`. Here `f` is the target now, and the change `g` is a process
like it. For a jump, `a_i` is 1 before the jump and 0 after it. For a ramp, it is the trial's age.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.model.evidence import gram, log_evidence, typical_variance, with_noise
from botorch_dkn.model.kinds import Kinds
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.prior.kernel import matern
from botorch_dkn.prior.warp import Units

MOST_TRIALS, MOST_JUMPS, MOST_CHANGES = 64, 20, 3  # these bound the time


class _Steady(NamedTuple):
    """Some trials under the kinds of process that a target may be if it never changes."""

    kinds: Kinds
    units: Units
    curves: Tensor  # n x P
    K: Tensor  # J x n x n, without noise


class Change(NamedTuple):
    """`n` trials as they would come out now, and the log odds that the target has changed."""

    y: Tensor
    Yvar: Tensor
    stale: Tensor  # marks those from before a change
    log_odds: float


def as_it_is_now(model: OutcomeModel) -> OutcomeModel:
    """The model itself, unless a change is more probable than none."""
    if (change := find_change(model)) is None:
        return model
    return replace(model, y=change.y, Yvar=change.Yvar, stale=change.stale)


def contradicts_itself(model: OutcomeModel) -> bool:
    """Whether nearby trials differ, and a change explains that far better than noise does."""
    X, y = model.X[-MOST_TRIALS:], model.y[-MOST_TRIALS:]
    if len(y) < 4:
        return False
    clashes = (model.space.distances(X, X) < assumptions.NEARBY) & (y[:, None] - y > y.std() / 2)
    if min(clashes.any(0).sum(), clashes.any(1).sum()) < 2:  # or one stray reading would do
        return False
    return (change := find_change(model)) is not None and change.log_odds > assumptions.CLEARLY


@torch.no_grad()
def find_change(model: OutcomeModel) -> Change | None:
    """Adds the likeliest jump or ramp to the model, for as long as one is more probable than none."""
    if not model.varied or (model.prior is None and len(model.y) < assumptions.FEWEST_TO_FIT):
        return None
    rows = _mostly_recent(len(model.y), MOST_TRIALS)
    kinds, units, curves, K = _steady(model, rows)
    z, slope = units.standardize(model.y[rows]), units.slope(model.y[rows])
    known, J = model.Yvar[rows] * slope**2, len(K)
    steady = with_noise(K, kinds.noise, known, typical_variance(kinds.log_prior, kinds.scales))
    shapes, log_prior = _shapes(rows)
    sizes = z.new_tensor(assumptions.CHANGE_SIZES)
    moves = K + K.diagonal(dim1=1, dim2=2).median(-1).values[:, None, None]  # in shape and level
    options = (sizes[:, None, None, None, None] * shapes[:, None] * moves).flatten(0, 1)
    log_prior, D, odds = log_prior.repeat(len(sizes)) - math.log(len(sizes)), 0 * K, []
    tiled = kinds.take(torch.arange(J).repeat(len(options)))
    log_joint, scales = (part[0] for part in log_evidence(kinds, steady, curves, z[None]))
    for _ in range(MOST_CHANGES):
        found = log_evidence(tiled, (steady + D + options).flatten(0, 1), curves, z[None])
        joints, revised = (part[0].unflatten(0, (-1, J)) for part in found)
        scores = joints.logsumexp((1, 2)) + log_prior - log_joint.logsumexp((0, 1))
        if not scores.logsumexp(0) > 0:
            break
        odds.append(float(scores.logsumexp(0)))
        best = int(scores.argmax())
        D, log_joint, scales = D + options[best], joints[best], revised[best]
    if not odds:
        return None

    j = int(log_joint.logsumexp(-1).argmax())
    variance, gain = (
        typical_variance(log_joint, scales)[j],
        torch.linalg.solve(steady[j] + D[j], D[j]).T,
    )
    change = gain @ (z - curves @ (log_joint[j].softmax(0) @ kinds.means[j]))
    # The errors of restated trials go together. Row sums bound that covariance by a diagonal one.
    doubt = (D[j] - gain @ D[j]).abs().sum(-1) ** assumptions.POWER * (
        D[j] - gain @ D[j]
    ).diagonal().clamp_min(0) ** (1 - assumptions.POWER) + (steady[j] - K[j]).diagonal()
    y, Yvar, stale = model.y.clone(), model.Yvar.clone(), D[j].diagonal() > 0
    y[rows[stale]] = units.restore(z - change)[stale]
    everywhere = torch.arange(len(y)) < rows[~stale][0]
    Yvar[everywhere] = 1e4 / units.slope(y[everywhere]) ** 2  # unless restated, they say nothing
    restated = stale | (model.prior is None)  # a standard GP needs every variance, or none
    Yvar[rows[restated]] = (variance * doubt / units.slope(y[rows]) ** 2)[restated]
    return Change(y, Yvar.nan_to_num(float(Yvar[-1])), everywhere, odds[0])


def _mostly_recent(n: int, most: int) -> Tensor:
    """Up to `most` of `n` places: the latest ones, and some from all along the run."""
    if n <= most:
        return torch.arange(n)
    early = torch.linspace(0, n - most // 2 - 1, most // 2).round().long()
    return torch.cat([early, torch.arange(n - most // 2, n)])


def _shapes(times: Tensor) -> tuple[Tensor, Tensor]:
    """`a aᵀ` for each jump and for a ramp, and their log probabilities before any trial."""
    jumps = times[1:][_mostly_recent(len(times) - 1, MOST_JUMPS)]
    spans = jumps.diff(prepend=times[:1]).double()
    age = (times[-1] - times).double() / times[-1]
    a = torch.cat([(times < jumps[:, None]).double(), age[None]])
    shares = assumptions.CHANGE_RATE * torch.cat([spans, spans.sum()[None]])
    return a[:, :, None] * a[:, None], shares.log()


def _steady(model: OutcomeModel, rows: Tensor) -> _Steady:
    if model.prior is not None:
        mixture = model.mixture
        seen = mixture.prior(model.X[rows]).scaled(mixture.lengthscale)
        return _Steady(mixture.kinds, mixture.units, seen.curves, gram(mixture.kinds, seen))
    # Without a history: plain kernels, short and long, from nearly exact to noisy.
    U, y = model.space.encode(model.X[rows]), model.y
    lengths, noise = torch.cartesian_prod(*y.new_tensor([[1, 2, 4], [1e-4, 1e-2, 0.3]])).T
    points = U / (lengths[:, None, None] * assumptions.LENGTHSCALE * math.sqrt(len(model.space)))
    one, no = torch.ones_like(noise)[:, None], torch.zeros(len(noise), dtype=torch.bool)
    fields = (one / len(one)).log(), 0 * one[..., None], one, one[..., None], one, noise
    kinds = Kinds(*fields, assumptions.DOF * one[:, 0], no, no)
    units = Units(center=float(y.mean()), scale=float(y.std()))
    return _Steady(kinds, units, torch.ones_like(U[:, :1]), 1 + matern(points, points))
