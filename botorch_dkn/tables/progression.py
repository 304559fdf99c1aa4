"""Tables that have a row for each reading of a trial, and a column for its progression."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from botorch_dkn.history.learning_curves import check_progression
from botorch_dkn.history.trial_rows import NEARLY_WHOLE, TrialRows
from botorch_dkn.history.trials import Reading, Status, Trial
from botorch_dkn.tables import exports
from botorch_dkn.tables.records import Records

DEFAULT = "progression"  # the column's name in the library's own tables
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


def stopped_rows(X: np.ndarray, progression: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Marks the rows of one task's trials that are said to have been stopped, or ended early."""
    rows = TrialRows.by_settings(torch.from_numpy(X), torch.from_numpy(progression))
    stopped, completed = (
        rows.any(torch.from_numpy(states == state)) for state in (exports.STOPPED, exports.COMPLETE)
    )
    return ((stopped | rows.short) & ~completed)[rows.trial].numpy()


class Line(NamedTuple):
    """One row of a table of trials, as if it were a whole trial, and the state that it names."""

    trial: Trial
    progression: float
    state: str


def merged(lines: list[Line], objectives: list[int], history_end: float) -> Iterator[Trial]:
    """One trial for the rows of each. Unless its rows say otherwise, it runs until the end."""
    end = np.nanmax([history_end, *(line.progression for line in lines)])
    return (_trial(group, objectives, NEARLY_WHOLE * end) for group in _groups(lines))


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


def _trial(lines: list[Line], objectives: list[int], nearly_whole: float) -> Trial:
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
    status = _status(lines, nearly_whole)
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


def _status(lines: list[Line], nearly_whole: float) -> Status:
    """What any of a trial's rows says of its end, or else how far it has got."""
    for status in (Status.CANCELLED, Status.FAILED, Status.STOPPED):
        if any(line.trial.status == status for line in lines):
            return status

    def ends(line: Line) -> bool:
        far = line.progression >= nearly_whole and line.state != exports.RUNNING
        final = line.trial.status == Status.COMPLETED and (far or np.isnan(line.progression))
        return final or line.state == exports.COMPLETE

    return Status.COMPLETED if any(map(ends, lines)) else Status.RUNNING
