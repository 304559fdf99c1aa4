"""The rows of some tables that are trials. Histories and a new system's trials are read by this."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from botorch_dkn._util import count, listing
from botorch_dkn.history.context import Context
from botorch_dkn.tables import exports
from botorch_dkn.tables.columns import Column, join
from botorch_dkn.tables.files import Table
from botorch_dkn.tables.header import find, key, require
from botorch_dkn.wording import option
from botorch_dkn.written.numbers import BLANK

_SUMMARY = re.compile(
    r"(.* )?(grand |sub-?)?totals?|(sum|summe|gesamt|average|avg|mean|median|mittelwert|moyenne|min"
    r"|max|minimum|maximum|best|std|st\.? ?dev|count|overall|summary)( of .*| \(.*\))?[.:]?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Records:
    """Columns of equal length.

    Attributes:
        tasks: The name of each row's task.
        places: `n x 2`: each row's table, and its number in that file.
        labels: What messages call the tables.
        notes: What was assumed so far. Readers add to it.
    """

    columns: dict[str, Column]
    tasks: np.ndarray
    places: np.ndarray
    labels: list[str]
    notes: list[str]

    @classmethod
    def of(
        cls,
        tables: list[Table],
        task: str | None,
        decimal: str | None,
        notes: list[str],
        choices: Collection[str] | None = None,
        progression: str | None = None,
    ) -> "Records":
        """Joins the tables, and drops their rows of units, totals, footnotes and progress reports.

        `choices` are all the categories that a trial may hold, if they are known.
        If the table has the column `progression`, a trial's earlier readings are kept too.
        """
        columns, labels = join(tables, decimal, notes), [table.label for table in tables]
        places = np.array([(i, row) for i, t in enumerate(tables) for row in t.cells.index], int)
        where = labels[0] if len(tables) == 1 else "The set of tables"
        names = _task_names(
            tables, None if task is None else columns[require(task, columns, where)]
        )
        records = cls(columns, names, places.reshape(-1, 2), labels, notes)
        records = records.without(~records._is_trial(choices), "Some rows belong to no task")
        if progression is not None and find(progression, records.columns):
            return records
        records = records.without(
            records._superseded(), "Some rows are not the last report of their trial"
        )
        return records.without(records._early(), "Some rows are from an early round of halving")

    @property
    def where(self) -> str:
        """What messages call all the tables."""
        return self.labels[0] if len(self.labels) == 1 else "The set of tables"

    def column(self, name: str) -> Column:
        """The column of that name, or an error that lists them."""
        return self.columns[require(name, self.columns, self.where)]

    def place(self, row: int) -> str:
        """One row, as its file numbers it."""
        return f"row {self.places[row, 1]} of {self.labels[self.places[row, 0]]}"

    def named(self, marked: np.ndarray) -> str:
        """The first few marked rows, likewise."""
        rows, one = np.flatnonzero(marked), len(self.labels) == 1
        shown = ", ".join(f"row {self.places[i, 1]}" if one else self.place(i) for i in rows[:3])
        return shown + (f" and {len(rows) - 3:,} more" if len(rows) > 3 else "")

    def without(self, marked: np.ndarray, why: str | None = None) -> "Records":
        """The other rows, with a note if there is a reason to give."""
        if not marked.any():
            return self
        if why is not None:
            self.notes.append(f"{why}, so they are left out: {self.named(marked)}.")
        return self.rows(~marked)

    def rows(self, keep: np.ndarray) -> "Records":
        """Some of the rows, by a mark or by their places."""
        columns = {name: column.rows(keep) for name, column in self.columns.items()}
        return replace(self, columns=columns, tasks=self.tasks[keep], places=self.places[keep])

    def states(self, used: Collection[str]) -> tuple["Records", str | None, np.ndarray]:
        """The rows whose state is no unfamiliar word, the column of states if any, and those."""
        for name, column in self.columns.items():
            textual = name not in used and not column.is_numeric
            if textual and (found := exports.states(name, column.text, self.notes)) is not None:
                strange = found == exports.UNKNOWN
                words = listing(column.text[strange].unique())
                why = (
                    f"In some rows, {name!r} is {words}. These are not known to be completed, "
                    "running, stopped, failed or cancelled"
                )
                return self.without(strange, why), name, found[~strange]
        return self, None, np.full(len(self.tasks), "", dtype=object)

    def outcomes(
        self, columns: Sequence[Column], states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`n x m` values, and a mark on the trials that failed, by their state or by a word."""
        Y = np.column_stack([column.numbers.values for column in columns])
        failed, first = states == exports.FAILED, columns[0]
        for column in columns:
            self.notes.extend(column.guesses())
            if (foreign := column.numbers.unreadable & ~column.written.unreadable).any():
                row = int(foreign.argmax())
                raise ValueError(
                    f"In {self.place(row)}, {column.name!r} is {column.text[row]!r:.40}, but its "
                    f"other values are in {column.unit!r}. Write them all in one unit."
                )
            worded = column.numbers.unreadable & ~column.is_none & (states != exports.CANCELLED)
            worded = worded & ~failed
            if column is first:
                failed = failed | worded
                # A word such as 'failed' leaves no doubt, and needs no note.
                worded[worded] = [
                    exports.state_of(t) != exports.FAILED for t in column.text[worded]
                ]
            if worded.any():
                taken = "a failed trial" if column is first else "blank"
                self.notes.append(
                    f"{column.name!r} has text in place of a number, which is read as {taken}: "
                    f"{listing(column.text[worded].unique(), 3)} in {self.named(worded)}."
                )
        if (overruled := (states == exports.FAILED) & np.isfinite(Y[:, 0])).any():
            self.notes.append(
                "The outcome of a row that is marked as failed is not used: "
                f"{self.named(overruled)}."
            )
        Y[states == exports.FAILED] = np.nan
        return Y, failed

    def unanswered(self, column: Column) -> np.ndarray:
        """Marks the cells that are blank, in any spelling."""
        return np.array([bool(BLANK.fullmatch(text)) for text in column.text], dtype=bool)

    def contexts(
        self, columns: dict[str, Column], ids: np.ndarray, latest: bool = False
    ) -> dict[int, Context]:
        """The context of each task that `ids` numbers.

        One that varies is noted, and takes its typical value or its `latest`.
        """
        found: dict[int, Context] = {i: {} for i in np.unique(ids).tolist()}
        for name, column in columns.items():
            self.notes.extend(column.guesses() if column.is_numeric else ())
            values = pd.Series(
                column.numbers.values if column.is_numeric else column.labels
            ).dropna()
            groups = values.groupby(ids[values.index])
            usual = groups.median() if column.is_numeric else groups.agg(lambda v: v.mode()[0])
            for i, value in (groups.last() if latest else usual).items():
                found[i][name] = value
            if len(varying := groups.nunique().loc[lambda n: n > 1]):
                example = self.tasks[ids == varying.index[0]][0]
                self.notes.append(
                    f"The context column {column.name!r} varies within "
                    f"{count(len(varying), 'task')}, such as {example!r:.60}. Took its "
                    f"{'latest' if latest else 'typical'} value; if it is tuned, make it a "
                    f"parameter, and if the world sets it, name it in {option('conditions')}."
                )
        return found

    def _superseded(self) -> np.ndarray:
        """Marks all but the last row of each trial, since Syne Tune logs every progress report."""
        if not (exports.is_syne_tune(self.columns) and "trial_id" in self.columns):
            return np.zeros(len(self.tasks), dtype=bool)
        names = ["trial_id", *exports.marked_parameters(self.columns)]
        trials = pd.DataFrame({name: self.columns[name].text for name in names})
        return trials.assign(task=self.tasks).duplicated(keep="last").to_numpy()

    def _early(self) -> np.ndarray:
        """Marks the rows of a halving search that had less than its last round's budget."""
        if not {"iter", "n_resources"} <= self.columns.keys():
            return np.zeros(len(self.tasks), dtype=bool)
        budget = pd.Series(self.columns["n_resources"].numbers.values)
        return (budget < budget.groupby(self.tasks).transform("max")).to_numpy()

    def _is_trial(self, choices: Collection[str] | None) -> np.ndarray:
        numeric = [column.numbers.values for column in self.columns.values() if column.is_numeric]
        keep = np.ones(len(self.tasks), dtype=bool)
        if len(numeric) > 1:
            keep &= ~np.isnan(numeric).all(0)
        lone = {name for name, rows in Counter(self.tasks).items() if rows == 1}
        labelled = {"", *(name for name in lone if _SUMMARY.fullmatch(name))}
        keep &= ~pd.Series(self.tasks).isin(labelled).to_numpy() | (len(lone) == len(keep) == 1)
        blocks = pd.factorize(self.tasks)[0] * len(self.labels) + self.places[:, 0]
        for column in self.columns.values():
            keep &= ~_summaries(column, blocks, choices)
        return keep


def _summaries(column: Column, blocks: np.ndarray, choices: Collection[str] | None) -> np.ndarray:
    """Marks cells such as 'Total' that label a row, and are not a choice as `mean` may be."""
    marked = column.written.unreadable.copy()
    if not marked.any():
        return marked
    words = {text for text in column.text[marked].unique() if _SUMMARY.fullmatch(text[:80])}
    words -= {text for text in words if key(text) in map(key, choices or ())}
    marked &= column.text.isin(words).to_numpy()
    if not marked.any() or pd.DataFrame({"b": blocks, "t": column.text})[marked].duplicated().any():
        return marked & False
    # Among labels that repeat, such a word is one more of them, unless it always comes last.
    others = pd.DataFrame({"b": blocks, "t": column.text})[~marked & (column.text != "").to_numpy()]
    last = pd.Series(marked[::-1]).groupby(blocks[::-1]).cummin().to_numpy()[::-1]
    counter = not others.duplicated().any() and (len(others) > 3 * len(set(blocks)) or others.empty)
    no_choice = choices is not None or (marked == column.written.unreadable).all()
    trailing = last[marked].all() and (no_choice or len(others) > 2 * marked.sum())
    return marked & (counter or trailing)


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
