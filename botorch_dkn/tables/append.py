"""Adds rows to a CSV file in that file's own columns and dialect. Its bytes stay as they are."""

import codecs
import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from botorch_dkn._util import write_atomically
from botorch_dkn.tables.columns import marks_of
from botorch_dkn.tables.files import Table
from botorch_dkn.tables.header import find
from botorch_dkn.tables.units import FRACTION, POINTS, split_header


def inert(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def check_appendable(path: Path, table: Table) -> bytes:
    """The file's content, unless it is no plain text."""
    if (
        table.dialect is None
        or not path.is_file()
        or (content := path.read_bytes())[:2] == b"\x1f\x8b"
    ):
        raise ValueError(f"Cannot append to {path}: it is not a CSV file. Save it as one.")
    return content


def append_rows(
    path: Path,
    content: bytes,
    table: Table,
    rows: Sequence[Mapping[str, Any]],
    units: Mapping[str, str],
    decimal: str | None,
) -> None:
    """Writes `content` and then `rows`, whose names are matched to the header's.

    Args:
        path: The file, which must still hold `content`.
        content: What it held when `table` was read.
        table: Its cells.
        rows: Values by name. Those that the header lacks are left out.
        units: The unit of some names' numbers. It is written where a bare number could mislead.
        decimal: The decimal mark, if not the file's own.
    """
    assert table.dialect is not None
    encoding, separator, header = table.dialect
    if encoding in ("utf-16", "utf-32"):  # the mark at the start has settled the byte order
        encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
    encoding = encoding.removesuffix("-sig")
    old = content.decode(encoding, errors="replace")
    newline = match[0] if (match := re.search(r"\r\n|\n|\r", old)) else "\n"
    comma = (decimal or ("," if "," in marks_of(table) else ".")) == ","
    text = io.StringIO()
    text.write("" if old.endswith(("\n", "\r")) else newline)
    writer = csv.writer(text, delimiter=separator, lineterminator=newline)
    for row in rows:
        cells = dict.fromkeys(range(len(header)), "")
        for name, value in row.items():
            if (column := find(name, filter(None, header))) is not None:
                cells[header.index(column)] = _spelled(value, units.get(name, ""), column, comma)
        writer.writerow(cells.values())
    try:
        added = text.getvalue().encode(encoding)
    except UnicodeEncodeError as error:
        raise ValueError(
            f"Cannot append to {path}: {encoding} has no {error.object[error.start]!r}. Save the "
            "file as UTF-8."
        ) from None
    if path.read_bytes() != content:
        raise ValueError(f"{path} changed meanwhile, so nothing was added. Run this again.")
    write_atomically(path, content + added)


def _spelled(value: Any, unit: str, column: str, comma: bool) -> str:
    if isinstance(value, str | bool):
        return str(inert(value))
    text = f"{100 * value:.12g}%" if unit == FRACTION else repr(value)
    if unit not in ("", FRACTION, POINTS, split_header(column)[1]):
        text += f" {unit}"
    return text.replace(".", ",") if comma else text
