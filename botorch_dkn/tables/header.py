"""Finds the header among a sheet's rows, and columns by the names that people type."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from botorch_dkn._util import listing
from botorch_dkn.tables.text import TOP
from botorch_dkn.written.text import tidy

PARAMETER_PREFIX = re.compile(r"(params?_|params\.|config[/.]|Param )(?=.)")
_DICTIONARY = re.compile(r"""\{(['"]|\}$)""")  # a row that holds one is data
NOTES = r"(notes?|comments?|remarks?|description|memo|observations?)"


class BadLayout(ValueError):
    """A file can be read, but its sheets or its header are not as they must be."""


def fold(text: str) -> str:
    """Text without its case, the width of its letters, or a closing full stop."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".") or text


def key(name: Any) -> str:
    """What is left of a name when spacing and decoration are ignored too."""
    return re.sub(r"[\s_\-]+", "", fold(tidy(name))).strip("*:'")


def _stem(name: str) -> str:
    text = re.sub(r"^(metrics|summary)\.", "", tidy(name).removeprefix("'"))
    text = PARAMETER_PREFIX.sub("", text, 1) if PARAMETER_PREFIX.match(text) else text
    return key(re.sub(r"\s*[(\[][^(\[]*[)\]]$", "", text))


def find(name: str, columns: Iterable[str]) -> str | None:
    """The column called `name`: exactly, but for case and spaces, or but for a unit or prefix."""
    columns = list(columns)
    for form in (tidy, key, _stem):
        wanted = form(name)
        if len(found := [column for column in columns if form(column) == wanted]) == 1:
            return found[0]
    return tidy(name) if tidy(name) in columns else None


def require(name: str, columns: Iterable[str], where: str) -> str:
    """`find`, with an error that lists the columns."""
    columns = list(columns)
    if (found := find(name, columns)) is None:
        close = difflib.get_close_matches(str(name), columns, n=1)
        remedy = "Give one of them that name, or add a header row if there is none."
        remedy = f"Did you mean {close[0]!r}?" if close else remedy
        raise BadLayout(f"{where} has no column {name!r}. It has {listing(columns, 30)}. {remedy}")
    return found


def locate(rows: Sequence[Sequence[Any]], wanted: list[str]) -> tuple[tuple[int, int], int]:
    """The likeliest header: how many `wanted` names and how many cells it has, and its index."""
    best, index = (0, 0), 0
    for i, row in enumerate(rows[:TOP]):
        cells = [text.removeprefix("# ") for cell in row if (text := tidy(cell))]
        named = len(cells) == 1 and any(find(name, cells) for name in wanted)
        one_column = named and all(sum(map(bool, map(tidy, r))) <= 1 for r in rows[i : i + TOP])
        if (len(cells) > 1 or one_column) and not any(map(_DICTIONARY.search, cells)):
            score = sum(find(name, cells) is not None for name in wanted), len(cells)
            best, index = max((best, index), (score, i), key=lambda pair: pair[0])
    return best, index


def frame(
    rows: list[list[Any]], name: str, wanted: list[str], lone: bool = False
) -> tuple[pd.DataFrame, list[str], bool]:
    """The rows under the header, by their numbers in the file; each cell's name; and if R wrote it.

    A row with one cell is a title or a footnote, unless `lone` says that it may be a trial.
    """
    (_, width), start = locate(rows, wanted)
    if not width:
        raise BadLayout(f"{name} has no table in it. Give a header row, and a row for each trial.")
    names = [tidy(cell) for cell in rows[start]]
    names[0] = names[0].removeprefix("# ")  # NumPy's savetxt writes the header as a comment
    header, body = [key(cell) for cell in rows[start]], {}
    for number, row in enumerate(rows[start + 1 :], start + 2):
        filled = sum(cell is not None and (cell != "" and cell != " ") for cell in row)
        comment = filled and str(row[0]).startswith("#") and filled < width / 2 + 1 > 2
        again = filled == width and key(row[-1]) == header[-1] and [*map(key, row)] == header
        if filled > (not lone) and not again and not (comment and len(row) != len(names)):
            body[number] = row
    if names[0] == "#" and body and all(len(row) == len(names) - 1 for row in body.values()):
        del names[0]  # the same comment, between columns that spaces separate
    shifted = all(len(row) == len(names) + 1 and tidy(row[-1]) for row in body.values())
    if shifted := shifted and len({row[0] for row in body.values()}) == len(body) > 1:
        names.insert(0, "")  # R leaves its row names out of the header
    for number, row in body.items():
        spilled = len(row) > len(names) and any(map(tidy, row[len(names) :]))
        if spilled and not re.fullmatch(NOTES, key(names[-1])):
            raise BadLayout(
                f"Row {number} of {name} has {len(row)} cells and the header has {len(names)}. "
                "Put quotation marks around any value that holds the separator, such as 0,5."
            )
        if len(row) != len(names):
            body[number] = [*row, *[""] * len(names)][: len(names)]
    table = pd.DataFrame(list(body.values()), list(body), range(len(names)), dtype=object)
    return named(table, names, name), names, shifted


def named(table: pd.DataFrame, names: list[str], where: str) -> pd.DataFrame:
    """`table` with one column for each distinct name. A saved index has none, so is dropped."""
    kept: dict[str, pd.Series] = {}
    for i, name in enumerate(names):
        if not name or re.fullmatch(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__", name):
            continue
        if name in kept and not kept[name].equals(table.iloc[:, i]):
            raise BadLayout(f"{where} has two columns named {name!r}. Rename one.")
        kept[name] = table.iloc[:, i]
    return pd.DataFrame(kept, index=table.index)
