"""Turns users' tasks into clean, encoded training data, and says what that took."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from botorch_dkn._util import as_list, count, listing, warn
from botorch_dkn.capacity import MAX_CELLS, MAX_ROWS, MAX_TASKS, check_limit
from botorch_dkn.history.duplicates import remarks_on_duplicates
from botorch_dkn.history.failures import (
    STILL_MEASURED,
    absurd,
    in_failing_region,
    penalties,
    typical_size,
)
from botorch_dkn.history.layout import (
    columns,
    common_space,
    remarks_on_scales,
    remarks_on_spellings,
    remarks_on_units,
)
from botorch_dkn.history.learning_curves import LearningCurves
from botorch_dkn.history.logs import History, Log
from botorch_dkn.history.task import Conventions, SourceTask, outcome_names
from botorch_dkn.space import Space
from botorch_dkn.space.conditions import condition_names
from botorch_dkn.wording import worded

FURTHEST = 0.5  # of a range: rows further beyond the bounds say little about what is within
REPAIRS = {  # in the order that the warning lists them
    "lacking": "Where a parameter or a condition is lacking, its median in the other rows is used",
    "outside": "Some settings lie beyond the bounds, and are still used",
    "far": "Some settings lie far beyond the bounds, and are left out",
    "penalty": "An infinite outcome or a huge penalty counts as a failed trial, worse than any",
    "failing": "A missing outcome counts as a failed trial where nearby trials often fail",
    "blank": "Rows with no usable outcome are left out",
    "constant": "A task whose outcome is constant teaches nothing, and is left out",
    "single": "A task of one row is left out, unless most rows are such tasks",
    "repeated": "A repeated setting is kept as a further measurement",
}


class _Repairs:
    def __init__(self) -> None:
        self.rows: dict[str, dict[str, int]] = defaultdict(dict)
        self.absent: dict[str, None] = {}  # the parameters that some whole task lacks

    def add(self, kind: str, log: Log, rows: Tensor | int) -> None:
        if number := int(rows.sum() if isinstance(rows, Tensor) else rows):
            self.rows[kind][log.name] = number

    def notes(self) -> list[str]:
        notes = {
            kind: f"{text}: {count(sum(found.values()), 'row')} of {listing(found, 3)}."
            for kind, text in REPAIRS.items()
            if (found := self.rows.get(kind))
        }
        if self.absent:
            rename = worded("rename= when you read the logs", "--rename OLD=NEW")
            notes["lacking"] += (
                f" Some tasks have no {listing(self.absent)} at all. If a name has changed, "
                f"give {rename}."
            )
        return list(notes.values())


def prepare(
    tasks: Iterable[SourceTask],
    space: Space | None,
    minimize: bool | None,
    conditions: str | Iterable[str] | None = None,
) -> History:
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
    named = as_list(conditions)
    named = named or list(dict.fromkeys(name for task in tasks for name in task.conditions))
    tasks = [task.with_conditions(named) for task in tasks]
    space = common_space(tasks, labels, space)
    check_limit(rows * space.width, MAX_CELLS, "encoded values", "Use fewer rows or categories.")
    outcomes, logs = _outcomes(tasks, labels), []
    if minimize is None:
        stated = {task.direction(outcomes[0] if outcomes[1:] else None) for task in tasks} - {None}
        if len(stated) > 1:
            raise ValueError(
                "Some tasks minimise and others maximise. If their outcomes mean the same, give "
                f"{worded('minimize=', '--minimize or --maximize')} yourself. Otherwise negate one "
                "group's outcomes, or leave it out."
            )
        minimize = next(iter(stated), None)
    for task, name, label in zip(tasks, names, labels, strict=True):
        Y, Yvar = torch.full((2, len(task), len(outcomes)), torch.nan, dtype=torch.float64)
        places = [outcomes.index(n) for n in task.outcomes] if len(outcomes) > 1 else [0]
        Y[:, places] = task.Y
        if task.Yvar is not None:
            Yvar[:, places] = task.Yvar
        X, curves = columns(task, space, label), _curves(task, places, len(outcomes))
        logs.append(Log(name, X, Y, Yvar, task.failed, task.context, task.stopped, curves))
    repairs = _Repairs()
    logs = _repair_settings([log for log in logs if len(log)], space, repairs)
    logs = _repair_outcomes(logs, space, 1.0 if minimize else -1.0, repairs)
    if not logs:
        raise ValueError(
            " ".join(["There is no usable task.", *repairs.notes()])
            + " Give at least one task with finite outcomes that differ, within the bounds."
        )
    conventions = Conventions.merged(task.conventions for task in tasks)
    directed = minimize is not None
    minimizes, notes = _later_directions(tasks, outcomes)
    history = History(
        logs,
        space,
        outcomes,
        bool(minimize),
        [
            *repairs.notes(),
            *notes,
            *remarks_on_scales(tasks, space),
            *remarks_on_units(tasks),
            *remarks_on_spellings(tasks, space)[:3],
            *remarks_on_duplicates(logs)[:3],
        ],
        conventions,
        directed,
        condition_names(named, space),
        minimizes,
    )
    if empty := [name for i, name in enumerate(outcomes) if not history.outcome_logs(i)]:
        raise ValueError(
            f"No task has usable values of {listing(empty)}. Fill them in, or leave it out."
        )
    warn("The source tasks needed repairs:", history.repairs)
    return history


def _outcomes(tasks: Sequence[SourceTask], labels: list[str]) -> list[str | None]:
    """Every outcome's name. Tasks of one outcome each are about one thing, whatever its name."""
    if all(task.Y.shape[1] == 1 for task in tasks):
        return [next((task.outcome for task in tasks if task.outcome), None)]
    if unnamed := [label for task, label in zip(tasks, labels, strict=True) if not task.outcome]:
        raise ValueError(f"The history has several outcomes. Give {unnamed[0]} its outcome=.")
    widest = max(tasks, key=lambda task: len(task.outcomes))
    names = dict.fromkeys(name for task in [widest, *tasks] for name in task.outcomes)
    return [*outcome_names(names)]


