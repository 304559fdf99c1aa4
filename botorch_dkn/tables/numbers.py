"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_dkn.tables.header import tidy

_MISSING = re.compile(r"|-+|\?|\.|-?nan|<?na>?|n[/.]a\.?|null|none|#[\w/]+[!?]?|err:\d+", re.I)
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.I)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])? ?(?P<money>[$€£¥])? ?(?P<sign2>-)?"
    r"(?P<digits>\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?|[.,]?\d[\d.,]*)(?:[ed](?P<power>[-+]?\d{1,3}))?"
    r"(?P<after>-)?(?: ?(?P<unit>[%$€£¥]|°\w?)| (?P<word>[^\W\d][^\s\d]{0,7}))?(?(open)\))",
    re.I,
)
# Which mark is the decimal one, for digits that can be read in one way only.
_FORMS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
_DASHES = str.maketrans("−–—", "---")


class Numbers(NamedTuple):
    """A column read as numbers. `values` is NaN where a cell is `missing` or is other text."""

    values: np.ndarray
    missing: np.ndarray

    @property
    def unreadable(self) -> np.ndarray:
        """Marks the cells that hold something other than a number."""
        return np.isnan(self.values) & ~self.missing


def _clean(cell: str) -> str:
    text = unicodedata.normalize("NFKC", tidy(cell)).translate(_DASHES)
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def _match(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(text) if len(text) < 400 else None


def _readings(match: re.Match[str]) -> dict[str, float]:
    """The number under each decimal mark that fits it."""
    digits, readings = re.sub(r"[ '’]", "", match["digits"]), {}
    power = int(match["power"] or 0) - 2 * (match["unit"] == "%")
    negative = match["open"] or match["sign2"] or match["after"] or match["sign"] == "-"
    for mark, form in _FORMS.items():
        if form.fullmatch(digits):
            plain = digits.replace("," if mark == "." else ".", "").replace(",", ".")
            readings[mark] = float(f"{'-' if negative else ''}{plain}e{power}")
    return readings


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark that most cells leave no doubt about, if any do."""
    marks: Counter[str] = Counter()
    for cell in cells:
        if isinstance(cell, str) and (match := _match(_clean(cell))):
            marks.update(readings.keys() if len(readings := _readings(match)) == 1 else ())
    return marks.most_common(1)[0][0] if marks else None


def read_numbers(column: pd.Series, given: str | None, usual: str | None, where: str) -> Numbers:
    """Reads a column under the decimal mark `given`, or its own, or the table's `usual` one."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
        return Numbers(values, np.isnan(values))
    cells = column.to_numpy(object)
    if "," not in (given, usual) and all(type(cell) is str and "_" not in cell for cell in cells):
        try:
            return Numbers(values := cells.astype(float), np.isnan(values))
        except ValueError:
            pass
    codes, distinct = pd.factorize(np.array([_hashable(cell) for cell in cells], dtype=object))
    mark = given or decimal_mark(distinct[:2000]) or usual
    values, missing = np.full(len(distinct), np.nan), np.zeros(len(distinct), dtype=bool)
    units: dict[int, str] = {}
    for i, cell in enumerate(distinct):
        if not isinstance(cell, str):
            values[i] = cell
        elif _MISSING.fullmatch(text := _clean(cell)):
            missing[i] = True
        elif _INFINITE.fullmatch(text):
            values[i] = -np.inf if text[0] == "-" else np.inf
        elif (match := _match(text)) and (readings := _readings(match)):
            if mark is None and "," in text and len(set(readings.values())) > 1:
                raise ValueError(
                    f"Column {column.name!r} of {where} has {text!r}, which may be "
                    f"{readings['.']:g} or {readings[',']:g}. Give the decimal mark, '.' or ','."
                )
            values[i] = readings.get(mark or ".", next(iter(readings.values())))
            units |= {i: match["word"]} if match["word"] else {}
    if len(set(units.values())) > 1:  # "5 ms" beside "2 s" cannot be compared as they stand
        values[list(units)] = np.nan
    return Numbers(values[codes], missing[codes])


def _hashable(cell: Any) -> str | float:
    is_number = isinstance(cell, int | float | np.number) and not isinstance(cell, bool)
    return (
        cell if isinstance(cell, str) else float(cell) if is_number and cell == cell else tidy(cell)
    )
