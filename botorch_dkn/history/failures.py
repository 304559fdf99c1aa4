"""Tells failed runs from real outcomes, in sources and on a target alike."""

import numpy as np
import torch
from torch import Tensor

ABSURD = 1e12  # times a typical outcome: no instrument has that range, so it is a sentinel
SENTINEL = 1e25  # whatever the other values are, one this large is not typical of them
DIVERGED = 30  # spreads beyond the bulk of a task's outcomes; a skewed cost stays within that
STILL_MEASURED = 3  # times a magnitude that is known to occur: up to here nothing is a penalty
BULK = 5  # distinct outcomes; with fewer there is no bulk to be far from
FAILURE_MARGIN = 0.1  # failures cluster where their chance is this far past a third of the way to 1
FAILURE_COST = 0.1  # of the range: a stand-in only just worse than the worst keeps the shape smooth
MOST_ROWS = 20_000  # enough to locate a failing region, and quick to fit


def typical_size(Y: Tensor) -> float:
    """The median magnitude of the distinct outcomes, so one repeated penalty counts once."""
    sizes = Y[Y.isfinite() & (Y != 0)].abs().unique()
    return float(sizes.median()) if len(sizes) else 1.0


def absurd(y: Tensor, size: float) -> Tensor:
    """Marks infinities, and sentinels such as 1e30 among values whose magnitude is `size`."""
    return y.abs() > min(ABSURD * size, 1e100)


def penalties(U: Tensor, cost: Tensor, size: float, held: float = 0.0) -> Tensor:
    """Marks the rows whose outcome stands for a failure and is no measurement.

    Args:
        U: `n x width` encoded settings.
        cost: `n` outcomes, signed so that smaller is better. NaN is never marked.
        size: The magnitude of a normal outcome.
        held: The largest magnitude that was measured on other systems. A cost of about that size
            is a measurement, however good the other rows are.
    """
    marked = absurd(cost, size)
    # An optimiser's log crowds around its best point. One row for each cell of a coarse grid
    # keeps that crowd from making every other row look like an outlier.
    cells = np.round(10 * U.nan_to_num().numpy())
    spread_out = torch.zeros_like(marked)
    spread_out[np.unique(cells, axis=0, return_index=True)[1]] = True
    while len(bulk := cost[spread_out & ~marked & ~cost.isnan()].unique()) >= BULK:
        best, edge = bulk[0], bulk[3 * (len(bulk) - 1) // 4]
        limit = max(edge + DIVERGED * (edge - best), 10 * best.abs(), 10 * edge.abs())
        if not (further := (cost > max(limit, STILL_MEASURED * held)) & ~marked).any():
            break
        marked |= further
    return marked


def in_failing_region(U: Tensor, failed: Tensor) -> Tensor:
    """Marks the rows around which failure is the rule, pooled over all tasks.

    A blank outcome there is a failed run. Anywhere else it is more likely a lost reading, and
    calling it bad would punch holes in good regions.
    """
    from sklearn.ensemble import ExtraTreesClassifier  # slow to import, and rarely needed

    marked = torch.zeros_like(failed)
    if int(failed.sum()) < 3 or len(failed) < 10:
        return marked
    # Each half of the rows is judged by trees that saw only the other half.
    order = np.random.default_rng(0).permutation(len(U))
    for seen, judged in ((order[::2], order[1::2]), (order[1::2], order[::2])):
        seen = seen[:MOST_ROWS]
        if len(failed[seen].unique()) == 2:
            trees = ExtraTreesClassifier(50, min_samples_leaf=3, max_features=1.0, random_state=0)
            chance = trees.fit(U[seen].numpy(), failed[seen].numpy()).predict_proba(U[judged])[:, 1]
            rate = float(failed.double().mean())
            by_luck = rate + 3 * (rate * (1 - rate) / 12) ** 0.5
            clear = rate + (1 - rate) / 3 + FAILURE_MARGIN
            marked[judged] = torch.from_numpy(chance > min(by_luck, clear))
    return marked & failed


def stand_in(cost: Tensor) -> Tensor:
    """The cost given to a failed run: a little worse than the worst of `cost`."""
    return cost.max() + FAILURE_COST * (cost.max() - cost.min())
