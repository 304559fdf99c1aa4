"""Scales the tasks' outcomes and draws batches from them, whatever their sizes."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn.history.sources import Log, Sources
from botorch_dkn.prior.recipe import Recipe

TRUSTED_ROWS = 8  # a shorter log's spread is pulled towards that of the others
DRAWN_AHEAD = 20  # batches drawn in one go, which is faster than one between each two steps


class Batch(NamedTuple):
    """Rows of several tasks for each member, padded to one length: `E x tasks x rows`."""

    U: Tensor  # with a last dimension of encoded columns
    y: Tensor
    noise: Tensor
    mask: Tensor


class Dataset:
    """All tasks' rows in one block, with outcomes as `(y - center) / scale` for each task."""

    def __init__(self, sources: Sources, recipe: Recipe, rng: torch.Generator) -> None:
        self.recipe, self.rng = recipe, rng
        logs = _for_standardising(sources.logs) if recipe.adaptive else sources.logs
        logs = [log.rows(torch.randperm(len(log.y), generator=rng)) for log in logs]
        self.logs = logs
        self.sizes = torch.tensor([len(log.y) for log in logs])
        self.starts = self.sizes.cumsum(0) - self.sizes
        y = torch.cat([log.y for log in logs])
        fallback = float(y.max() - y.min()) or float(y.abs().max()) or 1.0
        if recipe.adaptive:
            self.centers = torch.stack([log.y.mean() for log in logs])
            spreads = torch.stack([log.y.std(correction=int(len(log.y) > 1)) for log in logs])
            spreads = torch.where(spreads > 0, spreads, fallback).log()
            own = ((self.sizes - 1).double() / (TRUSTED_ROWS - 1)).clamp_max(1)
            usual = spreads[own == own.max()].median()
            self.scales = (own * spreads + (1 - own) * usual).exp()
        else:
            self.centers = y.min().expand(len(logs))
            self.scales = torch.full_like(self.centers, fallback)
        scales = self.scales.repeat_interleave(self.sizes)
        self.U = sources.space.encode(torch.cat([log.X for log in logs]))
        self.y = (y - self.centers.repeat_interleave(self.sizes)) / scales
        self.noise = torch.cat([log.Yvar for log in logs]).nan_to_num(0.0) / scales**2

    def __len__(self) -> int:
        return len(self.sizes)

    def folds(self) -> tuple[Tensor, Tensor]:
        """The tasks that each member trains on, and those that it is scored on.

        Members hold out different tasks, so that the ensemble as a whole learns from all.
        """
        order = torch.randperm(len(self), generator=self.rng)
        # Scores need the longest logs: a few rows say little about a fit.
        order = order[(self.sizes[order] < TRUSTED_ROWS).argsort(stable=True)]
        long = max(2, int((self.sizes >= TRUSTED_ROWS).sum()))
        held = max(1, int(self.recipe.holdout * long))
        if not self.recipe.holdout or len(self) == 1:
            everything = order.expand(self.recipe.members, -1)
            return everything, everything
        turns = [order[:long].roll(-member * held) for member in range(self.recipe.members)]
        orders = torch.stack([torch.cat([turn, order[long:]]) for turn in turns])
        return orders[:, held:], orders[:, :held]

    def draw(self, tasks: Tensor, count: int) -> Iterator[Batch]:
        """Training batches from `E x tasks` eligible tasks. Short logs are drawn less often."""
        weights = self.sizes[tasks].clamp_max(self.recipe.batch_size).double()
        for left in range(count, 0, -DRAWN_AHEAD):
            yield from [self._batch(tasks, weights) for _ in range(min(left, DRAWN_AHEAD))]

    def _batch(self, tasks: Tensor, weights: Tensor) -> Batch:
        recipe = self.recipe
        chosen = weights.multinomial(min(recipe.tasks_per_step, tasks.shape[1]), generator=self.rng)
        batch = self.rows(tasks.gather(1, chosen), recipe.batch_size)
        if recipe.label_scaling != "random":
            return batch
        ends = torch.rand(2, *chosen.shape, 1, generator=self.rng, dtype=torch.float64)
        low, span = ends.amin(0), (ends[0] - ends[1]).abs().clamp_min(0.05)
        return batch._replace(y=(batch.y - low) / span, noise=batch.noise / span**2)

    def rows(self, tasks: Tensor, most: int) -> Batch:
        """Up to `most` distinct random rows of each task, at a cost independent of its size."""
        sizes = self.sizes[tasks].unsqueeze(-1)
        most = min(most, int(sizes.max()))
        # One row from each of `most` strata of the shuffled log, turned by a random amount.
        # A shorter log leaves some strata empty, and those are masked.
        edges = torch.arange(most + 1) * sizes // most
        lengths = edges.diff()
        random = torch.randint(2**40, (*tasks.shape, most + 1), generator=self.rng)
        within = edges[..., :-1] + random[..., 1:] % lengths.clamp_min(1) + random[..., :1]
        rows = self.starts[tasks].unsqueeze(-1) + within % sizes
        return Batch(self.U[rows], self.y[rows], self.noise[rows], (lengths > 0).double())


def _for_standardising(logs: list[Log]) -> list[Log]:
    """Logs that can each be standardised, and at least two of them so that one can be held out."""
    single = [log for log in logs if len(log.y) == 1]
    logs = [log for log in logs if len(log.y) > 1]
    if len(single) > sum(len(log.y) for log in logs):
        X, y, Yvar = zip(*((log.X, log.y, log.Yvar) for log in single), strict=True)
        logs.append(Log("single rows", torch.cat(X), torch.cat(y), torch.cat(Yvar)))
    if len(logs) == 1 and len(logs[0].y) >= TRUSTED_ROWS:
        odd = torch.arange(len(logs[0].y)) % 2 == 1
        return [logs[0].rows(odd), logs[0].rows(~odd)]
    return logs
