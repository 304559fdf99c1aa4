"""What a table of trials says of their order: their own numbers, and their times."""

import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from botorch_dkn.tables.columns import Column
from botorch_dkn.tables.header import key
from botorch_dkn.tables.records import Records
from botorch_dkn.tables.roles import is_dated

_NUMBERING = re.compile(
    r"((trial|run|experiment|test)(number|num|no|nr|id|index|#)?|number|no|nr|#)"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d")


def numbering(records: Records, used: Collection[str], repeats: bool = False) -> Column | None:
    """The column in which the table numbers its trials, if any. A number may have `repeats`."""
    for name, column in records.columns.items():
        if name not in used and _NUMBERING.fullmatch(key(name)):
            filled = column.text[column.text != ""]
            if len(filled) and (repeats or filled.is_unique):
                return column
    return None


def labels_of(records: Records, column: Column | None) -> list[int | str]:
    """What the table calls each trial. Without a numbering, the trials count from 0."""
    if column is None:
        return list(range(len(records.tasks)))
    return [
        int(text) if re.fullmatch(r"\d{1,15}", text) else text or f"in row {row}"
        for text, row in zip(column.text, records.places[:, 1], strict=True)
    ]


def order_in_time(records: Records, used: Collection[str]) -> np.ndarray:
    """The rows in the order in which they ran.

    That is the table's order, unless a column of times contradicts it. Times such as 2025-03-01
    then settle it. Any others could be read in several ways, so they are only noted.
    """
    rows = np.arange(len(records.tasks))
    columns = [c for name, c in records.columns.items() if name not in used and is_dated(c)]
    if not columns and (numbers := numbering(records, used)) is not None:
        columns = [numbers]
    for column in columns[:1]:
        filled = (column.text != "").to_numpy()
        readings = _readings(column, filled)
        if not readings or any(times.is_monotonic_increasing for times in readings):
            break
        said = f"The column {column.name!r} contradicts the order of the rows."
        certain = all(map(_ISO.match, column.text[filled]))
        if certain and filled[: filled.sum()].all():
            records.notes.append(f"{said} The trials were put in its order.")
            return np.r_[np.argsort(readings[0].to_numpy(), kind="stable"), rows[~filled]]
        records.notes.append(
            f"{said} The rows' order was used: sort them from the oldest to the newest."
        )
    return rows


def _readings(column: Column, filled: np.ndarray) -> list[pd.Series]:
    """The filled cells as times, in each way in which all of them can be read."""
    if column.is_numeric:
        return [pd.Series(column.numbers.values[filled]).dropna()]
    with warnings.catch_warnings():  # pandas remarks on every format that it has to guess
        warnings.simplefilter("ignore")
        texts = column.text[filled]
        orders = (False,) if all(map(_ISO.match, texts)) else (False, True)
        found = [
            pd.to_datetime(texts, errors="coerce", format="mixed", dayfirst=first, utc=True)
            for first in orders
        ]
    return [times for times in found if times.notna().all()]
