"""Tables that have a row for each reading of a trial, and a column for its progression."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from botorch_dkn.history.learning_curves import check_progression
from botorch_dkn.history.trial_rows import NEARLY_WHOLE, TrialRows
from botorch_dkn.history.trials import Reading, Status, Trial
from botorch_dkn.tables import exports
from botorch_dkn.tables.header import key
from botorch_dkn.tables.records import Records
from botorch_dkn.wording import option

DEFAULT = "progression"  # the column's name in the library's own tables
_PROGRESSION = r"epoch|(global|training)?(step|iter|iteration)|round|progression"
CHANGING = "changes within a trial"


def progression_of(records: Records, name: str) -> np.ndarray:
    """The column's numbers, NaN for a blank."""
    column = records.column(name)
    if (unreadable := column.numbers.unreadable & ~records.unanswered(column)).any():
        raise ValueError(
            f"{column.name!r} is {column.text[unreadable].iloc[0]!r:.40} in "
            f"{records.named(unreadable)}. Give a number for each reading, such as its epoch."
        )
    values = column.numbers.values
    check_progression(torch.tensor(values), f"A value of {column.name!r} in {records.where}")
    return values


def changing(records: Records, name: str, candidates: Collection[str]) -> list[str]:
    """The columns that cannot be settings, since they change from one reading to the next.

    A task has about as many trials as it has rows at any one progression. Such a column has more
    values than that, or else has one for each progression.
    """
    stages = pd.DataFrame({"task": records.tasks, "at": records.column(name).numbers.values})
    sizes = stages.groupby(["task", "at"], dropna=False).size()
    trials = int(sizes.groupby("task").max().sum())
    if 2 * len(stages) < 3 * trials or 2 * len(stages) < 3 * len(sizes):
        return []  # too few readings of each trial to tell
    found = []
    for candidate in candidates:
        cells = stages.assign(cell=records.columns[candidate].text.to_numpy())
        values = len(cells[["task", "cell"]].drop_duplicates())
        by_progression = (
            len(cells.drop_duplicates()) == len(sizes) and values > stages.task.nunique()
        )
        if by_progression or values > (trials + len(stages)) / 2:
            found.append(candidate)
    return found


def last_rows(records: Records, name: str, settings: Collection[str]) -> np.ndarray:
    """The place of the last reading of each trial, in the table's order."""
    cells = pd.DataFrame([records.tasks, *(records.columns[n].text.to_numpy() for n in settings)]).T
    order = np.argsort(records.column(name).numbers.values, kind="stable")
    return np.sort(cells.iloc[order].drop_duplicates(keep="last").index.to_numpy())


def stopped_rows(
    X: np.ndarray, Y: np.ndarray, progression: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Marks the rows of one task's stopped trials, and gives the state of each trial that is short.

    A trial was stopped if a row says so, or if it is short and none says that it was completed.
    """
    rows = TrialRows.by_settings(torch.from_numpy(X), torch.from_numpy(progression))
    stopped, completed = (
        rows.any(torch.from_numpy(states == state)) for state in (exports.STOPPED, exports.COMPLETE)
    )
    short = rows.short(torch.from_numpy(Y))
    said = np.select([completed.numpy(), stopped.numpy()], [exports.COMPLETE, exports.STOPPED], "")
    return ((stopped | short) & ~completed)[rows.trial].numpy(), said[short.numpy()]


def remarks_on_short(said: list[str], trials: int) -> list[str]:
    """Notes on the trials that ended early, by what their rows say of them, if that is doubtful."""
    notes, early = [], f"before {NEARLY_WHOLE:.0%} of their task's longest progression"
    if 2 * (silent := said.count("")) > trials:
        notes.append(
            f"{silent:,} of {trials:,} trials end {early}, so they count as stopped. If they were "
            "completed, say so in a column 'status'. Check too that every row of a trial has the "
            "same settings and conditions."
        )
    if completed := said.count(exports.COMPLETE):
        notes.append(
            f"{completed:,} of {trials:,} trials are marked as completed, but end {early}. Their "
            "last readings count as final. If they were stopped, change or drop their status."
        )
    return notes


def remarks_on_unnamed(records: Records, settings: Collection[str]) -> list[str]:
    """A note if the rows look like readings, though no column was named as the progression."""
    for name in (name for name in records.columns if re.fullmatch(_PROGRESSION, key(name))):
        others = [other for other in settings if other != name and other in records.columns]
        if others and 2 * len(last_rows(records, name, others)) <= len(records.tasks):
            return [
                f"Rows with equal settings differ in {name!r}, and each was taken for a whole "
                f"trial. If they are one trial's readings, give {option('progression', name)}."
            ]
    return []


class Line(NamedTuple):
    """One row of a table of trials, as if it were a whole trial, and the state that it names."""

    trial: Trial
    progression: float
    state: str


def merged(lines: list[Line], objectives: list[int], history_end: float) -> Iterator[Trial]:
    """One trial for the rows of each."""
    return (_trial(group, objectives, history_end) for group in _groups(lines))


def _groups(lines: list[Line]) -> list[list[Line]]:
    """Rows with equal settings are one trial, until a progression comes again or a blank row."""
    groups: list[list[Line]] = []
    current: dict[str, tuple[list[Line], set[float]]] = {}
    for line in lines:
        setting, opens = repr(line.trial.x), np.isnan([line.progression, *line.trial.y]).all()
        opens &= line.trial.status == Status.RUNNING
        if setting not in current or opens or line.progression in current[setting][1]:
            current[setting] = [], set()
            groups.append(current[setting][0])
        current[setting][0].append(line)
        current[setting][1].add(line.progression)
    return groups


def _trial(lines: list[Line], objectives: list[int], end: float) -> Trial:
    first, lines = (
        lines[0].trial,
        sorted(lines, key=lambda line: np.nan_to_num(line.progression, nan=np.inf)),
    )
    readings = tuple(
        Reading(line.progression, outcome, y)
        for line in lines
        for outcome, y in enumerate(line.trial.y)
        if not np.isnan([line.progression, y]).any()
    )
    status = _status(lines, end)
    counted = [x.trial for x in lines if status == Status.COMPLETED or np.isnan(x.progression)]
    y, variance = np.full((2, len(lines[0].trial.y)), np.nan)
    for each in counted:
        known = ~np.isnan(each.y)
        y, variance = np.where(known, each.y, y), np.where(known, each.variance, variance)
    if status == Status.COMPLETED and np.isnan(y[objectives]).any():
        status = Status.RUNNING
    confirmed = any(line.trial.confirmed for line in lines)
    trial = first._replace(y=tuple(y.tolist()), variance=tuple(variance.tolist()))
    return trial._replace(status=status, readings=readings, confirmed=confirmed)


def _status(lines: list[Line], end: float) -> Status:
    """What any of a trial's rows says, or else whether it has got to the history's `end`."""
    for status in (Status.CANCELLED, Status.FAILED, Status.STOPPED):
        if any(line.trial.status == status for line in lines):
            return status

    furthest = np.nanmax([0, *(line.progression for line in lines)])

    def ends(line: Line) -> bool:
        far = 0 < end == line.progression == furthest and line.state != exports.RUNNING
        final = line.trial.status == Status.COMPLETED and (far or np.isnan(line.progression))
        return final or line.state == exports.COMPLETE

    return Status.COMPLETED if any(map(ends, lines)) else Status.RUNNING
