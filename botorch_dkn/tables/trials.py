"""Reads a new system's trials, in the units and by the conventions of its history."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, compress, count
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_dkn._util import exclusive, listing, warn
from botorch_dkn.capacity import MAX_OBSERVATIONS, MAX_READINGS, check_limit
from botorch_dkn.history.context import Context
from botorch_dkn.history.failures import SENTINEL
from botorch_dkn.history.task import Conventions, check_variances
from botorch_dkn.history.trials import ORIGINS, USER, Status, Trials, trials_of
from botorch_dkn.space import Space
from botorch_dkn.space.conditionals import remarks_on_idle
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.reading import column_of
from botorch_dkn.tables import exports, kinds
from botorch_dkn.tables.columns import Column
from botorch_dkn.tables.files import Opener, Table
from botorch_dkn.tables.header import find, key
from botorch_dkn.tables.order import labels_of, numbering, order_in_time
from botorch_dkn.tables.progression import DEFAULT, Line, merged, progression_of, remarks_on_unnamed
from botorch_dkn.tables.records import Records
from botorch_dkn.written.numbers import Numbers
from botorch_dkn.written.text import tidy

FORECAST = ("predicted", "lower_90", "upper_90")  # `suggest` prints these, and then `chosen_by`
VARIANCE = "{}_variance"  # the column of an outcome's noise variance
UNENDED = (
    "Some trials have readings and no final value, so they count as running. If one has ended, "
    "write completed or stopped in a column 'status'."
)
_SYSTEM = r"(rig|machine|system|task|plant|unit|device|site|line|dataset)(id|name|no)?"


class NoSuchColumn(ValueError):
    """The table has no column that could name the system."""


class TrialTable(NamedTuple):
    """One system's trials, and where they came from.

    Attributes:
        trials: The rows, in the table's order.
        context: The context that the table states.
        table: Its cells.
        constant: The cells that every new row of this system should have too, by column.
        numbering: The column in which the table numbers its trials, if any.
    """

    trials: Trials
    context: Context
    table: Table
    constant: dict[str, str]
    numbering: str | None

    def next_numbers(self) -> Iterator[dict[str, int]]:
        """For each further trial, the cell that numbers it, if the table counts its trials."""
        labels = [row.label for row in self.trials.rows if isinstance(row.label, int)]
        for number in count(max(labels, default=0) + 1):
            yield {self.numbering: number} if self.numbering and labels else {}


class Expected(NamedTuple):
    """What a table of trials is read by.

    Attributes:
        space: The system's parameters.
        columns: The column of each of the run's outcomes.
        objectives: The outcomes that a trial needs to be completed.
        constrained: The outcomes that a constraint names.
        conventions: How the history was read.
        ranges: The history's range of each outcome, numeric parameter and numeric context.
        context: The names of the context variables, each with its categories if it has any.
        shows_chance: Whether `suggest` prints a chance after the forecasts in CSV.
        timed: Whether the order of the trials in time matters.
        conditions: The columns of the space that the world sets. They may be blank, or absent.
        progression: The column that the table has if its rows are readings.
        history_end: The progression at which the history's trials ended, or 0.
    """

    space: Space
    columns: dict[str, str]
    objectives: list[str]
    constrained: list[str]
    conventions: Conventions
    ranges: dict[str, tuple[float, float]]
    context: dict[str, Sequence[str]]
    shows_chance: bool
    timed: bool
    conditions: Sequence[str] = ()
    progression: str = DEFAULT
    history_end: float = 0.0


@exclusive()
def read_trials(
    source: Any,
    expected: Expected,
    task: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> TrialTable:
    """The trials in a file.

    Args:
        source: The file.
        expected: The run that they belong to.
        task: Which system's rows to take: its name, or a column and its name.
        sheet: Which sheet to take.
        encoding: As for `read_tasks`.
        decimal: Likewise.
    """
    space, outcomes = expected.space, list(expected.columns.values())
    opener = Opener([*outcomes, *space.names], encoding, sheet, lone=len(space) == 1)
    opener.mend = partial(_unpaste, expected, opener.notes)
    tables = opener.open(source)
    if len(tables) > 1:
        if not (named := [table for table in tables if task and key(table.stem) == key(task[-1])]):
            raise ValueError(
                f"{source} has trials in {listing(table.stem for table in tables)}. Name this "
                "system's with --sheet, or give one file."
            )
        tables, task = named, ()
    choices = [*kinds.choices_of(space), *chain.from_iterable(expected.context.values())]
    records = Records.of(tables, None, decimal, opener.notes, choices, expected.progression)
    records, constant = _one_system(records, expected.conventions, [*space.names, *outcomes], task)
    used = [find(name, records.columns) or name for name in (*space.names, *outcomes)]
    used += expected.context
    stage = find(expected.progression, [name for name in records.columns if name not in used])
    used += [stage] if stage else []
    numbers = numbering(records, used, repeats=stage is not None)
    labels = dict(zip(records.places[:, 1], labels_of(records, numbers), strict=True))
    if expected.timed:
        records = records.rows(order_in_time(records, used))
    records, state, states = records.states(used)
    remedy = "Running trials count too. Keep those that matter."
    limit, what = (MAX_READINGS, "readings") if stage else (MAX_OBSERVATIONS, "trials")
    check_limit(len(records.tasks), limit, f"{what} in {records.where}", remedy)

    units = {**expected.conventions.units, **space.units}

    def alike(name: str, found: str) -> Column:
        return records.column(found).read_as(name, units.get(name), expected.ranges.get(name))

    lacking = [name for name in expected.conditions if not find(name, records.columns)]
    settings = [
        _absent(name, len(records.tasks)) if name in lacking else alike(name, name)
        for name in space.names
    ]
    tuned = [name not in expected.conditions for name in space.names]
    pairs = zip(settings, space, strict=True)
    X = np.column_stack([kinds.values_of(column, p, records.place) for column, p in pairs])
    results = {}
    for i, (name, column) in enumerate(expected.columns.items()):
        column = find(column, records.columns) or find(name, records.columns) or column
        if column in records.columns or (not i and name in expected.objectives):
            results[name] = alike(name, column).as_outcome()
            continue
        results[name] = _absent(column, len(X))
        if name in expected.objectives + expected.constrained:
            role = "an objective" if name in expected.objectives else "constrained"
            records.notes.append(
                f"{name!r} is {role}, but has no column, so no trial has a value of it. The "
                f"columns are {listing(records.columns, 30)}: rename one, or add it."
            )
    Y, statuses = _results(records, results, expected.objectives, states, stage is not None)
    empty = np.isnan(X[:, tuned]).all(1)
    records.notes.extend(remarks_on_idle(space, space.overruled(torch.from_numpy(X))))
    X = space.at_rest(torch.from_numpy(X)).numpy()
    if (lost := empty & ~np.isnan(Y).all(1)).any():
        records.notes.append(f"Rows without settings are left out: {records.named(lost)}.")
    ignored = empty | (np.isnan(X[:, tuned]).any(1) & (statuses == exports.CANCELLED))
    _complete(X, ignored, records, settings, expected)

    variables = {n: alike(n, n) for n in expected.context if find(n, records.columns)}
    context = records.contexts(variables, np.zeros(len(X), int), latest=True).get(0, {})
    constant |= {} if state in (None, "xopt_error") else {str(state): "running"}
    kept = ~(empty | np.isnan(X[:, tuned]).any(1))
    stated = [n for n in exports.our_own(records.columns) if n in ("chosen_by", "origin")]
    chosen_by = records.columns[stated[0]].text if stated else statuses
    origins = [text if text in ORIGINS else USER for text in np.asarray(chosen_by)[kept]]
    Yvar = np.column_stack([_variances(records, column.name) for column in results.values()])
    # Another tool calls a trial complete whenever its function returned, even with a penalty.
    vouched = (states == exports.COMPLETE) & (not exports.bookkeeping(records.columns))
    vouched &= ~(abs(Y) >= SENTINEL).any(1)
    rows = trials_of(
        (torch.from_numpy(X[kept]), torch.from_numpy(Y[kept]), torch.from_numpy(Yvar[kept])),
        map(Status, statuses[kept]),
        origins,
        vouched[kept],
        [labels[row] for row in records.places[kept, 1]],
    )
    if stage is not None:
        lines = list(map(Line, rows, progression_of(records, stage)[kept].tolist(), states[kept]))
        objectives = [list(results).index(name) for name in expected.objectives]
        rows = tuple(merged(lines, objectives, expected.history_end))
        rows = rows if numbers else tuple(r._replace(label=n) for n, r in enumerate(rows))
        if state is None and any(r.readings and r.status == Status.RUNNING for r in rows):
            records.notes.append(UNENDED)
    else:
        records.notes.extend(
            remarks_on_unnamed(records, [c.name for c in compress(settings, tuned)])
        )
    warn("Reading the trials took some judgement:", records.notes)
    trials = Trials(space, list(results), rows)
    return TrialTable(trials, context, tables[0], constant, numbers.name if numbers else None)


def _variances(records: Records, outcome: str) -> np.ndarray:
    if (name := find(VARIANCE.format(outcome), records.columns)) is None:
        return np.full(len(records.tasks), np.nan)
    values = records.columns[name].numbers.values
    check_variances(torch.from_numpy(values.copy()), f"Column {name!r} of {records.where}")
    return values


def _results(
    records: Records,
    columns: dict[str, Column],
    objectives: list[str],
    states: np.ndarray,
    readings: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The `n x m` outcomes, and each row's status.

    A row is running until every objective has a value, unless its status column, or a word in the
    place of an objective, says that it failed, was stopped or was cancelled. If the rows are
    `readings`, a value in a running trial's row is no surprise.
    """
    needed = [columns[name] for name in objectives]
    for column in needed:
        words = column.text.where(np.isnan(column.numbers.values), "").map(exports.state_of)
        states = np.where(words == exports.CANCELLED, exports.CANCELLED, states)
    Y, failed = records.outcomes(list(columns.values()), states)
    blank = np.array([records.unanswered(column) for column in needed])
    failed |= (np.isnan([column.numbers.values for column in needed]) & ~blank).any(0)
    waiting, marked = blank.any(0), (states == exports.RUNNING) & (not readings)
    if exports.bookkeeping(records.columns):  # a tool logs a running trial's progress
        Y[marked], waiting, failed = np.nan, waiting | marked, failed & ~marked
    elif (filled := marked & ~waiting & ~failed).any():
        records.notes.append(
            "Rows that are marked as running but have their results count as completed: "
            f"{records.named(filled)}. "
            "Change the status to say so."
        )
    if (unfilled := (states == exports.COMPLETE) & waiting & ~failed).any() and not readings:
        records.notes.append(
            "Rows that are marked as completed but have no result count as running: "
            f"{records.named(unfilled)}. Fill it in, or mark it as failed."
        )
    marks = [states == exports.CANCELLED, failed, states == exports.STOPPED, waiting]
    choices = [exports.CANCELLED, exports.FAILED, exports.STOPPED, exports.RUNNING]
    return Y, np.select(marks, choices, exports.COMPLETE)


