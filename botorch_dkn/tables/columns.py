"""Joins tables into columns that are read both as text and as numbers."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from botorch_dkn import capacity
from botorch_dkn._util import cached_property
from botorch_dkn.history.parents import MOST_LEVELS
from botorch_dkn.space.values import Value
from botorch_dkn.tables import header
from botorch_dkn.tables.files import SMALLER, Table
from botorch_dkn.written.numbers import BLANK, Numbers, decimal_marks, read_numbers
from botorch_dkn.written.text import tidy
from botorch_dkn.written.units import convertible, in_one_unit, split_header

_SMILES = re.compile(r"(Cl|Br|[BCNOPSFIbcnops]|\[[^\]]{1,20}\]|[\d()=#@/\\.%-])+")
_FORMULA = re.compile(r"[a-z]?([A-Z][a-z]?|[\d()\[\].-])+")
_WORD, _WORDLIKE = r"[A-Za-z]+", re.compile(r"[A-Z]+|[A-Z]?[a-z]+")
_BOOLEANS = {
    "true": True,
    "false": False,
    "wahr": True,
    "falsch": False,
    "vrai": True,
    "faux": False,
}
# In an outcome, which cannot be a category, more words say the same.
_TRUTHS = _BOOLEANS | dict.fromkeys(
    ["t", "y", "yes", "ja", "oui", "si", "sí", "verdadero", "vero", "waar"], True
)
_TRUTHS |= dict.fromkeys(["f", "n", "no", "nein", "non", "falso", "onwaar"], False)


@dataclass(frozen=True)
class Column:
    """One column over all tables.

    Attributes:
        written: Its numbers as they stand in the cells.
        headed: The unit in each cell's header.
        wanted: The unit to read it in, if a history has settled that.
        usual: Its range in that history.
    """

    name: str
    cells: np.ndarray
    written: Numbers
    headed: np.ndarray
    wanted: str = ""
    usual: tuple[float, float] | None = None

    def rows(self, keep: np.ndarray) -> "Column":
        """Only some of the rows."""
        written = Numbers(*(part[keep] for part in self.written))
        return replace(self, cells=self.cells[keep], written=written, headed=self.headed[keep])

    def read_as(self, name: str, unit: str | None, usual: tuple[float, float] | None) -> "Column":
        """As the quantity `name`, whose unit and range are settled."""
        return replace(self, wanted=unit or split_header(name)[1].strip("%"), usual=usual)

    def as_outcome(self) -> "Column":
        """With true and false as 1 and 0, unless other numbers show that it is no such outcome."""
        values, worded = self.written.values.copy(), self.written.unreadable
        if not np.isin([*values[~np.isnan(values)], *(self.usual or ())], (0, 1)).all():
            return self
        values[worded] = [_TRUTHS.get(header.key(cell), np.nan) for cell in self.cells[worded]]
        return replace(self, written=self.written._replace(values=values))

    @cached_property
    def _converted(self) -> tuple[np.ndarray, str, np.ndarray]:
        return in_one_unit(
            self.written.values, self.written.units, self.headed, self.wanted, self.usual
        )

    @cached_property
    def numbers(self) -> Numbers:
        """The numbers in `unit`."""
        return self.written._replace(values=self._converted[0])

    @property
    def unit(self) -> str:
        """The unit of `numbers`, or '' if there is none."""
        return self._converted[1]

    def guesses(self) -> list[str]:
        """A note on the cells whose number took some interpreting, if there are any."""
        rows = np.flatnonzero(
            (self._converted[2] | self.written.annotated) & ~np.isnan(self.numbers.values)
        )
        pairs = {tidy(self.cells[i]): self.numbers.values[i] for i in rows[:100]}
        shown = ", ".join(f"{text!r:.40} as {value:g}" for text, value in list(pairs.items())[:3])
        note = f"In {self.name!r}, read {shown}{' and so on' * (len(pairs) > 3)}."
        return [f"{note} If that is wrong, write plain numbers in one unit."] * bool(pairs)

    @cached_property
    def is_none(self) -> np.ndarray:
        """Marks the cells that say None, which as a setting is a choice of its own."""
        marked = self.numbers.unreadable.copy()
        marked[marked] = [header.key(cell) == "none" for cell in self.cells[marked]]
        return marked

    @cached_property
    def text(self) -> pd.Series:
        """The cells as text. Spellings that differ only in form become the commonest one."""
        text = pd.Series([tidy(cell) for cell in self.cells], dtype=object)
        counts, usual = text.value_counts(), dict[str, str]()
        for spelling in counts.index:
            usual.setdefault(header.fold(spelling), spelling)
        same = {s: usual[header.fold(s)] for s in counts.index}
        own = {s for s in same if _two_things(s, same[s], 4 * counts[s] > counts[same[s]])}
        return text.map(lambda s: s if s in own else same[s]).astype(object)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether any text among the numbers is rare enough to be a slip."""
        numbers, others = (~np.isnan(self.numbers.values)).sum(), self.numbers.unreadable.sum()
        if not others or not numbers:
            return bool(numbers)
        distinct = len(np.unique(self.numbers.values))
        if self.is_none.any():
            return bool(distinct > MOST_LEVELS)
        return bool(others < numbers and (others <= max(1, 0.05 * numbers) or distinct > 12))

    @cached_property
    def labels(self) -> list[Value | None]:
        """The cells as categories, None where blank. Every format spells a value the same way."""
        spelled: dict[str, Value | None] = {text: text for text in self.text.unique()}
        signs = "+" in spelled  # a two-level design's codes
        spelled |= {t: None for t in spelled if BLANK.fullmatch(t) and not (signs and t == "-")}
        if {text.casefold() for text, label in spelled.items() if label} <= _BOOLEANS.keys():
            spelled = {text: _BOOLEANS.get(text.casefold()) for text in spelled}
        first: dict[
            float, Value | None
        ] = {}  # 3 and 3.0 are one choice, but 1.1 and 1.10 may be two
        return [
            first.setdefault(number, spelled[text]) if number % 1 == 0 else spelled[text]
            for text, number in zip(self.text, self.numbers.values.tolist(), strict=True)
        ]


