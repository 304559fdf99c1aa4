"""Brings the cells of a column to one unit."""

import re
import unicodedata

import numpy as np

FRACTION, POINTS = "%", "% points"  # the units in which 80% is read as 0.8, and as 80

# Each unit's kind, and the factor and offset that lead to that kind's base unit.
_PREFIXES = {"n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "k": 1e3, "M": 1e6}
_UNITS = {
    prefix + base: (base, factor, 0.0)
    for base in ("s", "m", "g", "L", "V", "A", "W", "Wh", "J", "N", "Nm", "Hz", "Pa", "mol", "M")
    for prefix, factor in (_PREFIXES | {"G": 1e9}).items()
}
_UNITS |= dict.fromkeys(("sec", "secs", "second", "seconds"), ("s", 1.0, 0.0))
_UNITS |= dict.fromkeys(("min", "mins", "minute", "minutes"), ("s", 60.0, 0.0))
_UNITS |= dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), ("s", 3600.0, 0.0))
_UNITS |= dict.fromkeys(("day", "days"), ("s", 86400.0, 0.0))
_UNITS |= dict.fromkeys(("°C", "degC", "C"), ("K", 1.0, 273.15))
_UNITS |= dict.fromkeys(("°F", "degF", "F"), ("K", 5 / 9, 459.67 * 5 / 9))
_UNITS |= {"K": ("K", 1.0, 0.0), "bar": ("Pa", 1e5, 0.0), "mbar": ("Pa", 100.0, 0.0)}
_UNITS |= {"psi": ("Pa", 6894.757, 0.0), "l": _UNITS["L"], "ml": _UNITS["mL"]}
_UNITS |= {name: (name, 1.0, 0.0) for name in ("rpm", "dB", "ppm", "eq", "px", "°", "deg", "x")}
_BY_CASE = {name.casefold(): name for name in reversed(_UNITS) if len(name) > 1}


def known(text: str) -> str | None:
    """The usual spelling of a unit that can be told from a label's suffix."""
    return text if text in _UNITS else _BY_CASE.get(text.casefold())


def split_header(name: str) -> tuple[str, str]:
    """A column's name without the unit in brackets at its end, and that unit if it is known."""
    if not (match := re.fullmatch(r"(.+?)\s*[(\[]([^(\[]*)[)\]]", name)):
        return name, ""
    text = unicodedata.normalize("NFKC", match[2]).strip()
    return match[1], "%" if text == "%" else known(text) or ""


def convertible(a: str, b: str) -> bool:
    """Whether two units measure the same kind of thing."""
    return a == b or (a in _UNITS and b in _UNITS and _UNITS[a][0] == _UNITS[b][0])


def in_one_unit(
    values: np.ndarray,
    written: np.ndarray,
    headed: np.ndarray,
    wanted: str = "",
    usual: tuple[float, float] | None = None,
) -> tuple[np.ndarray, str, np.ndarray]:
    """The values in one unit, that unit, and a mark on each cell whose reading took a guess.

    A value whose unit cannot be converted becomes NaN.

    Args:
        values: The numbers as they stand.
        written: The unit in each cell, or ''.
        headed: The unit in each cell's header, or ''.
        wanted: The unit to convert to. The default is the header's, or else the commonest.
        usual: The range of the same quantity in the history, if these are later trials.
    """
    numeric, percent = ~np.isnan(values), written == "%"
    if percent.any() or wanted in (FRACTION, POINTS):
        values = np.where(percent | (written == ""), values, np.nan)
        return _percentages(values, percent, numeric & ~percent, wanted, usual)
    headed = np.where(headed == "%", "", headed)
    units = np.where(written != "", written, headed)
    names, counts = np.unique(units[numeric & (units != "")].astype(str), return_counts=True)
    if not len(names):
        return values, wanted, np.zeros_like(numeric)
    target = wanted or next((unit for unit in headed if unit), str(names[counts.argmax()]))
    values = values.copy()
    for unit in names[names != target]:
        if convertible(unit, target):
            (_, factor, offset), (_, per, origin) = _UNITS[unit], _UNITS[target]
            converted = (values[units == unit] * factor + offset - origin) / per
            values[units == unit] = [float(f"{value:.12g}") for value in converted]
        elif wanted or target in headed or all(map(known, names)):
            values[units == unit] = np.nan
        else:  # "2 big" beside "3 small": these are labels
            values[written != ""] = np.nan
    # Cells without a unit may be in another one than the few that state it.
    unsure = not wanted and (usual is not None or (numeric & (units == "")).any())
    return values, target, numeric & (written != "") & (headed == "") & unsure


def _percentages(
    values: np.ndarray,
    percent: np.ndarray,
    bare: np.ndarray,
    wanted: str,
    usual: tuple[float, float] | None,
) -> tuple[np.ndarray, str, np.ndarray]:
    """`80%` is 0.8, unless the numbers without a sign, or the history, are plainly in points."""
    if usual is None and bare.any():
        usual = float(np.nanmin(values[bare])), float(np.nanmax(values[bare]))
    if usual is None:
        return values / 100, FRACTION, np.zeros_like(bare)
    size = max(map(abs, usual)) or 1.0

    def misfit(found: np.ndarray) -> np.ndarray:
        return abs(np.log((abs(found) + 0.05 * size) / (abs(found.clip(*usual)) + 0.05 * size)))

    if wanted not in (FRACTION, POINTS):
        points = misfit(values[percent]).sum() < misfit(values[percent] / 100).sum()
        values = values if points else np.where(percent, values / 100, values)
        return values, POINTS if points else FRACTION, percent
    factor = 0.01 if wanted == FRACTION else 100.0
    # Too large for a fraction, or one that a spreadsheet made of a percentage.
    plausible = abs(values) > 1 if wanted == FRACTION else abs(values) <= 1
    moved = bare & plausible & (misfit(values * factor) + 0.5 < misfit(values))
    scaled = values / 100 if wanted == FRACTION else values * 100
    return np.where(moved | (percent & (wanted == FRACTION)), scaled, values), wanted, moved
