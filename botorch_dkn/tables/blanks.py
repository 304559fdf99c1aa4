"""What a blank setting means in a history: it did not apply, or nobody wrote it down."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from botorch_dkn._util import count
from botorch_dkn.history.parents import MOST_LEVELS, Parent, decides, rule_of
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, rule_in_words, value_of
from botorch_dkn.space.values import NONE, Value
from botorch_dkn.tables.columns import Column

OFTEN_BLANK = 0.15  # from this share of blanks a parameter is conditional, and not just mistyped
FEWEST_BLANKS = 3


def with_parents(
    X: np.ndarray, space: Space, ids: np.ndarray, conditions: Sequence[str], notes: list[str]
) -> Space:
    """Gives `active_when` to each column that is blank exactly when another has certain values."""
    tuned = [(p, x) for p, x in zip(space, X.T, strict=True) if p.name not in conditions]
    found = {}
    for p, x in tuned:
        blank, rows = np.isnan(x), ~_lacking(x, ids)
        if blank[rows].sum() < FEWEST_BLANKS:
            continue
        others = (Parent(other, codes[rows]) for other, codes in tuned if other is not p)
        deciding = [parent for parent in others if decides(parent.x, ~blank[rows])]
        for parent in sorted(deciding, key=lambda each: len(np.unique(each.x))):
            if values := rule_of(parent, ~blank[rows]):
                rules, idle = {parent.parameter.name: values}, value_of(p, _filler(x))
                found[p.name] = replace(p, active_when=rules, idle=idle)
                notes.append(f"{p.name!r} applies only when {rule_in_words(rules)}.")
                break
    return Space(found.get(p.name, p) for p in space)


def with_none(column: Column, others: Sequence[Column], ids: np.ndarray) -> Column:
    """An export's column of choices with None for each blank that no other column accounts for."""
    blank = np.array([label is None for label in column.labels])
    marked = blank & ~_lacking(np.where(blank, np.nan, 0.0), ids)
    if not marked.any() or (column.is_numeric and len(set(column.labels)) > MOST_LEVELS):
        return column
    rows = marked | ~blank
    for other in (each for each in others if each is not column):
        labels = np.array(other.labels, dtype=object)
        few = len(set(labels) - {None}) <= min(MOST_LEVELS, len(labels) / 2)
        if few and decides(labels[rows], ~blank[rows]):
            return column
    written = column.written._replace(missing=column.written.missing & ~marked)
    return replace(column, cells=np.where(marked, NONE, column.cells), written=written)


def fill_blanks(
    X: np.ndarray,
    space: Space,
    columns: list[Column],
    ids: np.ndarray,
    conditions: Sequence[str],
    notes: list[str],
) -> tuple[np.ndarray, dict[str, Value]]:
    """Fills the settings that do not apply, in place. Gives the usable rows, and the fillers.

    Those are of the columns that are often blank and have no parent. A condition stays blank.
    """
    usable, idle = np.ones(len(X), dtype=bool), {}
    X[:] = space.at_rest(torch.from_numpy(X)).numpy()
    for x, p, column in zip(X.T, space, columns, strict=True):
        if p.name in conditions:
            continue
        blank, lacking = np.isnan(x), _lacking(x, ids)  # `meta_train` reports the latter
        empty = blank & ~lacking & (isinstance(p, Categorical) | column.numbers.missing)
        often = empty.sum() > max(OFTEN_BLANK * (~lacking).sum(), FEWEST_BLANKS - 1)
        if often and not blank.all():
            x[empty] = filler = _filler(x)
            idle[p.name] = shown = value_of(p, filler)
            blanks = count(empty.sum(), "row")
            notes.append(f"{p.name!r} is blank in {blanks}, and was set to {shown!r} there.")
        usable &= ~np.isnan(x) | lacking
    return usable, idle


def _lacking(x: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Marks the rows of the tasks that never have this column."""
    sizes = np.bincount(ids)
    return ((np.bincount(ids, np.isnan(x)) == sizes) & (sizes > 1))[ids]


def _filler(x: np.ndarray) -> float:
    known = np.sort(x[~np.isnan(x)])
    return float(known[len(known) // 2])
