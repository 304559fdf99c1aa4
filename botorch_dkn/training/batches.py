"""Scales the tasks' outcomes and draws batches from them, in sizes that suit the history."""

import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.history.logs import OutcomeLog
from botorch_dkn.prior.recipe import RECIPES, Recipe
from botorch_dkn.space import Space

SCORED_FROM = 8  # rows: shorter logs are held out only if there are no others
DRAWN_AHEAD = 20  # batches drawn in one go, which is faster than one between each two steps
USUAL_TASKS, USUAL_ROWS = 20, 1000  # the history that the default recipe's numbers are for
MOST_GROWTH = 5.0  # bounds the time


class Batch(NamedTuple):
    """Rows of several tasks for each member, padded to one length: `E x tasks x rows`."""

    U: Tensor  # with a last dimension of encoded columns
    y: Tensor
    noise: Tensor
    mask: Tensor
    tasks: Tensor  # E x tasks


class Dataset:
    """All tasks' rows in one block, with outcomes as `(y - center) / scale` for each task."""

    def __init__(
        self, logs: list[OutcomeLog], space: Space, recipe: Recipe, rng: torch.Generator
    ) -> None:
        self.recipe, self.rng = recipe, rng
        logs = _for_standardising(logs) if recipe.adaptive else logs
        self.logs = logs = [log.rows(torch.randperm(len(log), generator=rng)) for log in logs]
        self.sizes = torch.tensor([len(log) for log in logs])
        self.starts = self.sizes.cumsum(0) - self.sizes
        y = torch.cat([log.y for log in logs])
        fallback = float(y.max() - y.min()) or float(y.abs().max()) or 1.0
        self.scale_rows = float(assumptions.SCALE_ROWS)
        if recipe.adaptive:
            self.scales, variance = _scales(logs, fallback)
            self.scale_rows = max(self.scale_rows, 0.5 / (variance + 0.005))
            # A task keeps its level, which says something of its shape, as far as that is modest.
            means, largest = torch.stack([log.y.mean() for log in logs]), assumptions.LARGEST_OFFSET
            kept = largest * torch.tanh((means - means.median()) / (largest * self.scales))
            self.centers = means - self.scales * kept
        else:
            self.centers = y.min().expand(len(logs))
            self.scales = torch.full_like(self.centers, fallback)
        scales = self.scales.repeat_interleave(self.sizes)
        self.U = space.encode(torch.cat([log.X for log in logs]))
        self.y = (y - self.centers.repeat_interleave(self.sizes)) / scales
        self.noise = torch.cat([log.Yvar for log in logs]).nan_to_num(0.0) / scales**2

    def __len__(self) -> int:
        return len(self.sizes)

    def folds(self) -> tuple[Tensor, Tensor]:
        """The tasks that each member trains on, and those that it is scored on.

        Members hold out different tasks, so that the ensemble as a whole learns from all.
        """
        order = torch.randperm(len(self), generator=self.rng)
        enough = min(SCORED_FROM, int(self.sizes.max()))
        order = order[(self.sizes[order] < enough).argsort(stable=True)]
        long = max(2, int((self.sizes >= enough).sum()))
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
        return Batch(self.U[rows], self.y[rows], self.noise[rows], (lengths > 0).double(), tasks)


def _scales(logs: list[OutcomeLog], fallback: float) -> tuple[Tensor, float]:
    """Each task's scale, and the variance of their logarithms, by empirical Bayes.

    The two halves of a log show how much of its spread is luck. That much is taken from the
    other tasks, so short logs all get nearly one scale.
    """

    def log_spread(y: Tensor) -> Tensor:
        flat = len(y) < 2 or y.max() == y.min()
        return y.new_tensor(torch.nan) if flat else y.std().log()

    whole, first, second = (
        torch.stack([log_spread(log.y[part]) for log in logs])
        for part in (slice(None), slice(0, None, 2), slice(1, None, 2))
    )
    if not (known := ~whole.isnan()).any():
        return torch.full_like(whole, fallback), 0.0
    sizes = whole.new_tensor([len(log) for log in logs])
    luck = ((first - second).square() / 4 * sizes).nanmean().nan_to_num(1.0).clamp(0.3, 3) / sizes
    usual = whole[known].median()
    variance = float(((whole - usual).square() - luck)[known].mean().clamp_min(0.005))
    return (usual + variance / (variance + luck) * (whole - usual).nan_to_num()).exp(), variance


def _for_standardising(logs: list[OutcomeLog]) -> list[OutcomeLog]:
    """Logs that can each be standardised, and at least two of them so that one can be held out."""
    single = [log for log in logs if len(log) == 1]
    logs = [log for log in logs if len(log) > 1]
    if len(single) > sum(map(len, logs)):
        columns = zip(*((log.X, log.y, log.Yvar, log.merit) for log in single), strict=True)
        X, y, Yvar, merit = map(torch.cat, columns)
        logs.append(
            OutcomeLog(X, y, Yvar, merit, {}, tasks=tuple(i for log in single for i in log.tasks))
        )
    if len(logs) == 1 and len(logs[0]) >= SCORED_FROM:
        odd = torch.arange(len(logs[0])) % 2 == 1
        return [logs[0].rows(odd), logs[0].rows(~odd)]
    return logs


def sized(recipe: str, logs: list[OutcomeLog], options: dict[str, Any]) -> dict[str, Any]:
    """`options`, and for those that the user left alone, values that suit these logs.

    Short logs put more tasks into a step. More tasks get more steps, and need less weight decay.
    """
    if recipe != "default":
        return options
    usual, lengths = RECIPES[recipe], [len(log) for log in logs]
    rows = max(min(statistics.median_high(lengths), usual.batch_size), 4)
    growth = min(max(len(logs) / USUAL_TASKS, 1.0) ** 0.5, MOST_GROWTH)
    suited = {
        "batch_size": min(2 * rows, usual.batch_size),
        "tasks_per_step": round(usual.tasks_per_step * usual.batch_size / rows * growth**0.3),
        "steps": round(usual.steps * growth),
        "check_every": round(usual.check_every * growth),
        "weight_decay": usual.weight_decay / growth,
    }
    if "steps" in options:
        del suited["check_every"]
    return suited | options
