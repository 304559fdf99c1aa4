"""Reads past tasks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from botorch_dkn._util import as_list, count, exclusive, listing, warn
from botorch_dkn.capacity import MAX_CONTEXT, MAX_PARAMETERS, MAX_TASKS, check_limit
from botorch_dkn.history.renaming import Renaming
from botorch_dkn.history.task import Conventions, SourceTask, outcome_names
from botorch_dkn.space import Space
from botorch_dkn.space.conditions import described
from botorch_dkn.space.parameters import Categorical, Parameter
from botorch_dkn.tables import blanks, exports, kinds, roles
from botorch_dkn.tables.files import Opener
from botorch_dkn.tables.header import require
from botorch_dkn.tables.order import numbering
from botorch_dkn.tables.progression import (
    CHANGING,
    changing,
    last_rows,
    progression_of,
    remarks_on_short,
    remarks_on_unnamed,
    stopped_rows,
)
from botorch_dkn.tables.records import Records
from botorch_dkn.tables.renaming import renamed, used_names
from botorch_dkn.wording import option


class Tasks(list[SourceTask]):
    """What `read_tasks` returns: a list of `SourceTask`s. Printing it says what was read.

    Attributes:
        space: The parameters that were found.
    """

    def __init__(self, tasks: list[SourceTask], space: Space, left_out: dict[str, str]) -> None:
        super().__init__(tasks)
        self.space, self.left_out = space, left_out

    def __repr__(self) -> str:
        if not self:
            return "[]"
        sizes = [len(task) for task in self]
        lengths = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
        names = listing((task.name for task in self), 4)
        lines = [f"{count(len(self), 'task')} of {lengths} rows, {sum(sizes):,} in all: {names}"]
        for i, name in enumerate(self[0].outcomes):
            y = np.concatenate([task.Y[:, i].numpy() for task in self if task.Y.shape[1] > i])
            finite = y[np.isfinite(y)]
            lines.append(
                f"outcome {name}: {finite.min(initial=np.inf):.4g} to "
                f"{finite.max(initial=-np.inf):.4g}"
                + f", and {len(y) - len(finite):,} without a number"
                * (len(finite) < len(y))
            )
        if any(task.curves for task in self):
            stopped = sum(int(task.stopped.sum()) for task in self)
            lines.append(
                f"a row for each trial, with its learning curve; {stopped:,} stopped early"
            )
        lines += described(self.space, self[0].conditions)
        if stated := dict.fromkeys(name for task in self for name in task.context):
            lines.append(f"context: {listing(stated, 30)}")
        lines += ["left out:"] * bool(self.left_out)
        return "\n".join(lines + [f"  {name}: {why}" for name, why in self.left_out.items()])


@exclusive()
def read_tasks(
    source: Any,
    *,
    outcome: str | Sequence[str],
    task: str | None = None,
    context: str | Iterable[str] | None = None,
    conditions: str | Iterable[str] | None = None,
    progression: str | None = None,
    parameters: Iterable[str] | None = None,
    space: Iterable[Parameter] | None = None,
    minimize: bool | None = None,
    rename: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Tasks:
    """Reads a log with a row for each trial or reading. Print the result to see what it found.

    Anything that was left out or assumed is listed in one `DKNWarning`.

    Args:
        source: A DataFrame; a CSV, TSV, Excel or Parquet file; a folder; or a list of those.
        outcome: The column with the result of each trial, or a list of them. Case and spaces do
            not matter.
        task: The column that says which system a row is from. Without it, each file or sheet is
            one task.
        context: The columns that hold each system's context, such as its payload.
        conditions: The columns that the world set anew for each trial, such as the weather.
        progression: The column that says how far a trial had got, such as the epoch, if the log has
            a row for each reading. A task's rows with equal settings then make one learning curve.
        parameters: The columns that were tuned. The default is every column that does not look
            like a time, a counter, a note or another outcome.
        space: The parameters with their kinds and bounds, in place of those inferred.
        minimize: Whether a smaller first outcome is better. It may be left to `meta_train`.
        rename: New names for columns, by their old ones, as `{"lr": "rate"}`. The other arguments
            take the new names.
        sheet: The sheet to read from a workbook. The default is each that holds such a table.
        encoding: A text file's encoding, if the guess is wrong.
        decimal: `"."` or `","`, for a file in which `1,234` could mean either.

    Returns:
        A list of `SourceTask`s for `meta_train`. Parameters keep the order of the file, or of
        `space` if it is given.

    Examples:
        >>> from botorch_dkn.systems import example_history
        >>> log = example_history().dropna(subset="cost")
        >>> tasks = read_tasks(log, task="rig", outcome="cost", parameters=["kp", "ki", "kd"])
        >>> len(tasks), tasks.space.names
        (12, ['kp', 'ki', 'kd'])
    """
    if space is not None and parameters is not None:
        raise ValueError("Give space= or parameters=, not both.")
    wanted = outcome_names(outcome)
    renaming = Renaming.of(rename)
    wanted = [name if name in renaming.values() else renaming.new(name) for name in wanted]
    sought = [wanted[0]] if task is None else [wanted[0], task]
    opener = Opener([*sought, *(n for n in renaming if renaming[n] in sought)], encoding, sheet)
    tables, notes = opener.open(source), opener.notes
    if renaming:
        renaming.check_used(used_names(tables, renaming))
        tables = [renamed(table, renaming) for table in tables]
    for table in tables:
        require(wanted[0], table.cells, table.label)
    if not any(len(table.cells) for table in tables):
        raise ValueError(f"{tables[0].label} has a header and no rows. Add a row for each trial.")
    own = None if space is None else Space(space)
    choices = kinds.choices_of(own) if own else None
    records = Records.of(tables, task, decimal, notes, choices, progression)
    named = {
        "outcome": wanted,
        "task": task,
        "context": context,
        "condition": conditions,
        "progression": progression,
    }
    by_world = _roles(records, named)["condition"]
    listed = own.names if own else [parameters] if isinstance(parameters, str) else parameters
    named["parameter"] = [n for n in listed or () if records.column(n).name not in by_world]
    given = _roles(records, named)
    records, state, states = records.states([n for names in given.values() for n in names])
    stage = next(iter(given["progression"]), None)
    records, states = _with_results(records, states, stage)
    results = [records.columns[name].as_outcome() for name in given["outcome"]]
    for column in results:
        if not np.isfinite(column.numbers.values).any():
            raise ValueError(
                f"Column {column.name!r} of {records.where} holds no numbers. Name the column with "
                "the results; if they are formulas, open and save the workbook once."
            )
    Y, failed = records.outcomes(results, states)
    ids, names = pd.factorize(records.tasks)
    remedy = f"Check that {option('task')} names the right column."
    check_limit(len(names), MAX_TASKS, "tasks", remedy)

    chosen, left_out = given["parameter"], dict[str, str]()
    if own is None:
        records = _as_exported(records, chosen, ids, ~failed)
    if own is None and parameters is None:
        taken = {state, *(name for group in given.values() for name in group)}
        chosen, left_out = _choose(records, results[0].name, taken, ids, stage)
    if inferred := own is None:
        settings = [c for name, c in records.columns.items() if name in (*chosen, *by_world)]
        notes += [note for column in settings for note in kinds.slips(column)]
        notes += [note for c in settings if c.name in chosen for note in kinds.short_list(c)]
    else:
        settings = [kinds.declared(records.column(p.name), p) for p in own or ()]
        settings += [records.columns[n] for n in by_world if n not in (c.name for c in settings)]
    own = Space([*(own or ()), *map(kinds.infer, settings[len(own or ()) :])])
    roles_of = zip(settings, own.names, strict=True)
    by_world = [name for column, name in roles_of if column.name in by_world]

    def place(row: int) -> str:
        return f"{records.place(row)}, task {records.tasks[row]!r}"

    pairs = list(zip(settings, own, strict=True))
    X = np.column_stack([kinds.values_of(column, p, place) for column, p in pairs])
    notes += [note for c, p in pairs if not isinstance(p, Categorical) for note in c.guesses()]
    own = blanks.with_parents(X, own, ids, by_world, notes) if inferred else own
    usable, idle = blanks.fill_blanks(X, own, settings, ids, by_world, notes)
    if not usable.all():
        gaps = zip(settings, X[~usable].T, strict=True)
        blamed = listing(column.name for column, x in gaps if np.isnan(x).any())
        notes.append(
            f"Rows with no usable value of {blamed} are left out: {records.named(~usable)}."
        )
    if not usable.any():
        raise ValueError(
            f"No row of {records.where} has all its settings. {notes[-1]} Fill them in."
        )

    stated = {name: records.columns[name] for name in given["context"]}
    contexts = records.contexts(stated, ids)
    numeric = {c.name: c for c in results} | stated | {p.name: c for c, p in pairs}
    units = {
        name: column.unit for name, column in numeric.items() if column.is_numeric and column.unit
    }
    conventions = Conventions(next(iter(given["task"]), None), units, idle, stage)
    about: dict[str, Any] = {"space": own, "outcome": given["outcome"], "minimize": minimize}
    about["conditions"] = by_world
    tasks, short, at = [], list[str](), None if stage is None else progression_of(records, stage)
    for i, rows in pd.Series(np.flatnonzero(usable)).groupby(ids[usable]):
        about |= {"context": contexts[i], "failed": failed[rows]}
        if at is not None:
            stopped, said = stopped_rows(X[rows], Y[rows], at[rows], states[rows])
            short += said.tolist()
            about |= {"progression": at[rows], "stopped": stopped}
        tasks.append(SourceTask(X[rows], Y[rows], None, names[i], **about))
        tasks[-1].conventions = conventions
    notes += remarks_on_short(short, sum(map(len, tasks)))
    if stage is None:
        notes += remarks_on_unnamed(records, [column.name for column in settings])
    warn("Reading the history took some judgement:", notes)
    return Tasks(tasks, own, left_out)


def _with_results(
    records: Records, states: np.ndarray, progression: str | None
) -> tuple[Records, np.ndarray]:
    """The rows that can be used, and their states. An unfinished trial needs a progression."""
    unusable = {exports.CANCELLED: "Some trials were cancelled"}
    if progression is None:
        unusable = {
            exports.RUNNING: "Some trials are still running",
            exports.STOPPED: "Some trials were pruned or stopped early",
        } | unusable
    for state, why in unusable.items():
        if (marked := states == state).any():
            records, states = records.without(marked, why), states[~marked]
            if state == exports.STOPPED:
                records.notes[-1] += f" To learn from them, give {option('progression')}."
    return records, states


def _as_exported(records: Records, named: list[str], ids: np.ndarray, ran: np.ndarray) -> Records:
    """Notes an export's prefix. Optuna writes a choice of None as a blank, which is read back."""
    marked = exports.marked_parameters(records.columns)
    if not any(name.startswith("params_") for name in marked):
        return records
    records.notes.append(
        "The names keep the export's prefix 'params_'. DKNSampler allows for it, but remove it "
        "before enqueue_trial, which ignores unknown names."
    )
    settings, read = {name: records.columns[name] for name in marked}, []
    # A parent's None may account for a child's blanks, and a parent is more often text.
    for name, column in sorted(settings.items(), key=lambda pair: pair[1].is_numeric):
        if name in (named or marked) and None in compress(column.labels, ran):
            settings[name] = blanks.with_none(column, list(settings.values()), ids)
            read += [name] * (settings[name] is not column)
    if read:
        records.notes.append(f"A blank in {listing(read)} was read as the choice None.")
    return replace(records, columns=records.columns | settings)


