"""Finds columns that follow from another one, and so cannot be tuned apart from it."""

import numpy as np
import pandas as pd

from botorch_dkn.capacity import MAX_PARAMETERS
from botorch_dkn.tables.columns import MOST_LEVELS, Column

FEWEST_REPEATS = 6  # rows that repeat a category: with fewer, a column may follow it by chance


def properties(columns: list[Column]) -> dict[str, str]:
    """The columns that have one value for each choice of a category, as a valve type's bore."""
    columns, found = columns[: 2 * MAX_PARAMETERS], dict[str, str]()
    codes = {column.name: pd.factorize(_values(column))[0] for column in columns}
    categories = [column.name for column in columns if not column.is_numeric]
    for category in sorted(categories, key=lambda name: -codes[name].max()):
        if category not in found:
            followers = (n for n in codes if n != category and _follows(codes[n], codes[category]))
            found = dict.fromkeys(followers, f"set by {category!r}") | found
    return found


def _follows(codes: np.ndarray, category: np.ndarray) -> bool:
    """Whether each category goes with one code. Blanks are -1 in both, and are passed over."""
    for rows in (slice(256), slice(None)):  # most columns are ruled out by the first few rows
        filled = (codes[rows] >= 0) & (category[rows] >= 0)
        own, kinds = codes[rows][filled], category[rows][filled]
        usual = np.full(kinds.max(initial=0) + 1, -1)
        usual[kinds] = own
        if (usual[kinds] != own).any():
            return False
    # A value that one row alone has goes with its category whether it is tuned or not.
    repeated = np.bincount(kinds) > 1
    enough = len(own) - (usual >= 0).sum() >= FEWEST_REPEATS
    return bool(enough and len(set(usual[: len(repeated)][repeated])) > 1)


def _values(column: Column) -> pd.Series:
    return pd.Series(column.numbers.values if column.is_numeric else column.labels)


def twins(columns: list[Column]) -> dict[str, str]:
    """The columns that repeat an earlier one, in other units or under other labels."""
    columns, found = columns[: 2 * MAX_PARAMETERS], dict[str, str]()
    codes = {column.name: pd.factorize(_values(column))[0] for column in columns}
    settings = len(pd.DataFrame(codes).drop_duplicates())
    for i, column in enumerate(columns):
        for earlier in (each for each in columns[:i] if each.name not in found):
            paired = np.array_equal(codes[column.name], codes[earlier.name])
            if _converted(column, earlier) or (paired and _relabelled(column, earlier, settings)):
                found[column.name] = f"the same setting as {earlier.name!r}"
                break
    return found


def _converted(column: Column, earlier: Column) -> bool:
    """Whether two columns of numbers are the same up to a straight line and rounding."""
    if not (column.is_numeric and earlier.is_numeric) or len(column.numbers.values) < 8:
        return False
    return _in_line(earlier.numbers.values, column.numbers.values) and _values(column).nunique() > 2


def _relabelled(column: Column, earlier: Column, settings: int) -> bool:
    """Whether it is more than chance that each value of a column goes with one of the other's.

    If one design or one seed was used on every system, any two continuous parameters pair up like
    that. So numbers must keep their order, or be a short list of whole codes that recurs among the
    distinct `settings`.
    """
    values, others = _values(column), _values(earlier)
    if len(values) < max(3 * (levels := values.nunique()), 12):
        return False
    if not (column.is_numeric and earlier.is_numeric):
        return True
    short_list = levels <= min(MOST_LEVELS, settings / 2)
    coded = any((each.dropna() % 1 == 0).all() for each in (values, others))
    return (short_list and coded) or abs(values.corr(others, method="spearman")) > 0.999


def _in_line(a: np.ndarray, b: np.ndarray) -> bool:
    step = len(a) // 1000 + 1
    a, b = a[::step], b[::step]
    both = np.isfinite(a) & np.isfinite(b)
    if both.sum() < max(0.9 * len(a), 3):
        return False
    ranks = [pd.Series(x[both]).rank() for x in (a, b)]
    with np.errstate(all="ignore"):
        fits = [abs(np.corrcoef(*pair)[0, 1]) for pair in ((a[both], b[both]), ranks)]
    return fits[0] > 0.9999 and fits[1] > 0.999