def _curves(task: SourceTask, places: list[int], outcomes: int) -> tuple[LearningCurves, ...]:
    """The task's learning curves for each of the history's outcomes, if it has any."""
    if not task.curves:
        return ()
    own = dict(zip(places, task.curves, strict=True))
    return tuple(own.get(i) or LearningCurves.none(len(task)) for i in range(outcomes))


def _later_directions(
    tasks: Sequence[SourceTask], outcomes: list[str | None]
) -> tuple[dict[str, bool], list[str]]:
    """Whether each later outcome is minimised, where the tasks agree, and notes where not."""
    found, notes = {}, []
    for name in filter(None, outcomes[1:]):
        stated = {task.direction(name) for task in tasks} - {None}
        if len(stated) == 1:
            found[name] = bool(stated.pop())
        elif stated:
            notes.append(
                f"Some tasks minimise {name!r} and others maximise it. Say which you want."
            )
    return found, notes


def _repair_settings(logs: list[Log], space: Space, repairs: _Repairs) -> list[Log]:
    logs = [replace(log, X=space.at_rest(log.X)) for log in logs]
    medians = torch.cat([log.X for log in logs]).nanmedian(0).values
    if absent := [p.name for p, m in zip(space, medians, strict=True) if m.isnan()]:
        raise ValueError(
            f"No task has values for parameter {listing(absent)}: X is NaN or lacks it "
            "throughout. Fill it in, or leave it out of the space."
        )
    kept = []
    for log in logs:
        repairs.add("lacking", log, log.X.isnan().any(-1))
        repairs.absent |= dict.fromkeys(compress(space.names, log.X.isnan().all(0)))
        log = replace(log, X=torch.where(log.X.isnan(), medians, log.X))
        beyond = ((space.to_unit(log.X) - 0.5).abs() - 0.5).amax(-1)
        near = beyond <= FURTHEST
        repairs.add("outside", log, (beyond > 1e-6) & near)
        repairs.add("far", log, ~near)
        if near.any():
            kept.append(log.rows(near))
    return kept


def _repair_outcomes(logs: list[Log], space: Space, sign: float, repairs: _Repairs) -> list[Log]:
    """Blanks whatever is no measurement, and marks failures. `sign` makes the first a cost."""
    if not logs:
        return []
    Y, lengths = torch.cat([log.Y for log in logs]), [len(log) for log in logs]
    U, sizes = space.encode(torch.cat([log.X for log in logs])), [typical_size(y) for y in Y.T]
    penalty = torch.stack([absurd(y, size) for y, size in zip(Y.T, sizes, strict=True)], dim=1)
    penalty[:, 0] = _penalties(U.split(lengths), (sign * Y[:, 0]).split(lengths), sizes[0])
    penalty[:, 0] &= ~torch.cat([_still_early(log) for log in logs])
    stated = torch.cat([log.failed for log in logs])
    # A task that never recorded the first outcome says nothing by leaving it blank.
    told = torch.cat([(~log.Y[:, 0].isnan()).any().expand(len(log)) for log in logs])
    failing, lost = torch.zeros_like(told), Y[:, 0].isnan()
    if (lost & told & ~stated).any():
        failing[told] = in_failing_region(U[told], (lost | stated | penalty.any(-1))[told])
    kept = []
    for log, marked, region in zip(
        logs, penalty.split(lengths), failing.split(lengths), strict=True
    ):
        values = log.Y.masked_fill(marked, torch.nan)
        values[log.failed, 0] = torch.nan
        measured = ~values.isnan().all(-1)
        failed = (marked.any(-1) | region | log.failed) & measured.any()
        repairs.add("penalty", log, failed & marked.any(-1) & ~log.failed)
        repairs.add("failing", log, failed & ~marked.any(-1) & ~log.failed)
        repairs.add("blank", log, ~measured & ~failed)
        log = replace(log, Y=values, failed=failed).rows(measured | failed)
        if len(log) > 1 and not log.failed.any() and (log.Y[0] == log.Y).all():
            repairs.add("constant", log, len(log))
        elif len(log):
            repairs.add("single", log, len(log) == 1)
            repairs.add("repeated", log, len(log) - len(log.X.unique(dim=0)))
            kept.append(log)
    return kept


def _still_early(log: Log) -> Tensor:
    """Marks the stopped trials whose last reading is of the size at which trials begin."""
    if not log.curves:
        return log.stopped
    return log.stopped & (log.Y[:, 0].abs() <= STILL_MEASURED * log.curves[0].starting_size)


def _penalties(U: Sequence[Tensor], costs: Sequence[Tensor], size: float) -> Tensor:
    """Marks the costs that are far beyond their own task's others, and beyond a typical task's."""
    marks = [penalties(u, cost, size) for u, cost in zip(U, costs, strict=True)]
    kept = (cost.abs().nan_to_num().masked_fill(m, 0) for cost, m in zip(costs, marks, strict=True))
    held = float(torch.stack([cost.max() for cost in kept]).median())
    tasks = zip(U, costs, marks, strict=True)
    return torch.cat([penalties(u, cost, size, held) if m.any() else m for u, cost, m in tasks])