def _absent(name: str, rows: int) -> Column:
    empty = np.full(rows, "", dtype=object)
    return Column(name, empty, Numbers.plain(np.full(rows, np.nan)), empty)


def _complete(
    X: np.ndarray,
    empty: np.ndarray,
    records: Records,
    columns: list[Column],
    expected: Expected,
) -> None:
    """Fills conditional settings in place, refuses other gaps, and notes suspect values."""
    for x, p, column in zip(X.T, expected.space, columns, strict=True):
        if p.name in expected.conventions.idle:
            blank = np.isnan(x) & ~column.numbers.unreadable
            x[blank] = float(column_of(p, [expected.conventions.idle[p.name]]))
        if p.name not in expected.conditions and (bad := np.isnan(x) & ~empty).any():
            raise ValueError(
                f"{records.where} has no usable {p.name!r} in {records.named(bad)}"
                + (f", which has {text!r:.40}" if (text := column.text[bad].iloc[0]) else "")
                + ". Fill it in."
            )
        if not isinstance(p, Categorical):
            records.notes.extend(column.guesses())
            unit = Space([p]).to_unit(column_of(p, x)[:, None])[:, 0].numpy()
            if (far := (abs(unit - 0.5) > 1) & (p.lower < p.upper)).any():
                records.notes.append(
                    f"{p.name!r} is {x[far][0]:g}, far beyond {p.lower:g} to {p.upper:g}, in "
                    f"{records.named(far)}. Check its unit and its decimal mark."
                )


