"""Adds rows to a CSV file in that file's own columns and dialect. Its bytes stay as they are."""

import codecs
import csv
import io
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from botorch_dkn._util import silenced
from botorch_dkn.capacity import MAX_TABLE_BYTES, check_limit
from botorch_dkn.files import write_atomically
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.tables.columns import marks_of
from botorch_dkn.tables.files import SMALLER, Table
from botorch_dkn.tables.header import find
from botorch_dkn.tables.trials import TrialTable
from botorch_dkn.written.units import FRACTION, POINTS, split_header


def inert(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def content_of(path: Path) -> bytes:
    """What a table holds, which is nothing if it is new. One that is too large is not read."""
    if not path.exists():
        return b""
    check_limit(path.stat().st_size, MAX_TABLE_BYTES, f"bytes in {path}", SMALLER)
    return path.read_bytes()


def extended(
    content: bytes,
    table: Table,
    rows: Sequence[Mapping[str, Any]],
    units: Mapping[str, str],
    decimal: str | None,
) -> bytes:
    """`content` and then `rows`, whose names are matched to the header's.

    Args:
        content: What the file held when `table` was read.
        table: Its cells.
        rows: Values by name. Those that the header lacks are left out.
        units: The unit of some names' numbers. It is written where a bare number could mislead.
        decimal: The decimal mark, if not the file's own.
    """
    if table.dialect is None:
        raise ValueError(f"Cannot append to {table.label}: it is not a CSV file. Save it as one.")
    encoding, separator, header, blank = table.dialect
    if encoding in ("utf-16", "utf-32"):  # the mark at the start has settled the byte order
        encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
    encoding = encoding.removesuffix("-sig")
    old = content.decode(encoding, errors="replace")
    newline = match[0] if (match := re.search(r"\r\n|\n|\r", old)) else "\n"
    comma = (decimal or ("," if "," in marks_of(table) else ".")) == ","
    text = io.StringIO()
    text.write("" if old.endswith(("\n", "\r")) else newline)
    writer = csv.writer(text, delimiter=separator, lineterminator=newline)
    names = (int(n) for n in re.findall(r'(?<=[\r\n])"?(\d{1,18})\b', old))
    for number, row in enumerate(rows, max(names, default=len(table.cells)) + 1):
        cells = dict.fromkeys(range(len(header)), blank)
        if blank and not header[0]:  # R wants each row's name to be its own
            cells[0] = str(number)
        for name, value in row.items():
            if value is not None and (column := find(name, filter(None, header))) is not None:
                cells[header.index(column)] = _spelled(value, units.get(name, ""), column, comma)
        writer.writerow(cells.values())
    try:
        return content + text.getvalue().encode(encoding)
    except UnicodeEncodeError as error:
        raise ValueError(
            f"Cannot append to {table.label}: {encoding} has no {error.object[error.start]!r}. "
            "Save the file as UTF-8."
        ) from None


def replace_if_faithful(
    path: Path, old: bytes, new: bytes, read: Callable[[Path], TrialTable], meant: Trials
) -> TrialTable:
    """Writes `new` in the place of `old`, if it reads as the trials that are `meant`."""
    with tempfile.TemporaryDirectory() as folder, silenced():
        (copy := Path(folder, path.name)).write_bytes(new)
        try:
            table = read(copy)
        except ValueError:
            table = None
    if table is None or not _same(table.trials, meant):
        raise ValueError(
            f"Cannot append to {path}: in its layout, a new row would not read back as a running "
            "trial, so nothing was added. Save it as a plain CSV file, with one header row and "
            "nothing under the trials."
        )
    if content_of(path) != old:
        raise ValueError(f"{path} changed meanwhile, so nothing was added. Run this again.")
    write_atomically(path, new)
    return table


def _same(a: Trials, b: Trials) -> bool:
    if [row.status for row in a.rows] != [row.status for row in b.rows]:
        return False
    sound = ~a.having(Status.FAILED)
    first, second = (trials.X.masked_fill(trials.unknown, torch.nan) for trials in (a, b))
    pairs = (first, second), (a.Y[sound], b.Y[sound])
    return all(torch.allclose(*pair, rtol=1e-12, atol=0, equal_nan=True) for pair in pairs)


def _spelled(value: Any, unit: str, column: str, comma: bool) -> str:
    if isinstance(value, str | bool):
        return str(inert(value))
    text = f"{100 * value:.15g}%" if unit == FRACTION else f"{value:.15g}"
    if unit not in ("", FRACTION, POINTS, split_header(column)[1]):
        text += f" {unit}"
    return text.replace(".", ",") if comma else text
