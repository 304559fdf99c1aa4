"""Decides whether a history has a long tail of bad outcomes, and how much to shorten it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_dkn.history.sources import Log, Sources
from botorch_dkn.prior.kernel import cholesky, matern, whiten
from botorch_dkn.prior.warp import Warp
from botorch_dkn.training.batches import TRUSTED_ROWS

TASKS, ROWS = 24, 64  # bounds the cost, however long the history
WIDTHS = (0.1, 0.3, 1.0, 3.0)  # multiples of the distance from the best outcome to the median
LENGTHS, NOISES = (0.15, 0.3, 0.6, 1.2, 2.4), (1e-10, 1e-7, 1e-4, 1e-2, 0.1, 1.0)
LEAST_GAIN = 0.15  # in log likelihood for each row; less is not worth training a second time
EXACT = 0.03  # a typical error, over the outcomes' spread, that leaves a warp nothing to mend


def find_warp(sources: Sources, rng: torch.Generator) -> Warp | None:
    """The warp under which plain Gaussian processes best explain the logs, if it clearly helps.

    The outcomes' histogram would not do: an optimiser's log crowds near the best one, and a
    smooth bowl is skewed too, yet needs no warp.
    """
    sign = -1.0 if sources.minimize else 1.0
    long = [log for log in sources.logs if len(log.y) >= TRUSTED_ROWS]
    logs = [long[i] for i in torch.randperm(len(long), generator=rng)[:TASKS]]
    logs = [log.rows(torch.randperm(len(log.y), generator=rng)[:ROWS]) for log in logs]
    if not (logs := [log for log in logs if log.y.max() > log.y.min()]):
        return None
    top = max(float((sign * log.y).max()) for log in sources.logs)
    gaps = top - sign * torch.cat([log.y for log in logs])
    warps = [Warp(sign, sign * top, w * float(gaps[gaps > 0].median())) for w in WIDTHS]
    total = torch.stack([_fits(sources.space.encode(log.X), log.y, warps) for log in logs]).sum(0)
    # The likelihood of a process whose errors are all `EXACT`, in the terms of `_fits`.
    exact = sum(-len(t.y) * (EXACT * t.y.std() * math.sqrt(len(t.y))).log() for t in logs)
    if total[0] > exact:
        return None
    gains = (total[1:] - total[0]) / len(gaps)
    return warps[int(gains.argmax())] if gains.max() > LEAST_GAIN else None


def warped(sources: Sources, warp: Warp) -> Sources:
    """The same history in the warp's units."""
    logs = [Log(t.name, t.X, warp(t.y), t.Yvar * warp.slope(t.y) ** 2) for t in sources.logs]
    return replace(sources, logs=logs)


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
