"""Prints, and renders rows as a table, CSV or JSON, with users' text kept as text."""

import csv
import io
import json
import sys
from collections.abc import Sequence
from typing import Any

from botorch_dkn._util import printable, shown
from botorch_dkn.space.values import is_nan
from botorch_dkn.tables.append import inert

DIGITS = 6  # the significant ones in a table


def say(text: object) -> None:
    """Prints a result. What goes to a file or a pipe is UTF-8, whatever the code page."""
    line, raw = printable(text) + "\n", getattr(sys.stdout, "buffer", None)
    if raw is None or sys.stdout.isatty():
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(line.encode(encoding, "backslashreplace").decode(encoding))
    else:
        sys.stdout.flush()
        raw.write(line.encode(errors="backslashreplace"))
    sys.stdout.flush()


def note(text: object) -> None:
    """Prints a remark, apart from the results."""
    print(printable(text), file=sys.stderr)


def render(
    settings: list[dict[str, Any]],
    forecasts: list[dict[str, Any]],
    form: str,
    outcomes: Sequence[str] = (),
    exact: bool = False,
) -> str:
    """Each suggestion's settings beside its forecast. CSV ends with blank outcomes to fill in.

    A table shows all the digits of settings that are `exact`, since those were rounded already.
    """
    pairs = list(zip(settings, forecasts, strict=True))
    if form == "json":
        known = [(s, {n: None if is_nan(x) else x for n, x in f.items()}) for s, f in pairs]
        return json.dumps([{"parameters": s, **f} for s, f in known], indent=2)
    rows = [[*settings[0], *forecasts[0]], *([*s.values(), *f.values()] for s, f in pairs)]
    if form == "csv":
        return to_csv([[*rows[0], *outcomes], *([*row, *[""] * len(outcomes)] for row in rows[1:])])
    whole = len(settings[0]) * exact
    cells = [
        ["-" if c is None else shown(c, 15 if i < whole else DIGITS) for i, c in enumerate(row)]
        for row in rows
    ]
    return aligned(cells)


def aligned(cells: Sequence[Sequence[str]]) -> str:
    """Rows of text in columns."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def to_csv(rows: Sequence[Sequence[Any]]) -> str:
    """Rows as CSV that holds no formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(inert, row) for row in rows])
    return text.getvalue().rstrip("\n")