def _one_system(
    records: Records, conventions: Conventions, used: list[str], task: Sequence[str]
) -> tuple[Records, dict[str, str]]:
    """The rows of one system, and the cell that names it."""
    taken = {find(name, records.columns) for name in used}
    others = {name: column for name, column in records.columns.items() if name not in taken}
    stored = conventions.task and find(conventions.task, others)
    name = stored or next((n for n in others if re.fullmatch(_SYSTEM, key(n))), None)
    value = task[-1] if task else None
    if len(task) > 1:
        name = find(task[0], records.columns)
    elif value is not None:
        holding = [n for n, c in others.items() if key(value) in set(map(key, c.text.unique()))]
        if not holding and (column := find(value, others)):
            name, value = column, None
        elif holding and name not in holding:
            name = holding[0]
    if name is None:
        if value is not None:
            raise NoSuchColumn(
                f"No column of {records.where} names {value!r}. Give --task COLUMN=NAME."
            )
        return records, {}
    cells = records.columns[name].text
    cells = cells.where(cells != "").ffill().fillna("")
    systems = [text for text in cells.unique() if text]
    if value is None:
        if len(systems) > 1:
            said = f"{records.where} has trials of {listing(systems)} in its column {name!r}."
            remedy = f"Name this system with --task {name}={systems[-1]}."
            if stored or task:
                raise ValueError(f"{said} {remedy}")
            records.notes.append(
                f"{said} All were taken for one system's. To use only one: {remedy}"
            )
        return records, {name: systems[0]} if len(systems) == 1 else {}
    exact = value in systems  # two systems may differ in case alone
    own = (cells == value if exact else cells.map(key) == key(value)).to_numpy(bool)
    if not own.any() and systems:
        records.notes.append(f"No trial is of {value!r} yet. The file has {listing(systems)}.")
    return records.without(~own), {name: cells[own].iloc[0] if own.any() else value}


