"""Rows as a table, CSV or JSON, with users' text kept as text."""

import csv
import io
import json
from typing import Any


def printable(text: object) -> str:
    """Text without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else "\ufffd" for c in str(text))


def render(settings: list[dict[str, Any]], forecasts: list[dict[str, Any]], form: str) -> str:
    """Each suggestion's settings beside its forecast."""
    pairs = list(zip(settings, forecasts, strict=True))
    if form == "json":
        return json.dumps([{"parameters": s, **f} for s, f in pairs], indent=2)
    rows = [[*settings[0], *forecasts[0]], *([*s.values(), *f.values()] for s, f in pairs)]
    if form == "csv":
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([map(_inert, row) for row in rows])
        return text.getvalue().rstrip("\n")
    cells = [[f"{c:.6g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell
