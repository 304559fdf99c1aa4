"""Numbers as people and spreadsheets write them."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_dkn.written.text import tidy
from botorch_dkn.written.units import known

# What people write for "nothing here", and what programs write for "this went wrong".
BLANK = re.compile(
    r"|-+|\?+|\.|<?NA>?|(?i:#?n ?[/.] ?a\.?|null|tbd|pending|running|missing|unknown|skipped"
    r"|not (applicable|available|measured|used|run|set|recorded))"
)
_MISSING = re.compile(r"-?nan|na|#[\w/]+[!?]?|err:\d+", re.I)
# Marks of doubt or precision around a number: ~2.2, >99, 2.2 ± 0.1, 2.2 (noisy).
_ANNOTATED = re.compile(
    r"(?:[~≈]|(?P<bound>[<>≤≥]=?)|(?:ca|approx|about)\.?)? ?(?P<number>.*?\d.*?)"
    r"(?: ?(?:±|\+/?-) ?[\d.,]+(?:e[-+]?\d+)?(?P<unit>.{0,8})| ?[*?]| \([^()]*\))?",
    re.I,
)
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.I)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])? ?(?P<money>[$€£¥])? ?(?P<sign2>-)?"
    r"(?P<digits>\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?|[.,]?\d[\d.,]*)(?:[ed](?P<power>[-+]?\d{1,3}))?"
    r"(?P<after>-)?(?: ?(?P<unit>[%$€£¥])"
    r"|(?P<gap> ?)(?P<word>(?:°|[^\W\d])[^\s\d)]{0,7}))?(?(open)\))",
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
    units: np.ndarray  # as written in each cell, or ''
    annotated: np.ndarray  # whether a cell says more than its number, as '>99' does

    @classmethod
    def plain(cls, values: np.ndarray) -> "Numbers":
        """Numbers that needed no reading."""
        none = np.zeros(len(values), dtype=bool)
        return cls(values, np.isnan(values), np.full(len(values), "", dtype=object), none)

    @property
    def unreadable(self) -> np.ndarray:
        """Marks the cells that hold something other than a number."""
        return np.isnan(self.values) & ~self.missing


def _clean(cell: str) -> str:
    text = unicodedata.normalize("NFKC", tidy(cell)).translate(_DASHES)
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def _match(text: str) -> re.Match[str] | None:
    """A unit that touches its number must be a known one, or '2b' and '3D' would be numbers."""
    match = _NUMBER.fullmatch(text) if len(text) < 400 else None
    return None if match and match["word"] and not (match["gap"] or known(match["word"])) else match


def _number_in(text: str) -> tuple[re.Match[str] | None, bool]:
    """The number in a cell, and whether anything had to be stripped from around it."""
    if (match := _match(text)) or len(text) > 80 or not (parts := _ANNOTATED.fullmatch(text)):
        return match, False
    return _match(parts["number"] + (parts["unit"] or "")), True


def _readings(match: re.Match[str]) -> dict[str, float]:
    """The number under each decimal mark that fits it."""
    digits, readings = re.sub(r"[ '’]", "", match["digits"]), {}
    power = int(match["power"] or 0)
    negative = match["open"] or match["sign2"] or match["after"] or match["sign"] == "-"
    for mark, form in _FORMS.items():
        if form.fullmatch(digits):
            plain = digits.replace("," if mark == "." else ".", "").replace(",", ".")
            readings[mark] = float(f"{'-' if negative else ''}{plain}e{power}")
    return readings


def decimal_marks(cells: Iterable[Any]) -> list[str]:
    """The decimal marks that some cells leave no doubt about, the commonest first."""
    marks: Counter[str] = Counter()
    for cell in cells:
        if isinstance(cell, str) and (match := _number_in(_clean(cell))[0]):
            marks.update(readings.keys() if len(readings := _readings(match)) == 1 else ())
    return [mark for mark, _ in marks.most_common()]


def read_numbers(
    column: pd.Series, given: str | None, usual: Sequence[str], where: str, notes: list[str]
) -> Numbers:
    """Reads a column under the decimal mark `given`, or its own, or the table's `usual` ones."""
    if column.dtype.kind in "iuf":
        return Numbers.plain(column.to_numpy(float, na_value=np.nan))
    cells = column.to_numpy(object)
    own = decimal_marks(cells[:200])
    dotted = given == "." or (not given and own == ["."])
    if dotted and all(type(cell) is str and "_" not in cell for cell in cells):
        with contextlib.suppress(ValueError):
            return Numbers.plain(cells.astype(float))
    codes, distinct = pd.factorize(np.array([_hashable(cell) for cell in cells], dtype=object))
    own = own or decimal_marks(distinct[:2000])
    # A table with decimal commas has dots in its versions and dates too, but not the reverse.
    mark = given or next(iter(own), "," if "," in usual else next(iter(usual), None))
    found, doubtful = Numbers.plain(np.full(len(distinct), np.nan)), {}
    found.missing[:] = False
    for i, cell in enumerate(distinct):
        if not isinstance(cell, str):
            found.values[i] = cell
        elif BLANK.fullmatch(text := _clean(cell)) or _MISSING.fullmatch(text):
            found.missing[i] = True
        elif _INFINITE.fullmatch(text):
            found.values[i] = -np.inf if text[0] == "-" else np.inf
        elif (match := (parsed := _number_in(text))[0]) and (readings := _readings(match)):
            found.values[i] = readings.get(mark or ".", next(iter(readings.values())))
            word, found.annotated[i] = match["word"] or "", parsed[1]
            found.units[i] = "%" if match["unit"] == "%" else known(word) or word.casefold()
            if len(set(readings.values())) > 1 and not given and not own:
                doubtful[i] = text, readings
    if doubtful:
        text, readings = next(iter(doubtful.values()))
        said = (
            f"Column {column.name!r} of {where} has {text!r}, which may be {readings['.']:g} or "
            f"{readings[',']:g}."
        )
        if mark is None and "," in text:
            raise ValueError(f"{said} Give the decimal mark, '.' or ','.")
        # 1.200 beside 800 is suspect even where nothing else speaks for decimal commas.
        beside_hundreds = (abs(np.delete(found.values, list(doubtful))) >= 100).any()
        if len(usual) > 1 or (mark is None and beside_hundreds):
            taken = readings[mark or "."]
            notes.append(f"{said} Read as {taken:g}; if wrong, give the decimal mark.")
    return Numbers(*(part[codes] for part in found))


def _hashable(cell: Any) -> str | float:
    is_number = isinstance(cell, int | float | np.number) and not isinstance(cell, bool)
    return (
        cell if isinstance(cell, str) else float(cell) if is_number and cell == cell else tidy(cell)
    )
