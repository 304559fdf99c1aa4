"""Reads a table of the conditions to expect."""

from typing import Any

import numpy as np

from botorch_dkn._util import exclusive, listing, warn
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, Parameter, value_of
from botorch_dkn.tables import kinds
from botorch_dkn.tables.files import Opener
from botorch_dkn.tables.header import find
from botorch_dkn.tables.records import Records


@exclusive()
def read_conditions(
    source: Any, conditions: Space | None, encoding: str | None = None, decimal: str | None = None
) -> dict[str, list[Any]]:
    """The rows that have a value of each of those `conditions` that the table has."""
    if conditions is None:
        raise ValueError(
            "This run has no conditions. Train with --conditions, or leave out "
            "--expected-conditions."
        )
    opener = Opener(conditions.names, encoding, None, lone=True)
    records = Records.of(opener.open(source), None, decimal, opener.notes)
    if not (found := [p for p in conditions if find(p.name, records.columns)]):
        raise ValueError(
            f"{records.where} has none of the columns {listing(conditions.names)}. Name one so."
        )
    if lacking := [p.name for p in conditions if p not in found]:
        records.notes.append(
            f"It has no column {listing(lacking)}, only {listing(records.columns, 30)}. The "
            "history's values are expected for what it lacks."
        )
    X = np.column_stack([_values(records, p) for p in found])
    if (gaps := np.isnan(X).any(1)).any():
        records.notes.append(f"Rows with a blank condition are left out: {records.named(gaps)}.")
    if gaps.all():
        raise ValueError(f"{records.where} has no row with all its conditions. Add some.")
    warn("Reading the expected conditions took some judgement:", records.notes)
    return {
        p.name: [value_of(p, v) if isinstance(p, Categorical) else v for v in x.tolist()]
        for p, x in zip(found, X[~gaps].T, strict=True)
    }


def _values(records: Records, p: Parameter) -> np.ndarray:
    """One condition in the history's unit, with notes on what that took."""
    column = records.column(p.name)
    if not isinstance(p, Categorical):
        column = column.read_as(p.name, p.unit, (p.lower, p.upper))
        records.notes.extend(column.guesses())
        if (unread := column.numbers.unreadable).any():
            remedy = f"Give a number in {p.unit}." if p.unit else "Give a number."
            raise ValueError(
                f"In {records.place(row := int(unread.argmax()))}, {p.name!r} is "
                f"{column.text[row]!r:.40}. {remedy}"
            )
    return kinds.values_of(column, p, records.place)
