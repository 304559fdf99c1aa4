"""A cell as text."""

import re
import unicodedata
from typing import Any

import pandas as pd

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))
_INVISIBLE |= dict.fromkeys([*range(9), *range(14, 28), *range(0x7F, 0x85), *range(0x86, 0xA0)])


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces. A whole number has no decimals."""
    if not isinstance(cell, str):
        if (
            cell is None
            or cell is pd.NA
            or cell is pd.NaT
            or (isinstance(cell, float) and cell != cell)
        ):
            return ""
        cell = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if not (cell.isascii() and cell.isprintable()):
        cell = re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", cell)  # a terminal's codes
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    return " ".join(cell.split())
