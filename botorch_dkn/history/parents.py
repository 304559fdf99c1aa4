"""The rule by which a history shows that one parameter applies only for some values of another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd


class Switch(NamedTuple):
    """The values of a parent with which its child was present, and those with which it was not."""

    on: set
    off: set


def switch(parent: Sequence | np.ndarray, present: Sequence[bool] | np.ndarray) -> Switch | None:
    """How a parent decides whether its child is present, or None if it does not decide that.

    It decides if it has a value wherever the child is present, and if none of those values comes
    with an absent child.

    Args:
        parent: Its value in each trial, or None or NaN where it has none.
        present: Whether each trial has the child.
    """
    values, has_child = pd.Series(parent), np.asarray(present, dtype=bool)
    if values[has_child].isna().any():
        return None
    on = set(values[has_child].unique())
    off = set(values[~has_child].dropna().unique())
    return Switch(on, off) if on and off and on.isdisjoint(off) else None
