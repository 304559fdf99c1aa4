"""Infers a parameter from a column, and reads a column as a given parameter."""

import difflib
from collections import Counter

import numpy as np

from botorch_dkn._util import listing
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real
from botorch_dkn.tables.columns import Column
from botorch_dkn.tables.header import key, tidy

LOG_RATIO = 20  # between the largest and the smallest value, below which a log scale changes little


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
            "give its bounds in space=."
        )
    wide = values[0] > 0 and values[-1] >= LOG_RATIO * values[0]
    log = bool(wide and _unevenness(np.log(values)) < _unevenness(values))
    kind = Integer if (values % 1 == 0).all() and abs(values).max() < 2**53 else Real
    return kind(column.name, values[0], values[-1], log)


def slips(column: Column) -> list[str]:
    """Notes on categories that occur once and are spelled much like a common one."""
    counts = Counter([] if column.is_numeric else column.text)
    common = [text for text, times in counts.items() if times >= 5]
    return [
        f"{column.name!r} has {text!r} once. Kept as a category; correct it if it means {like!r}."
        for text, times in counts.items()
        for like in (difflib.get_close_matches(text, common, 1, 0.75) if times == 1 else [])
    ][:3]


def _unevenness(ordered: np.ndarray) -> float:
    spread = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return float(abs(spread - np.linspace(0, 1, len(ordered))).mean())


def values_of(column: Column, p: Parameter, tasks: np.ndarray) -> np.ndarray:
    """The column as `p`'s numbers or indices, NaN where there is none. `tasks` names each row's."""
    numbers = column.numbers.values
    if not isinstance(p, Categorical):
        if column.numbers.unreadable.any() and np.isnan(numbers).all():
            raise ValueError(
                f"Column {column.name!r} holds text, such as {column.text.max()!r:.40}, but is "
                "declared numeric. Declare it as Categorical."
            )
        return np.where(np.isfinite(numbers), numbers, np.nan)
    index: dict[object, int] = {key(choice): i for i, choice in enumerate(p.choices)}
    index |= {f"'{choice}": i for i, choice in enumerate(p.choices)}  # as `suggest` guards them
    index |= {tidy(choice): i for i, choice in enumerate(p.choices)}
    index |= {choice: i for i, choice in enumerate(p.choices)}
    codes = np.full(len(numbers), np.nan)
    for row, (label, number) in enumerate(zip(column.labels, numbers, strict=True)):
        if label is not None:
            codes[row] = (
                index[label] if label in index else index.get(number, index.get(key(label), -1))
            )
        if codes[row] < 0:
            raise ValueError(
                f"In {str(tasks[row])!r}, parameter {p.name!r} has the unknown category "
                f"{label!r:.60}. Use one of {listing(p.choices)}, or add it to the space."
            )
    return codes
