"""Dictionaries that an export keeps in single cells. They are parsed, and never evaluated."""

import ast
import math
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from botorch_dkn import capacity
from botorch_dkn.capacity import check_limit

PREFIXES = {"params": "param_", "config": "config.", "summary": "summary."}
_NAMES = {"true": True, "false": False, "null": None, "none": None, "nan": math.nan}
_NAMES |= {"inf": math.inf, "infinity": math.inf}
_SCALAR = re.compile(r"(u?int|float|bool|str)_?\d*|tensor|array")  # as in np.float64(0.1)
_OBJECT = re.compile(r"(?<=: )<[^<>]{1,200}>")  # as in <function relu at 0x7f>


def unpacked(cells: pd.DataFrame, label: str) -> pd.DataFrame:
    """The table with a column for each key of its dictionaries.

    Weights & Biases' script writes `config` and `summary` so. In scikit-learn's `params` they are
    the only record that a blank stands for None.
    """
    for name, prefix in PREFIXES.items():
        if name not in cells:
            continue
        found: dict[str, dict[Any, Any]] = {}
        for row, cell in cells[name].items():
            for key, value in _entries(_dictionary(cell), prefix):
                found.setdefault(key, {})[row] = "None" if value is None else value
            width = len(cells.columns) + len(found)
            remedy = "The keys of dictionaries in cells count too. Keep those that matter."
            check_limit(width, capacity.MAX_COLUMNS, f"columns in {label}", remedy)
            check_limit(width * len(cells), capacity.MAX_CELLS, f"cells in {label}", remedy)
        spread = {n: pd.Series(c, dtype=object).reindex(cells.index) for n, c in found.items()}
        if name == "params":
            kept = (n for n in spread if n in cells)
            spread = {n: cells[n].astype(object).mask(spread[n] == "None", "None") for n in kept}
        cells = pd.DataFrame({**dict(cells.items()), **spread})
    return cells


def _entries(dictionary: dict[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Nested keys are joined by dots. Those that begin with an underscore are the tool's own."""
    for key, value in dictionary.items():
        if str(key).startswith("_"):
            continue
        if isinstance(value, dict):
            yield from _entries(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _dictionary(cell: Any) -> dict[Any, Any]:
    if isinstance(cell, dict):
        return cell
    if not isinstance(cell, str) or not (text := cell.strip()).startswith("{"):
        return {}
    check_limit(len(text), capacity.MAX_CELL_TEXT, "characters in a cell", "Drop its large values.")
    for version in (text, _OBJECT.sub(lambda match: repr(match[0]), text)):
        try:
            found = _value(ast.parse(version, mode="eval").body)
        except (ValueError, SyntaxError, RecursionError, MemoryError):
            continue
        return found if isinstance(found, dict) else {}
    return {}


def _value(node: ast.expr) -> Any:
    """A dictionary, a number, a truth value or None as such, and anything else as its text."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Dict(keys, values):
            return {str(_value(k)): _value(v) for k, v in zip(keys, values, strict=True) if k}
        case ast.Name(name) | ast.Attribute(attr=name) if name.lower().rstrip("_") in _NAMES:
            return _NAMES[name.lower().rstrip("_")]
        case ast.UnaryOp(ast.USub(), operand) if isinstance(size := _value(operand), int | float):
            return -size
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name), [only]) if _SCALAR.fullmatch(name):
            return _value(only)
    return ast.unparse(node)
