"""A user's value in its plain form, and when two values are the same choice."""

import contextlib
import datetime
import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

Value = str | int | float | bool | tuple | None
"""The value of a parameter, as people write it."""

NONE = "None"  # what tables, exports and the command line call the choice None


def as_value(given: Any) -> Value:
    """NumPy's and torch's values as Python's, a list as a tuple, and a date or object as text."""
    if given is pd.NA or given is pd.NaT:
        return None
    if isinstance(given, np.datetime64):
        return as_value(pd.Timestamp(given))
    if isinstance(given, np.generic | np.ndarray | Tensor):
        return as_value(given.tolist())
    if isinstance(given, list | tuple):
        return tuple(map(as_value, given))
    if isinstance(given, Decimal | Fraction):
        return float(given)
    if isinstance(given, datetime.datetime):
        return str(given).removesuffix(" 00:00:00")
    return given if isinstance(given, Value) else str(given)


def is_plain(given: Any) -> bool:
    """Whether `as_value` loses nothing of it. NaN is no value."""
    if isinstance(given, list | tuple):
        return all(map(is_plain, given))
    known = Value | np.generic | np.ndarray | Tensor | Decimal | Fraction | datetime.date
    return isinstance(given, known) and not is_nan(as_value(given))


def is_nan(value: object) -> bool:
    """Whether it is the number that stands for a blank."""
    return isinstance(value, float) and math.isnan(value)


def is_number(value: object) -> bool:
    """Whether one can compute with it. True and False are 1 and 0."""
    return isinstance(value, int | float)


def number_in(choice: Value) -> float:
    """A choice's number, or NaN. A table's column with a word among its numbers has only texts."""
    if isinstance(choice, str) and re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", choice):
        return float(choice)
    return float(choice) if isinstance(choice, int | float) else math.nan


def as_cell(value: Value) -> str | int | float | bool:
    """A value as a table can hold it. None would be a blank there."""
    return str(value) if value is None or isinstance(value, tuple) else value


def identity(value: Value) -> Hashable:
    """A key that tells 1, 1.0 and True apart, which Python's sets do not."""
    if isinstance(value, tuple):
        return tuple(map(identity, value))
    return isinstance(value, bool), isinstance(value, float), value


def distinct(values: Iterable[Value]) -> list[Value]:
    """Each value once, in order."""
    return list({identity(value): value for value in values}.values())


def place_of(given: Any, choices: Sequence[Value]) -> int | None:
    """The choice that is identical to a value, or else equal to it, or else spelled like it."""
    value = as_value(given)
    tests: list[Callable[[Value, Value], bool]] = [_identical, _equal, _spelled, _spelled_alike]
    for alike in tests:
        for place, choice in enumerate(choices):
            if alike(choice, value):
                return place
    return None


def places_of(values: Sequence[Value], choices: Sequence[Value]) -> list[int | None]:
    """`place_of` for distinct values. None of them gets a choice that another one has exactly."""
    exact = {identity(choice): place for place, choice in enumerate(choices)}
    found = [exact.get(identity(value)) for value in values]
    free = sorted(set(range(len(choices))) - set(found))
    for i, value in enumerate(values):
        if found[i] is None and (place := place_of(value, [choices[j] for j in free])) is not None:
            found[i] = free[place]
    return found


def _identical(a: Value, b: Value) -> bool:
    return a == b and identity(a) == identity(b)


def _equal(a: Value, b: Value) -> bool:
    """Numbers may have passed through float32."""
    if isinstance(a, int | float) and isinstance(b, int | float):
        return math.isclose(a, b, rel_tol=2e-7)
    return a == b


def _spelled(choice: Value, value: Value) -> bool:
    return str(choice) == value


def _spelled_alike(a: Value, b: Value) -> bool:
    """Whether one is the other as text, or both are texts of one list or one date."""
    if a is None or b is None:
        return NONE in (a, b)  # "none" is a choice of its own
    if isinstance(a, str) and isinstance(b, str):
        return _text_of(a) == _text_of(b)
    return (isinstance(a, str) or isinstance(b, str)) and _spelling(a) == _spelling(b)


def _spelling(value: Value) -> str | float:
    with contextlib.suppress(ValueError):
        return float(str(value))
    return _text_of(str(value)).lower()


def _text_of(text: str) -> str:
    """'(8,)' and '[8]' are one list, and a date has no time of day."""
    if not text.startswith(("(", "[")) or not text.endswith((")", "]")):
        return text.removesuffix(" 00:00:00")
    return re.sub(r",?[)\]]", "]", text.replace(" ", "")).replace("(", "[")
