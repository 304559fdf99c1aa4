"""Joins tables into columns that are read both as text and as numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from botorch_dkn import capacity
from botorch_dkn.space.parameters import Value
from botorch_dkn.tables import header
from botorch_dkn.tables.files import SMALLER, Table
from botorch_dkn.tables.numbers import Numbers, decimal_mark, read_numbers

_BOOLEANS = {
    "true": True,
    "false": False,
    "wahr": True,
    "falsch": False,
    "vrai": True,
    "faux": False,
}


@dataclass(frozen=True)
class Column:
    """One column over all tables."""

    name: str
    cells: np.ndarray
    numbers: Numbers

    def rows(self, keep: np.ndarray) -> "Column":
        """Only some of the rows."""
        return Column(self.name, self.cells[keep], Numbers(*(a[keep] for a in self.numbers)))

    @cached_property
    def text(self) -> pd.Series:
        """The cells as text. Spellings that differ only in form become the commonest one."""
        text = pd.Series([header.tidy(cell) for cell in self.cells], dtype=object)
        counts, usual = text.value_counts(), dict[str, str]()
        for spelling in counts.index:
            usual.setdefault(header.fold(spelling), spelling)
        # Two short spellings that are both common are two things, as "Co" and "CO" are.
        same = {s: usual[header.fold(s)] for s in counts.index}
        own = {s for s in same if len(s) <= 2 and 4 * counts[s] > counts[same[s]]}
        return text.map(lambda s: s if s in own else same[s]).astype(object)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether any text among the numbers is rare enough to be a slip."""
        numbers, others = (~np.isnan(self.numbers.values)).sum(), self.numbers.unreadable.sum()
        if not others or not numbers:
            return bool(numbers)
        distinct = len(np.unique(self.numbers.values))
        return bool(others < numbers and (others <= max(1, 0.05 * numbers) or distinct > 12))

    @cached_property
    def labels(self) -> list[Value | None]:
        """The cells as categories, None where blank. Every format spells a value the same way."""
        if {text.casefold() for text in self.text.unique()} <= {"", *_BOOLEANS}:
            return [_BOOLEANS.get(text.casefold()) for text in self.text]
        return [text or None for text in self.text]


def join(tables: list[Table], decimal: str | None) -> dict[str, Column]:
    """Every column in order of first appearance, blank in the tables that lack it."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}. Give '.' or ','.")
    parts: dict[str, dict[int, tuple[np.ndarray, ...]]] = {}
    rows = sum(len(table.cells) for table in tables)
    for i, (label, _, cells) in enumerate(tables):
        usual = decimal_mark(cells.head(200).to_numpy(object).ravel())
        earlier = [name for name in parts if name not in cells]
        by_key = {header.key(name): name for name in earlier}
        for name, column in cells.items():
            same = name if name in parts else by_key.pop(header.key(name), name)
            numbers = read_numbers(column, decimal, usual, label)
            parts.setdefault(same, {})[i] = column.to_numpy(object), *numbers
        capacity.check_limit(rows * len(parts), capacity.MAX_CELLS, "cells", SMALLER)
    sizes, columns = [len(table.cells) for table in tables], {}
    for name, found in parts.items():
        pieces = [found.get(i) or _blank(size) for i, size in enumerate(sizes)]
        cells, values, missing = map(np.concatenate, zip(*pieces, strict=True))
        columns[name] = Column(name, cells, Numbers(values, missing))
    return columns


def _blank(size: int) -> tuple[np.ndarray, ...]:
    return np.full(size, "", dtype=object), np.full(size, np.nan), np.ones(size, dtype=bool)