def _unpaste(expected: Expected, notes: list[str], rows: list[list[Any]], start: int) -> None:
    """Moves the cells of rows that were pasted from `suggest` under the table's own columns."""
    header, names, pasted = [tidy(cell) for cell in rows[start]], expected.space.names, []
    outcomes = list(expected.columns.values())
    gap = 3 * (len(outcomes) - 1) + expected.shows_chance  # further forecasts, before the outcomes
    for number, row in enumerate(rows[start + 1 :], start + 1):
        ends = range(len(names) + len(FORECAST), len(row))
        at = next(
            (
                i
                for i in ends
                if isinstance(row[i], str) and row[i].strip() in (*ORIGINS, "chosen_by")
            ),
            None,
        )
        if at is None or header[at : at + 1] == ["chosen_by"]:
            continue
        rows[number] = own = [""] * len(header)
        if row[at].strip() == "chosen_by":
            continue
        fits_header = at < len(header) and bool(header[at]) and len(row) <= len(header)
        if not _is_forecast([tidy(cell) for cell in row[at - 3 : at + 1]], fits_header):
            rows[number] = row
            continue
        first = at - 3 - len(names)
        own[:first] = row[: min(first, len(header))]
        cells = [*row[first : at - 3], *row[at + 1 + gap :]]
        for name, cell in zip([*names, *outcomes], cells, strict=False):
            if (column := find(name, header)) is not None:
                own[header.index(column)] = cell
        pasted += [number + 1] * (not any(map(tidy, cells[len(names) :])))
    if pasted:
        notes.append(
            f"Pasted suggestions count as still running: row {listing(pasted)}. To record a "
            "result, clear that row's forecast and `chosen_by` cells first."
        )


def _is_forecast(cells: list[str], fits_header: bool) -> bool:
    """Whether three cells and an origin are from `suggest`.

    In a row that fits the header, the word may be in a column of the user's. The numbers must then
    be a forecast within its interval, with more digits than people type.
    """
    *texts, origin = cells
    if not all(re.fullmatch(r"[-+.,\deE]+|nan|", text) for text in texts):
        return False
    if not fits_header or set(texts) == {"nan"}:
        return True
    try:
        predicted, lower, upper = (float(text.replace(",", ".")) for text in texts)
    except ValueError:
        return False
    digits = max(len(re.sub(r"\D", "", text)) for text in texts)
    return origin != "random" and lower <= predicted <= upper and digits >= 6
