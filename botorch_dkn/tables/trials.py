"""Reads a new system's trials, in the units and by the conventions of its history."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from botorch_dkn._util import listing, warn
from botorch_dkn.capacity import MAX_OBSERVATIONS, check_limit
from botorch_dkn.history.context import Context
from botorch_dkn.prior.learned import Learned
from botorch_dkn.space import Space
from botorch_dkn.space.named import column_of
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.tables import exports, kinds
from botorch_dkn.tables.columns import Column
from botorch_dkn.tables.files import Opener, Table
from botorch_dkn.tables.header import find, key, tidy
from botorch_dkn.tables.numbers import Numbers
from botorch_dkn.tables.records import Records
from botorch_dkn.tables.units import split_header

ORIGINS = ("dkn", "gp", "spread", "random")
FORECAST = ("predicted", "lower_90", "upper_90")  # `suggest` prints these, and then `chosen_by`
_SYSTEM = r"(rig|machine|system|task|plant|unit|device|site|line|dataset)(id|name|no)?"


class TrialTable(NamedTuple):
    """One system's `n x d` settings and `n x m` outcomes, and where they came from.

    Attributes:
        running: Marks the rows that have no result yet.
        context: The facts that the table states.
        constant: The cells that every new row of this system should have too, by column.
    """

    X: np.ndarray
    Y: np.ndarray
    running: np.ndarray
    context: Context
    table: Table
    constant: dict[str, str]


def read_trials(
    source: Any,
    learned: Learned,
    space: Space,
    outcomes: Sequence[str],
    task: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> TrialTable:
    """The trials in a file.

    Args:
        source: The file.
        learned: The prior.
        space: The system's parameters.
        outcomes: The column of each of the prior's outcomes.
        task: Which system's rows to take: its name, or a column and its name.
        sheet: Which sheet to take.
        encoding: As for `read_tasks`.
        decimal: Likewise.
    """
    opener = Opener([*outcomes, *space.names], encoding, sheet, lone=len(space) == 1)
    opener.mend = partial(_unpaste, learned, outcomes, opener.notes)
    tables = opener.open(source)
    if len(tables) > 1:
        if not (named := [table for table in tables if task and key(table.stem) == key(task[-1])]):
            raise ValueError(
                f"{source} has trials in {listing(table.stem for table in tables)}. Name this "
                "system's with --sheet, or give one file."
            )
        tables, task = named, ()
    records = Records.of(tables, None, decimal, opener.notes)
    records, constant = _one_system(records, learned, [*space.names, *outcomes], task)
    remedy = "Running trials count too. Keep those that matter."
    check_limit(len(records.tasks), MAX_OBSERVATIONS, f"trials in {records.where}", remedy)

    def alike(name: str, found: str, usual: tuple[float, float] | None) -> Column:
        unit = learned.conventions.units.get(name) or split_header(name)[1].strip("%")
        return replace(records.column(found), wanted=unit, usual=usual)

    ranges = {p.name: (p.lower, p.upper) for p in learned.space if not isinstance(p, Categorical)}
    settings = [alike(name, name, ranges.get(name)) for name in space.names]
    pairs = zip(settings, space, strict=True)
    X = np.column_stack([kinds.values_of(column, p, records.place) for column, p in pairs])
    state, states = records.states([column.name for column in settings])
    results = [
        alike(label, name, (part.training.lowest, part.training.highest))
        if not i or find(name, records.columns)
        else _absent(name, len(X))
        for i, (label, name, part) in enumerate(
            zip(learned.labels, outcomes, learned.outcomes, strict=True)
        )
    ]
    Y, failed = records.outcomes(results, states)
    blank = np.all([records.unanswered(column) for column in results], axis=0)
    running = ~failed & np.where(states == "", blank, states == exports.RUNNING)
    Y[failed | (states == exports.STOPPED)] = np.nan
    empty = np.isnan(X).all(1)
    if (lost := empty & ~blank).any():
        records.notes.append(f"No settings, so left out: {records.named(lost)}.")
    _complete(X, empty, records, settings, space, learned)

    facts = {
        fact.name: alike(fact.name, fact.name, None if fact.choices else (fact.lower, fact.upper))
        for fact in learned.facts
        if find(fact.name, records.columns)
    }
    context = records.contexts(facts, np.zeros(len(X), int)).get(0, {})
    constant |= {c.name: c.text[c.text != ""].iloc[-1] for n, c in facts.items() if n in context}
    constant |= {} if state is None else {state: "running"}
    warn("Reading the trials took some judgement:", records.notes)
    return TrialTable(X[~empty], Y[~empty], running[~empty], context, tables[0], constant)


def _absent(name: str, rows: int) -> Column:
    empty = np.full(rows, "", dtype=object)
    return Column(name, empty, Numbers.plain(np.full(rows, np.nan)), empty)


def _complete(
    X: np.ndarray,
    empty: np.ndarray,
    records: Records,
    columns: list[Column],
    space: Space,
    learned: Learned,
) -> None:
    """Fills conditional settings in place, refuses other gaps, and notes suspect values."""
    for x, p, column in zip(X.T, space, columns, strict=True):
        if p.name in learned.conventions.idle:
            blank = np.isnan(x) & ~column.numbers.unreadable
            x[blank] = float(column_of(p, [learned.conventions.idle[p.name]]))
        if (bad := np.isnan(x) & ~empty).any():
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
    records: Records, learned: Learned, used: list[str], task: Sequence[str]
) -> tuple[Records, dict[str, str]]:
    """The rows of one system, and the cell that names it."""
    taken = {find(name, records.columns) for name in used}
    others = {name: column for name, column in records.columns.items() if name not in taken}
    stored = learned.conventions.task and find(learned.conventions.task, others)
    name = stored or next((n for n in others if re.fullmatch(_SYSTEM, key(n))), None)
    value = task[-1] if task else None
    if len(task) > 1:
        name = records.column(task[0]).name
    elif value is not None:
        holding = [n for n, c in others.items() if key(value) in set(map(key, c.text.unique()))]
        if not holding and (column := find(value, others)):
            name, value = column, None
        elif holding and name not in holding:
            name = holding[0]
    if name is None:
        if value is not None:
            raise ValueError(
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
            records.notes.append(f"{said} They were pooled. If they are not one system: {remedy}")
        return records, {name: systems[0]} if len(systems) == 1 else {}
    own = (cells.map(key) == key(value)).to_numpy(bool)
    if not own.any() and systems:
        records.notes.append(f"No trial is of {value!r} yet. The file has {listing(systems)}.")
    return records.without(~own), {name: cells[own].iloc[0] if own.any() else value}


def _unpaste(
    learned: Learned, outcomes: Sequence[str], notes: list[str], rows: list[list[Any]], start: int
) -> None:
    """Moves the cells of rows that were pasted from `suggest` under the table's own columns."""
    header, names, pasted = [tidy(cell) for cell in rows[start]], learned.space.names, []
    gap = 3 * (len(outcomes) - 1) + shows_chance(learned)  # further forecasts, before the outcomes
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
        if not all(re.fullmatch(r"[-+.,\deE]+|nan|", tidy(cell)) for cell in row[at - 3 : at]):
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
            f"Pasted suggestions, so still running: row {listing(pasted)}. To record a result, "
            "clear that row's forecast and `chosen_by` cells first."
        )


def shows_chance(learned: Learned) -> bool:
    """Whether `suggest` prints a column with the chance of staying within the limits."""
    return len(learned.parts) > 1
