"""How trials show that one parameter applies only for some values of others.

A rule switches a child off only for values with which it was seen to be absent. For a value that
no trial had, it is on: a child that is wrongly off is never tuned, and what is told of it is lost.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from botorch_dkn.space.conditionals import Switch, other_than
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, spacing
from botorch_dkn.space.values import Value

MOST_LEVELS = 32  # numbers that can still be learned one by one, as categories are
LUCK = 1e-4  # the chance of a coincidence below which a threshold is believed

Rules = dict[str, list[Value]]  # an `active_when`


class Parent(NamedTuple):
    """A parameter, with its number in each trial, or NaN where it has none."""

    parameter: Parameter
    x: np.ndarray

    def switches_off(self, rule: Sequence[Value]) -> np.ndarray:
        """Marks the trials in which a child with this rule does not apply."""
        on = Switch.of(self.parameter, rule).on(torch.from_numpy(self.x.copy()))
        return ~on.numpy() | np.isnan(self.x)


def decides(parent: Sequence | np.ndarray, present: np.ndarray) -> bool:
    """Whether a parent has a value wherever its child is present, and others where it is not."""
    values = pd.Series(parent)
    on, off = set(values[present].unique()), set(values[~present].dropna().unique())
    return bool(on and off and on.isdisjoint(off) and not values[present].isna().any())


def rule_of(parent: Parent, present: np.ndarray, orderly: bool = False) -> list[Value]:
    """The parent's values for which the child applies, or none if the trials show no rule.

    Args:
        parent: The candidate.
        present: Whether each trial has the child.
        orderly: Whether a program chose which trials have it, so that no absence is a slip.
    """
    p, x = parent
    if np.isnan(x[present]).any():
        return []
    on = np.unique(x[present])
    off = np.setdiff1d(x[~present & ~np.isnan(x)], on)
    if not len(off):
        return []
    if isinstance(p, Categorical):
        return [choice for place, choice in enumerate(p.choices) if place not in off]
    rows = int(np.isin(x, off).sum())
    repeated = len(on) + len(off) <= len(x) / 4 or rows >= 3 * len(off)
    if len(off) <= MOST_LEVELS and (repeated or (orderly and levels_of(p) <= MOST_LEVELS)):
        lowest = isinstance(p, Integer) and np.array_equal(off, p.lower + np.arange(len(off)))
        return [f"> {off[-1]:.15g}" if lowest else other_than(off.tolist())]
    orders = math.comb(len(on) + len(off), min(len(on), len(off), 20))  # of which two are sorted
    if orders < 2 / LUCK:
        return []
    if off[-1] < on[0]:
        return [f"> {off[-1]:.15g}"]
    return [f"< {off[0]:.15g}"] if off[0] > on[-1] else []


def rules_of(parents: Sequence[Parent], present: np.ndarray, unexplained: np.ndarray) -> Rules:
    """The fewest rules that account for a program's leaving the child out of some trials.

    Of two parents that account for as many, that with fewer values wins, and then the later one.
    """
    found: Rules = {}
    candidates = [(p, rule) for p in parents if (rule := rule_of(p, present, orderly=True))]
    candidates.reverse()
    candidates.sort(key=lambda pair: levels_of(pair[0].parameter))
    explained = [parent.switches_off(rule) for parent, rule in candidates]
    while (
        candidates and (gains := [(rows & unexplained).sum() for rows in explained]) and max(gains)
    ):
        best = int(np.argmax(gains))
        parent, rule = candidates[best]
        found[parent.parameter.name], unexplained = rule, unexplained & ~explained[best]
    return found


def levels_of(p: Parameter) -> float:
    """How many values a parameter can have."""
    if p.values:
        return len(p.values)
    return (p.upper - p.lower) // spacing(p) + 1 if spacing(p) else math.inf
