"""Infers a parameter from a column, and reads a column as a given parameter."""

import difflib
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from botorch_dkn._util import listing
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real
from botorch_dkn.space.values import as_cell
from botorch_dkn.tables.columns import Column
from botorch_dkn.tables.header import key
from botorch_dkn.wording import add_the_category, space_option, worded
from botorch_dkn.written.numbers import read_numbers
from botorch_dkn.written.text import tidy

LOG_RATIO = 20  # between the largest and the smallest value, below which a log scale changes little
SHORT_LIST = 8  # values


def infer(column: Column) -> Parameter:
    """The kind, bounds and scale that the values suggest."""
    if not column.is_numeric:
        return Categorical(
            column.name, sorted({c for c in column.labels if c is not None}, key=str)
        )
    values = np.unique(column.numbers.values[np.isfinite(column.numbers.values)])
    if len(values) < 2:
        raise ValueError(
            f"Column {column.name!r} never varies, so its range is unknown. Leave it out, or "
            f"give its bounds in {space_option()}."
        )
    kind = Integer if (values % 1 == 0).all() and abs(values).max() < 2**53 else Real
    if _spans_decades_from_zero(values):
        return kind(column.name, 0, values[-1], True, offset=values[1])
    return kind(column.name, values[0], values[-1], _suits_log(values))


def _spans_decades_from_zero(ordered: np.ndarray) -> bool:
    if len(ordered) <= 3 or ordered[0] != 0 or not _suits_log(ordered[1:]):
        return False
    return bool(ordered[-1] >= 100 * ordered[1] and np.median(ordered) < 0.15 * ordered[-1])


def _suits_log(ordered: np.ndarray) -> bool:
    wide = ordered[0] > 0 and ordered[-1] >= LOG_RATIO * ordered[0]
    return bool(wide and _unevenness(np.log(ordered)) < _unevenness(ordered))


def slips(column: Column) -> list[str]:
    """Notes on rare categories that are much like a common one."""
    counts = Counter([] if column.is_numeric else column.text)
    common = [text for text, times in counts.items() if times >= 5]
    return [
        f"{column.name!r} has {text!r} once. Kept as a category; correct it if it means {like!r}."
        for text, times in counts.items()
        for like in (difflib.get_close_matches(text, common, 1, 0.75) if times == 1 else [])
    ][:3]


def short_list(column: Column) -> list[str]:
    """A note on a few numbers that are used again and again, and that a range would fill in."""
    numbers = column.numbers.values[np.isfinite(column.numbers.values)]
    values = np.unique(numbers)
    short = column.is_numeric and 2 < len(values) <= min(SHORT_LIST, len(numbers) / 4)
    if not short or np.allclose(np.diff(values), values[1] - values[0]):
        return []
    spelled = ",".join(f"{value:g}" for value in values)
    listed = worded(f"values=[{spelled}]", f"--bounds NAME={spelled}")
    return [
        f"{column.name!r} has only the values {spelled}, and is read as a range. If nothing "
        f"between them can be set, list them with {listed}."
    ]


def _unevenness(ordered: np.ndarray) -> float:
    spread = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return float(abs(spread - np.linspace(0, 1, len(ordered))).mean())


def declared(column: Column, p: Parameter) -> Column:
    """The column in its parameter's unit, if that has one."""
    if isinstance(p, Categorical) or not p.unit:
        return column
    return column.read_as(p.name, p.unit, (p.lower, p.upper))


def values_of(column: Column, p: Parameter, place: Callable[[int], str]) -> np.ndarray:
    """The column as `p`'s numbers or indices, NaN where there is none. `place` names a row."""
    numbers = column.numbers.values
    if not isinstance(p, Categorical):
        if column.written.unreadable.any() and np.isnan(numbers).all() and not column.usual:
            raise ValueError(
                f"Column {column.name!r} holds text, such as {column.text.max()!r:.40}, but is "
                "declared numeric. Declare it as Categorical."
            )
        if p.log and (numbers <= p.floor).any():
            row = int((numbers <= p.floor).argmax())
            raise ValueError(
                f"In {place(row)}, parameter {p.name!r} is {numbers[row]:g}. Its log scale needs "
                "positive values: correct it, or drop the row."
            )
        return np.where(np.isfinite(numbers), numbers, np.nan)
    choices = list(map(as_cell, p.choices))
    index: dict[object, int] = {key(choice): i for i, choice in enumerate(choices)}
    index |= {f"'{choice}": i for i, choice in enumerate(choices)}  # as `suggest` guards them
    index |= {tidy(choice): i for i, choice in enumerate(choices)}
    index |= {choice: i for i, choice in enumerate(choices)}
    spelled = read_numbers(pd.Series(choices, dtype=object), ".", (), "", [])
    for i in np.flatnonzero(spelled.units == column.unit):
        index.setdefault(spelled.values[i], int(i))
    codes = np.full(len(numbers), np.nan)
    exact = {str(choice): i for i, choice in enumerate(choices)}
    exact |= {choice: i for i, choice in enumerate(p.choices) if isinstance(choice, str)}
    for row, (text, label, number) in enumerate(
        zip(column.text, column.labels, numbers, strict=True)
    ):
        if (written := tidy(column.cells[row])) in exact:  # two choices may differ in case alone
            codes[row] = exact[written]
        elif label is None:
            codes[row] = index.get(text, np.nan) if text else np.nan
        else:
            codes[row] = (
                index[label] if label in index else index.get(number, index.get(key(label), -1))
            )
        if codes[row] < 0 and (found := p.index(label)) is not None:
            codes[row] = found
        if codes[row] < 0:
            raise ValueError(
                f"In {place(row)}, parameter {p.name!r} has the unknown category "
                f"{label!r:.60}. Use one of {listing(p.choices)}, or {add_the_category()}."
            )
    return codes


def choices_of(parameters: Iterable[Parameter]) -> list[str]:
    """The categories of all parameters, as text."""
    return [str(choice) for p in parameters if isinstance(p, Categorical) for choice in p.choices]