def _roles(records: Records, named: dict[str, Any]) -> dict[str, list[str]]:
    """The columns that the caller named for each role. None may have two."""
    found: dict[str, list[str]] = {}
    for role, names in named.items():
        names = as_list(names)
        found[role] = [records.column(name).name for name in names]
        for other in found:
            if other != role and (both := [name for name in found[role] if name in found[other]]):
                raise ValueError(
                    f"{both[0]!r} is named both as {other} and as {role}. Leave it out of one."
                )
    check_limit(
        len(found["context"]), MAX_CONTEXT, "context variables", "Keep those that may matter."
    )
    return found


def _choose(
    records: Records, result: str, taken: set[str | None], ids: np.ndarray, progression: str | None
) -> tuple[list[str], dict[str, str]]:
    names, ruled_out = [name for name in records.columns if name not in taken], dict[str, str]()
    if progression is not None:  # the rules are for a table that has one row for each trial
        ruled_out = dict.fromkeys(changing(records, progression, names), CHANGING)
        if (numbers := numbering(records, [*filter(None, taken)], repeats=True)) is not None:
            ruled_out[numbers.name] = "a run number"
        names = [name for name in names if name not in ruled_out]
        rows = last_rows(records, progression, names)
        records, ids = records.rows(rows), ids[rows]
    free, order = {name: records.columns[name] for name in names}, list(records.columns)
    chosen, left_out, doubtful = roles.choose(
        free, records.columns[result].as_outcome(), order, ids
    )
    left_out |= ruled_out
    check_limit(len(chosen), MAX_PARAMETERS, "parameters", "Name those that you tune.")
    by_reason = {why: [n for n in left_out if left_out[n] == why] for why in left_out.values()}
    reasons = "; ".join(f"{listing(names, 30)} ({why})" for why, names in by_reason.items())
    if not chosen:
        raise ValueError(
            f"No column looks like a tuned parameter. Left out: {reasons or 'none'}. Name the "
            "parameters yourself."
        )
    if left_out:
        records.notes.append(f"Took {listing(chosen, 30)} as the parameters. Left out {reasons}.")
    if doubtful:
        records.notes.append(
            f"Took {listing(doubtful)} for tuned settings, but they may be results. If they are, "
            f"name the parameters with {option('parameters')}."
        )
    return chosen, left_out
