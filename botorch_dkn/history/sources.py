"""Turns users' tasks into clean, encoded training data, and says what that took."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_dkn._util import count, listing, warn
from botorch_dkn.capacity import MAX_CELLS, MAX_ROWS, MAX_TASKS, check_limit
from botorch_dkn.history.failures import in_failing_region, penalties, stand_in, typical_size
from botorch_dkn.history.layout import columns, infer_space
from botorch_dkn.history.task import SourceTask
from botorch_dkn.space import Space

REACH = 0.5  # rows further beyond the bounds than this share of the range say little about them

REPAIRS = {  # in the order that the warning lists them
    "lacking": "Lacking a parameter, so given its median in the other tasks",
    "outside": "Beyond the bounds, and still used",
    "far": "Far beyond the bounds, so left out",
    "penalty": "Infinite or huge penalty, so counted as a failed run, worse than all others",
    "failing": "No outcome where runs often fail, so counted as a failed run",
    "blank": "No usable outcome, so left out",
    "constant": "In a task whose outcome is constant, so left out",
    "single": "Alone in its task, so used only if most rows are",
    "repeated": "Repeated setting, kept as a further measurement",
}


@dataclass
class Log:
    """One usable task. `X` is in users' units and `Yvar` is NaN where unknown."""

    name: str
    X: Tensor
    y: Tensor
    Yvar: Tensor

    def rows(self, keep: Tensor) -> "Log":
        """The same task with only some rows."""
        return Log(self.name, self.X[keep], self.y[keep], self.Yvar[keep])


@dataclass
class Sources:
    """Everything that training needs to know about the tasks."""

    logs: list[Log]
    space: Space
    minimize: bool
    outcome: str | None
    repairs: list[str]


class _Repairs:
    def __init__(self) -> None:
        self.rows: dict[str, dict[str, int]] = defaultdict(dict)

    def add(self, kind: str, log: Log, rows: Tensor | int) -> None:
        if number := int(rows.sum() if isinstance(rows, Tensor) else rows):
            self.rows[kind][log.name] = number

    def notes(self) -> list[str]:
        return [
            f"{text}: {count(sum(found.values()), 'row')} of {listing(found, 3)}."
            for kind, text in REPAIRS.items()
            if (found := self.rows.get(kind))
        ]


def prepare(tasks: Iterable[SourceTask], space: Space | None, minimize: bool | None) -> Sources:
    """Validates and repairs the tasks, with one warning for all the repairs."""
    tasks = [tasks] if isinstance(tasks, SourceTask) else list(tasks)
    check_limit(len(tasks), MAX_TASKS, "tasks", "Use a random sample of them.")
    if not all(isinstance(task, SourceTask) for task in tasks):
        raise ValueError("tasks must be a list of SourceTask(X, Y). For a table, use read_tasks.")
    rows = sum(len(task) for task in tasks)
    if not rows:
        raise ValueError("There is no usable task: none has any rows. Give at least one trial.")
    check_limit(rows, MAX_ROWS, "rows", "Use a random sample of each task's rows.")
    names = [task.name or f"#{i}" for i, task in enumerate(tasks)]
    labels = [f"task {task.name!r}" if task.name else f"task {i}" for i, task in enumerate(tasks)]
    space = space or infer_space(tasks, labels)
    check_limit(rows * space.width, MAX_CELLS, "encoded values", "Use fewer rows or categories.")
    if minimize is None:
        stated = {task.minimize for task in tasks} - {None}
        if len(stated) > 1:
            raise ValueError("Some tasks minimise and others maximise. Give minimize= yourself.")
        minimize = True in stated
    logs = []
    for task, name, label in zip(tasks, names, labels, strict=True):
        Yvar = torch.full_like(task.Y, torch.nan) if task.Yvar is None else task.Yvar
        logs.append(
            Log(name, columns(task, space, label), task.Y[:, 0].clone(), Yvar[:, 0].clone())
        )
    repairs = _Repairs()
    logs = _repair_settings([log for log in logs if len(log.y)], space, repairs)
    logs = _repair_outcomes(logs, space, 1.0 if minimize else -1.0, repairs)
    if not logs:
        raise ValueError(
            " ".join(["There is no usable task.", *repairs.notes()])
            + " Give at least one task with finite outcomes that differ, within the bounds."
        )
    warn("The source tasks needed repairs:", repairs.notes())
    outcome = next((task.outcome for task in tasks if task.outcome), None)
    return Sources(logs, space, bool(minimize), outcome, repairs.notes())


def _repair_settings(logs: list[Log], space: Space, repairs: _Repairs) -> list[Log]:
    medians = torch.cat([log.X for log in logs]).nanmedian(0).values
    if absent := [p.name for p, m in zip(space, medians, strict=True) if m.isnan()]:
        raise ValueError(
            f"No task has values for parameter {listing(absent)}: X is NaN or lacks it "
            "throughout. Fill it in, or leave it out of the space."
        )
    kept = []
    for log in logs:
        repairs.add("lacking", log, log.X.isnan().any(-1))
        log.X = torch.where(log.X.isnan(), medians, log.X)
        beyond = ((space.to_unit(log.X) - 0.5).abs() - 0.5).amax(-1)
        repairs.add("outside", log, (beyond > 1e-6) & (beyond <= REACH))
        repairs.add("far", log, beyond > REACH)
        if (beyond <= REACH).any():
            kept.append(log.rows(beyond <= REACH))
    return kept


def _repair_outcomes(logs: list[Log], space: Space, sign: float, repairs: _Repairs) -> list[Log]:
    """`sign` times an outcome is a cost."""
    if not logs:
        return []
    y = torch.cat([log.y for log in logs])
    size, sizes = typical_size(y), [len(log.y) for log in logs]
    U = space.encode(torch.cat([log.X for log in logs]))
    penalised = [
        penalties(u, sign * log.y, size) for u, log in zip(U.split(sizes), logs, strict=True)
    ]
    failing = torch.zeros_like(y, dtype=torch.bool)
    if y.isnan().any():
        # A task that recorded nothing at all says nothing about where runs fail.
        told = torch.cat([(~log.y.isnan()).any().expand(len(log.y)) for log in logs])
        failing[told] = in_failing_region(U[told], (y.isnan() | torch.cat(penalised))[told])
    kept = []
    for log, penalty, region in zip(logs, penalised, failing.split(sizes), strict=True):
        measured = ~log.y.isnan() & ~penalty
        failed = (penalty | region) & measured.any()
        repairs.add("penalty", log, failed & penalty)
        repairs.add("failing", log, failed & ~penalty)
        repairs.add("blank", log, ~measured & ~failed)
        if not measured.any():
            continue
        cost = sign * log.y[measured]
        worst = stand_in(cost) if cost.max() > cost.min() else cost[0] + size
        log.y[failed], log.Yvar[failed] = sign * worst, torch.nan
        log = log.rows(measured | failed)
        if len(log.y) > 1 and log.y.max() == log.y.min():
            repairs.add("constant", log, len(log.y))
            continue
        repairs.add("single", log, len(log.y) == 1)
        repairs.add("repeated", log, len(log.y) - len(log.X.unique(dim=0)))
        kept.append(log)
    return kept