def _two_things(spelling: str, usual: str, common: bool) -> bool:
    """Whether two spellings that differ in case alone name two things, and are no slip.

    They do if they are a ring and its aromatic form in SMILES. They also do if both are common, and
    are short, as Co and CO are, or are formulas of which one is no word, as PbS beside PBS.
    """
    pair = spelling, usual
    if spelling.casefold() != usual.casefold():  # they differ in more than case
        return common and len(spelling) <= 2
    if all(_SMILES.fullmatch(text) and re.search(r"(\d).+\1", text) for text in pair):
        return True
    wordlike = all(_WORDLIKE.fullmatch(word) for text in pair for word in re.findall(_WORD, text))
    formulas = all(_FORMULA.fullmatch(text) for text in pair)
    return common and (len(spelling) <= 2 or (formulas and not wordlike))


def join(tables: list[Table], decimal: str | None, notes: list[str]) -> dict[str, Column]:
    """Every column in order of first appearance, blank in the tables that lack it."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}. Give '.' or ','.")
    parts: dict[str, dict[int, tuple[np.ndarray, ...]]] = {}
    rows = sum(len(table.cells) for table in tables)
    marks = [marks_of(table) for table in tables]
    elsewhere = sorted({mark for found in marks for mark in found})
    for i, (label, _, cells, _) in enumerate(tables):
        earlier = [name for name in parts if name not in cells]
        for name, column in cells.items():
            same = name if name in parts else _namesake(name, earlier)
            numbers = read_numbers(column, decimal, marks[i] or elsewhere, label, notes)
            headed = np.full(len(column), split_header(name)[1], dtype=object)
            parts.setdefault(same, {})[i] = column.to_numpy(object), headed, *numbers
        capacity.check_limit(rows * len(parts), capacity.MAX_CELLS, "cells", SMALLER)
    sizes, columns = [len(table.cells) for table in tables], {}
    for name, found in parts.items():
        pieces = [found.get(i) or _blank(size) for i, size in enumerate(sizes)]
        cells, headed, *read = map(np.concatenate, zip(*pieces, strict=True))
        columns[name] = Column(name, cells, Numbers(*read), headed)
    return columns


def marks_of(table: Table) -> list[str]:
    """The decimal marks that a table plainly uses, the commonest first."""
    return decimal_marks(table.cells.head(200).to_numpy(object).ravel())


def _namesake(name: str, earlier: list[str]) -> str:
    """Takes from `earlier` the column that is this one, but for its spelling or its unit."""
    stem, unit = split_header(name)
    for other in earlier:
        other_stem, other_unit = split_header(other)
        alike = convertible(unit, other_unit) if unit and other_unit else False
        alike |= (bool(unit) and other_stem == other) or (bool(other_unit) and stem == name)
        if header.key(other) == header.key(name) or (
            alike and header.key(stem) == header.key(other_stem)
        ):
            earlier.remove(other)
            return other
    return name


def _blank(size: int) -> tuple[np.ndarray, ...]:
    empty = np.full(size, "", dtype=object)
    return empty, empty, *Numbers.plain(np.full(size, np.nan))
