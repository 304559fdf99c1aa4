"""Decides whether a history has a long tail of outcomes, and how much to shorten it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.history.logs import OutcomeLog
from botorch_dkn.prior.kernel import cholesky, matern, whiten
from botorch_dkn.prior.warp import Warp
from botorch_dkn.space import Space

TASKS, ROWS, FEWEST_ROWS = 24, 48, 6  # bounds the cost, however long the history
LENGTHS, NOISES = (0.15, 0.3, 0.6, 1.2, 2.4), (1e-10, 1e-7, 1e-4, 1e-2, 0.1, 1.0)


def find_warp(
    logs: list[OutcomeLog], space: Space, signs: tuple[float, ...], rng: torch.Generator
) -> Warp:
    """The warp for an outcome. `signs` are those with which it may shorten a tail.

    An outcome whose size differs much between systems gets the logarithm, in which they differ by
    an offset. One trial then tells the size of a new system, and that of its noise too.
    """
    long = [log for log in logs if len(log) >= FEWEST_ROWS]
    logs = [long[i] for i in torch.randperm(len(long), generator=rng)[:TASKS]]
    logs = [log.rows(torch.randperm(len(log), generator=rng)[:ROWS]) for log in logs]
    if not (logs := [log for log in logs if log.y.max() > log.y.min()]):
        return Warp()
    fitting, y = _best_fitting(logs, space, signs), torch.cat([log.y for log in logs])
    if (y.min() < 0 < y.max()) or not 1e-90 < (knot := float(y[y != 0].abs().min()) / 10) < 1e90:
        return fitting
    sign = -1.0 if y.max() > 0 else 1.0
    logarithm = Warp(sign, -sign * knot, knot)
    evened = _disparity(logs, fitting) - _disparity(logs, logarithm)
    return logarithm if evened > assumptions.DISPARITY else fitting


def _disparity(logs: list[OutcomeLog], warp: Warp) -> Tensor:
    """The standard deviation of the logarithms of the tasks' spreads."""
    return torch.stack([warp(log.y).std() for log in logs]).log().std(correction=0)


def _best_fitting(logs: list[OutcomeLog], space: Space, signs: tuple[float, ...]) -> Warp:
    """The warp under which plain Gaussian processes best explain the logs, if it clearly helps.

    The outcomes' histogram would not do: an optimiser's log crowds near the best one, and a
    smooth bowl is skewed too, yet needs no warp.

    An outcome with no direction of its own is there to be constrained. If it rests at a floor, its
    bound will lie near that, so it gets the strongest warp that does not clearly hurt.
    """
    y, warps = torch.cat([log.y for log in logs]), []
    for sign in signs:
        top = max(float((sign * log.y).max()) for log in logs)
        gaps = top - sign * y
        if 1e-90 < (usual := float(gaps[gaps > 0].median())) < 1e90:
            warps += [Warp(sign, sign * top, w * usual) for w in assumptions.WARP_WIDTHS]
    total = torch.stack([_fits(space.encode(log.X), log.y, warps) for log in logs]).sum(0)
    gains = (total[1:] - total[0]) / len(y)
    for warp, gain in zip(warps, gains, strict=True):
        resting = (y == warp.knot).double().mean() >= assumptions.RESTING
        if len(signs) > 1 and resting and gain > -assumptions.WARP_GAIN:
            return warp
    # The likelihood of a process whose errors are all `EXACT_FIT`, in the terms of `_fits`.
    exact = sum(
        -len(t) * (assumptions.EXACT_FIT * t.y.std() * math.sqrt(len(t))).log() for t in logs
    )
    if total[0] > exact or not (gains > assumptions.WARP_GAIN).any():
        return Warp()
    return warps[int(gains.argmax())]


def warped(logs: list[OutcomeLog], warp: Warp) -> list[OutcomeLog]:
    """The same logs in the warp's units."""
    return [replace(t, y=warp(t.y), Yvar=t.Yvar * warp.slope(t.y) ** 2) for t in logs]


def _fits(U: Tensor, y: Tensor, warps: list[Warp]) -> Tensor:
    """The log likelihood of `y` as it is and under each warp, each with its best kernel."""
    values = torch.stack([y, *(warp(y) for warp in warps)], dim=1)
    slopes = torch.stack([torch.ones_like(y), *(warp.slope(y) for warp in warps)], dim=1)
    points = U / (U.new_tensor(LENGTHS).view(-1, 1, 1) * math.sqrt(U.shape[1]))
    smooth = (-0.5 * torch.cdist(points, points).square()).exp()
    K = 1 + torch.cat([matern(points, points), smooth]).unsqueeze(1)
    L = cholesky(K + U.new_tensor(NOISES).view(-1, 1, 1) * torch.eye(len(y))).flatten(0, 1)
    misfit = whiten(L, values - values.mean(0)).square().sum(-2)
    volume = L.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    # The kernel's amplitude is at its most likely value, which leaves the log of the misfit.
    return (-0.5 * len(y) * misfit.log() - volume).amax(0) + slopes.log().sum(0)
