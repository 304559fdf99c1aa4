"""Reads past tasks, and a new system's trials."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from botorch_dkn._util import count, listing, warn
from botorch_dkn.capacity import MAX_PARAMETERS, MAX_TASKS, check_limit
from botorch_dkn.history.task import SourceTask
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, Parameter
from botorch_dkn.tables import kinds, roles
from botorch_dkn.tables.columns import Column, join
from botorch_dkn.tables.files import Opener, Table
from botorch_dkn.tables.header import require

OFTEN_BLANK = 0.15  # from this share of blanks a parameter is conditional, and not just mistyped
SUMMARIES = {"total", "totals", "grand total", "sum", "average", "mean", "subtotal"}


class Tasks(list[SourceTask]):
    """A list of tasks. Printing it says what was read, and `.space` holds the parameters."""

    def __init__(self, tasks: list[SourceTask], space: Space, left_out: dict[str, str]) -> None:
        super().__init__(tasks)
        self.space, self.left_out = space, left_out

    def __repr__(self) -> str:
        if not self:
            return "[]"
        sizes, y = [len(t) for t in self], np.concatenate([t.Y[:, 0].numpy() for t in self])
        finite = y[np.isfinite(y)]
        lengths = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
        lines = [
            f"{count(len(self), 'task')} of {lengths} rows, {len(y):,} in "
            f"all: {listing((task.name for task in self), 4)}",
            f"outcome {self[0].outcome}: {finite.min(initial=np.inf):.4g} to "
            f"{finite.max(initial=-np.inf):.4g}"
            + (f", and {len(y) - len(finite):,} without a number" if len(finite) < len(y) else ""),
            f"{count(len(self.space), 'parameter')}:",
            *(f"  {p}" for p in self.space),
        ]
        lines += ["left out:"] * bool(self.left_out)
        return "\n".join(lines + [f"  {name}: {why}" for name, why in self.left_out.items()])


def read_tasks(
    source: Any,
    *,
    outcome: str,
    task: str | None = None,
    parameters: Iterable[str] | None = None,
    space: Iterable[Parameter] | None = None,
    minimize: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Tasks:
    """Reads a log with one row for each trial. Print the result to see what was found.

    Anything that was left out or assumed is listed in one `DKNWarning`.

    Args:
        source: A DataFrame; a CSV, TSV, Excel or Parquet file; a folder; or a list of those.
        outcome: The column with the result of each trial. Case and spaces do not matter.
        task: The column that says which system a row is from. Without it, each file or sheet is
            one task.
        parameters: The columns that were tuned. The default is every column that does not look
            like a time, a counter, a note or another outcome.
        space: The parameters with their kinds and bounds, in place of those inferred.
        minimize: Whether a smaller outcome is better. It may be left to `meta_train`.
        sheet: The sheet to read from a workbook. The default is each that holds such a table.
        encoding: A text file's encoding, if the guess is wrong.
        decimal: `"."` or `","`, for a file in which `1,234` could mean either.

    Returns:
        A list of `SourceTask`s for `meta_train`. Parameters keep the order of the file, or of
        `space` if it is given.
    """
    if space is not None and parameters is not None:
        raise ValueError("Give space= or parameters=, not both.")
    opener = Opener([outcome] if task is None else [outcome, task], encoding, sheet)
    tables, notes = opener.open(source), opener.notes
    for table in tables:
        require(outcome, table.cells, table.label)
    if not any(len(table.cells) for table in tables):
        raise ValueError(f"{tables[0].label} has a header and no rows. Add a row for each trial.")
    columns = join(tables, decimal)
    where = tables[0].label if len(tables) == 1 else "The set of tables"
    outcome = require(outcome, columns, where)
    if task is not None and (task := require(task, columns, where)) == outcome:
        raise ValueError(f"{outcome!r} is both the task and the outcome. Name two columns.")
    names = _task_names(tables, None if task is None else columns.pop(task))
    if not (keep := _is_trial(columns, names)).all():
        notes.append(f"Not a trial of any task, so left out: {_places(tables, ~keep)}.")
    if not np.isfinite(columns[outcome].numbers.values[keep]).any():
        raise ValueError(
            f"Column {outcome!r} of {where} holds no numbers. Name the column with the results; "
            "if they are formulas, open and save the workbook once."
        )
    columns = {name: column.rows(keep) for name, column in columns.items()}
    names, (ids, distinct) = names[keep], pd.factorize(names[keep])
    check_limit(len(distinct), MAX_TASKS, "tasks", "Check that task= names the right column.")

    left_out: dict[str, str] = {}
    if space is not None:
        own = Space(space)
        chosen = [require(name, columns, where) for name in own.names]
    else:
        if parameters is None:
            chosen, left_out = _choose(columns, outcome, ids, notes)
        else:
            given = [parameters] if isinstance(parameters, str) else parameters
            wanted = {require(name, columns, where) for name in given}
            chosen = [name for name in columns if name in wanted]
        own = Space(kinds.infer(columns[name]) for name in chosen)
        notes += [note for name in chosen for note in kinds.slips(columns[name])]
    if outcome in chosen:
        raise ValueError(f"{outcome!r} is both a parameter and the outcome. Leave it out of one.")
    X = np.column_stack(
        [kinds.values_of(columns[n], p, names) for n, p in zip(chosen, own, strict=True)]
    )
    usable = _fill_blanks(X, own, [columns[name] for name in chosen], ids, notes)
    if not usable.all():
        bad = keep.copy()
        bad[keep] = ~usable
        blamed = listing(n for n, x in zip(chosen, X[~usable].T, strict=True) if np.isnan(x).any())
        notes.append(f"No usable value of {blamed}, so left out: {_places(tables, bad)}.")
    if not usable.any():
        raise ValueError(f"No row of {where} has all its settings. {notes[-1]} Fill them in.")
    y = columns[outcome].numbers
    if y.unreadable.any():
        texts = listing(columns[outcome].text[y.unreadable].unique(), 3)
        notes.append(f"Text in place of an outcome, so read as blank: {texts}.")
    about: dict[str, Any] = {"space": own, "outcome": outcome, "minimize": minimize}
    groups = pd.Series(np.flatnonzero(usable)).groupby(ids[usable])
    tasks = [SourceTask(X[rows], y.values[rows], name=distinct[i], **about) for i, rows in groups]
    warn("Reading the history took some judgement:", notes)
    return Tasks(tasks, own, left_out)


def _task_names(tables: list[Table], column: Column | None) -> np.ndarray:
    stems = Counter(table.stem for table in tables)
    fallback = [table.stem if stems[table.stem] == 1 else table.label for table in tables]
    sizes = [len(table.cells) for table in tables]
    if column is None:
        return np.repeat(np.array(fallback, dtype=object), sizes)
    parts = []
    for part, name in zip(
        np.split(column.text.to_numpy(), np.cumsum(sizes)), fallback, strict=False
    ):
        given = part[part != ""]
        if len(given) == len(set(given)) < len(part):  # merged cells name only a block's first row
            part = pd.Series(part).where(part != "").ffill().fillna("" if len(given) else name)
        parts.append(np.asarray(part, dtype=object))
    return np.concatenate(parts)


def _is_trial(columns: dict[str, Column], names: np.ndarray) -> np.ndarray:
    """Rules out rows of units, totals and footnotes."""
    numeric = [column.numbers.values for column in columns.values() if column.is_numeric]
    keep = ~np.isnan(numeric).all(0) if len(numeric) > 1 else np.ones(len(names), dtype=bool)
    lone = {name for name, rows in Counter(names).items() if rows == 1}
    return (
        keep
        & ~pd.Series(names).isin({"", *(n for n in lone if n.casefold() in SUMMARIES)}).to_numpy()
    )


def _choose(
    columns: dict[str, Column], outcome: str, ids: np.ndarray, notes: list[str]
) -> tuple[list[str], dict[str, str]]:
    chosen, left_out, doubtful = roles.choose(columns, outcome, ids)
    check_limit(len(chosen), MAX_PARAMETERS, "parameters", "Name those that you tune.")
    reasons = "; ".join(f"{name!r} ({why})" for name, why in left_out.items())
    if not chosen:
        raise ValueError(
            f"No column looks like a tuned parameter. Left out: {reasons or 'none'}. Name the "
            "parameters yourself."
        )
    if left_out:
        notes.append(f"Took {listing(chosen, 30)} as the parameters. Left out {reasons}.")
    if doubtful:
        notes.append(f"Took {listing(doubtful)} for tuned. If measured, name the parameters.")
    return chosen, left_out


def _fill_blanks(
    X: np.ndarray, space: Space, columns: list[Column], ids: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Fills conditional parameters in place, and marks the rows that are then usable."""
    usable, sizes = np.ones(len(X), dtype=bool), np.bincount(ids)
    for x, p, column in zip(X.T, space, columns, strict=True):
        blank = np.isnan(x)
        lacking = ((np.bincount(ids, blank) == sizes) & (sizes > 1))[ids]  # meta_train reports it
        empty = blank & ~lacking & column.numbers.missing
        if empty.sum() > max(OFTEN_BLANK * (~lacking).sum(), 2) and not blank.all():
            filler = np.sort(x[~blank])[(~blank).sum() // 2]
            x[empty] = filler
            shown = p.choices[int(filler)] if isinstance(p, Categorical) else float(filler)
            notes.append(f"{p.name!r} is blank in {count(empty.sum(), 'row')}: set to {shown!r}.")
        usable &= ~np.isnan(x) | lacking
    return usable


def _places(tables: list[Table], marked: np.ndarray) -> str:
    rows = [(table.label, row) for table in tables for row in table.cells.index]
    first = [rows[i] for i in np.flatnonzero(marked)[:3]]
    shown = ", ".join(f"row {row}" + f" of {label}" * (len(tables) > 1) for label, row in first)
    return shown + (f" and {marked.sum() - 3:,} more" if marked.sum() > 3 else "")


def read_trials(
    source: Any, space: Space, outcome: str, encoding: str | None, decimal: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One system's settings, their outcomes, and a mark on those whose outcome is still blank."""
    opener = Opener([outcome, *space.names], encoding)
    tables = opener.open(source)
    columns, where = join(tables, decimal), tables[0].label
    result = columns[require(outcome, columns, where)]
    labels = np.full(len(result.cells), where, dtype=object)
    X = np.column_stack(
        [kinds.values_of(columns[require(p.name, columns, where)], p, labels) for p in space]
    )
    if (bad := np.isnan(X).any(1) & ~np.isnan(X).all(1)).any():
        name = space.names[np.isnan(X[bad][0]).argmax()]
        raise ValueError(f"{where} has no usable {name!r} in {_places(tables, bad)}. Fill it in.")
    warn("Reading the trials took some judgement:", opener.notes)
    keep = ~np.isnan(X).all(1)
    return X[keep], result.numbers.values[keep], (result.text == "").to_numpy(bool)[keep]
