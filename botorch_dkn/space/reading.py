"""The one door by which a user's values become a parameter's column."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_dkn._util import exclusive, listing, warn
from botorch_dkn.space.parameters import Categorical, Parameter
from botorch_dkn.space.values import Value, as_value, identity, is_nan, number_in
from botorch_dkn.wording import add_the_category
from botorch_dkn.written.numbers import read_numbers
from botorch_dkn.written.units import in_one_unit, split_header


def column_of(p: Parameter, cells: Sequence[Any], indices: bool = True) -> Tensor:
    """One parameter's values as numbers, with NaN for a blank.

    Args:
        p: The parameter.
        cells: Its values. A number may be text with a unit, and a category is given as itself.
        indices: Whether the categories may all be given as their indices instead.
    """
    values = [as_value(cell) for cell in cells]
    if isinstance(p, Categorical):
        return torch.tensor(_places(p, values, indices), dtype=torch.float64)
    numbers = quantities(p.name, values, p.unit, (p.lower, p.upper))
    return torch.tensor(numbers, dtype=torch.float64)


def number_of(p: Parameter, value: Any) -> float:
    """What a parameter's column holds for a value, or NaN if the parameter cannot have it."""
    try:
        number = float(column_of(p, [value], indices=False))
    except ValueError:
        return math.nan
    return number if isinstance(p, Categorical) or number > p.floor else math.nan


def quantities(
    name: str, values: Sequence[Value], unit: str | None, usual: tuple[float, float]
) -> list[float]:
    """Numbers in the `unit` of a quantity whose range is `usual`. Text is read as a table's is."""
    texts = list(dict.fromkeys(value for value in values if isinstance(value, str)))
    wanted = unit or split_header(name)[1].strip("%")
    read = _read(name, texts, wanted, usual) if texts else {}

    def number(value: Value) -> float:
        if isinstance(value, tuple):
            if len(value) != 1:
                raise ValueError(f"{name!r} is given as {value!r:.40}. Give one number.")
            return quantities(name, value, unit, usual)[0]
        return math.nan if value is None else read[value] if isinstance(value, str) else value

    return [float(number(value)) for value in values]


@exclusive()
def _read(name: str, texts: list[str], unit: str, usual: tuple[float, float]) -> dict[str, float]:
    notes: list[str] = []
    try:
        written = read_numbers(pd.Series(texts, dtype=object, name=name), None, (), "X", notes)
    except ValueError:
        raise ValueError(
            f"In {listing(texts, 3)} for {name!r}, the comma may be a decimal mark or may group "
            "thousands. Write the number with a decimal point and no comma."
        ) from None
    unheaded = np.full(len(texts), "", dtype=object)
    numbers, _, guessed = in_one_unit(written.values, written.units, unheaded, unit, usual)
    if len(unread := np.flatnonzero(np.isnan(numbers) & ~written.missing)):
        remedy = f"Give a number in {unit}." if unit else "Give a number, such as 0.5."
        raise ValueError(f"{name!r} is given as {texts[unread[0]]!r:.40}. {remedy}")
    notes = [
        f"For {name!r}, {texts[i]!r:.40} was read as {numbers[i]:g}."
        for i in np.flatnonzero(guessed | written.annotated)[:3]
    ]
    warn("Some texts were read as numbers. If any was misread, give a plain number:", notes)
    return dict(zip(texts, numbers.tolist(), strict=True))


def _places(p: Categorical, values: list[Value], indices: bool) -> list[float]:
    if None in p.choices and not all(map(is_nan, values)):  # pandas has made NaN of None
        values = [None if is_nan(value) else value for value in values]
    given = {identity(value): value for value in values if not is_nan(value)}
    places = {key: p.index(value) for key, value in given.items()}
    # None is a blank, unless it is one of the choices.
    stated = {key: value for key, value in given.items() if value is not None}
    if unknown := [value for key, value in stated.items() if places[key] is None]:
        numbered: list[Value] = list(range(len(p.choices)))
        if not indices or any(v not in numbered or isinstance(v, bool) for v in stated.values()):
            raise ValueError(
                f"Parameter {p.name!r} has the unknown category {listing(unknown, 1)}. Use one of "
                f"{listing(p.choices)}, or {add_the_category()}."
            )
        places |= {key: numbered.index(value) for key, value in stated.items()}
        if not all(math.isnan(number_in(choice)) for choice in p.choices):
            note = f"{listing(unknown, 1)} is none of {listing(p.choices)}."
            warn(f"The values of {p.name!r} were taken for the indices of its choices:", [note])
    found = (places.get(identity(value)) for value in values)
    return [math.nan if place is None else place for place in found]
