"""A history that has been checked and repaired, and each outcome's share of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_dkn.history.context import Context
from botorch_dkn.history.failures import stand_in, typical_size
from botorch_dkn.history.learning_curves import LearningCurves
from botorch_dkn.history.task import Conventions
from botorch_dkn.space import Space


@dataclass(frozen=True, eq=False)
class Log:
    """One usable task: `n x d` settings, `n x m` outcomes and variances, NaN where unknown.

    It may have `curves`, one set for each outcome. A `stopped` trial has its last readings in `Y`.
    """

    name: str
    X: Tensor
    Y: Tensor
    Yvar: Tensor
    failed: Tensor
    context: Context
    stopped: Tensor
    curves: tuple[LearningCurves, ...] = ()

    def __len__(self) -> int:
        return len(self.X)

    def rows(self, keep: Tensor) -> "Log":
        """The same task with only some rows."""
        X, Y, Yvar, failed = (part[keep] for part in (self.X, self.Y, self.Yvar, self.failed))
        curves = tuple(each.rows(keep) for each in self.curves)
        return Log(self.name, X, Y, Yvar, failed, self.context, self.stopped[keep], curves)


@dataclass(frozen=True, eq=False)
class OutcomeLog:
    """One outcome's `n` values in one task. `merit` is the first outcome, to be maximised.

    If the task has learning `curves`, `stopped` marks the values that are only a last reading.
    `tasks` has the task's place in its history, or several places if this log pools them.
    """

    X: Tensor
    y: Tensor
    Yvar: Tensor
    merit: Tensor
    context: Context
    curves: LearningCurves | None = None
    stopped: Tensor | None = None
    tasks: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.X)

    def rows(self, keep: Tensor) -> "OutcomeLog":
        """The same task with only some rows."""
        X, y, Yvar, merit = (part[keep] for part in (self.X, self.y, self.Yvar, self.merit))
        kept = replace(self, X=X, y=y, Yvar=Yvar, merit=merit)
        if self.curves is None or self.stopped is None:
            return kept
        return replace(kept, curves=self.curves.rows(keep), stopped=self.stopped[keep])


@dataclass(frozen=True, eq=False)
class History:
    """Everything that training needs to know. `minimize` is about the first outcome."""

    logs: list[Log]
    space: Space
    outcomes: list[str | None]
    minimize: bool
    repairs: list[str]
    conventions: Conventions
    directed: bool  # whether the user stated `minimize`
    conditions: tuple[str, ...]
    minimizes: Mapping[str, bool]  # the direction of each later outcome, where it has one

    def outcome_log(self, log: Log, outcome: int) -> OutcomeLog:
        """One outcome of one log. For the first, a failed run is a little worse than all others."""
        y, sign = log.Y[:, outcome].clone(), 1.0 if self.minimize else -1.0
        cost, lost = sign * y[~y.isnan()], log.failed & y.isnan()
        if outcome == 0 and len(cost) and lost.any():
            flat = cost.max() == cost.min()
            y[lost] = sign * (cost[0] + typical_size(cost) if flat else stand_in(cost))
        Yvar = log.Yvar[:, outcome].masked_fill(lost, torch.nan)
        merit = (-sign * log.Y[:, 0]).nan_to_num(-torch.inf)
        found = OutcomeLog(log.X, y, Yvar, merit, log.context)
        if log.curves:
            curves = log.curves[outcome].without(log.failed)
            found = replace(found, curves=curves, stopped=log.stopped & curves.present)
        return found.rows(~y.isnan())

    def outcome_logs(self, outcome: int) -> list[OutcomeLog]:
        """One outcome in each task that has it."""
        logs = (self.outcome_log(log, outcome) for log in self.logs)
        return [replace(log, tasks=(place,)) for place, log in enumerate(logs) if len(log)]

    @property
    def has_failures(self) -> bool:
        """Whether enough trials failed to learn from. One or two may be accidents."""
        return sum(int(log.failed.sum()) for log in self.logs) >= 3

    def without(self, tasks: list[int]) -> "History":
        """All other tasks."""
        return replace(self, logs=[log for i, log in enumerate(self.logs) if i not in tasks])
