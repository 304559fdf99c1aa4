"""The search space of an objective, as far as its trials and a history show it.

An objective declares its space only by running: which parameters it asks for, and in which ranges,
may depend on the values that it has got so far.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch

from botorch_dkn.history.parents import MOST_LEVELS, Parent, Rules, levels_of, rules_of
from botorch_dkn.prior.learned import Learned
from botorch_dkn.space import Space
from botorch_dkn.space.conditionals import both
from botorch_dkn.space.constraints import Compound, Constraint
from botorch_dkn.space.formulas import compared_with
from botorch_dkn.space.joining import union
from botorch_dkn.space.parameters import Categorical, Parameter, spacing, value_of
from botorch_dkn.space.reading import number_of
from botorch_dkn.space.values import Value, identity

LUCK = 0.05  # the chance of a coincidence below which a history shows a narrower branch


class Seen(NamedTuple):
    """One trial: what it asked for, in order, what it got, and how it ended."""

    asked: Mapping[str, Parameter]
    values: Mapping[str, Value]
    whole: bool
    pruned: bool = False


class Branches(NamedTuple):
    """The range of a parameter for some values of its `parent`."""

    parent: str
    ranges: list[tuple[Value, Parameter]]


def with_rules(parameters: Sequence[Parameter], trials: Sequence[Seen]) -> list[Parameter]:
    """The parameters with an `active_when` that accounts for the trials that left them out.

    A rule that a parameter has already is kept, as far as no trial contradicts it.
    """
    columns = {p.name: Parent(p, _numbers(p, trials)) for p in parameters}
    whole, found = np.array([trial.whole for trial in trials], dtype=bool), []
    for p in parameters:
        present = np.array([p.name in trial.asked for trial in trials], dtype=bool)
        rules = _upheld(p, columns, present)
        unexplained = whole & ~present
        for name, rule in rules.items():
            unexplained &= ~columns[name].switches_off(rule) if name in columns else True
        rows = whole | present
        earlier = _earlier(p.name, trials) if unexplained.any() else []
        parents = [Parent(columns[name].parameter, columns[name].x[rows]) for name in earlier]
        for name, rule in rules_of(parents, present[rows], unexplained[rows]).items():
            rules[name] = (
                both(columns[name].parameter, rules[name], rule) if name in rules else rule
            )
        found.append(replace(p, active_when={name: on for name, on in rules.items() if on}))
    return found


def _upheld(p: Parameter, columns: Mapping[str, Parent], present: np.ndarray) -> Rules:
    """Its rules, with every value of a parent for which a trial has asked for it."""
    rules: Rules = {}
    for name, rule in (p.active_when or {}).items():
        if name not in columns:
            continue
        parent = columns[name]
        further = np.unique(parent.x[present & parent.switches_off(rule)])
        if not np.isnan(further).any():  # or else it does not wait for this parent at all
            rules[name] = [*rule, *(value_of(parent.parameter, x) for x in further)]
    return rules


def _numbers(p: Parameter, trials: Sequence[Seen]) -> np.ndarray:
    values = [trial.values.get(p.name, math.nan) for trial in trials]
    numbers = {key: number_of(p, value) for key, value in {identity(v): v for v in values}.items()}
    return np.array([numbers[identity(value)] for value in values], dtype=float)


def _earlier(name: str, trials: Sequence[Seen]) -> list[str]:
    """The parameters that were asked for before this one, whenever it was."""
    orders = {tuple(trial.asked): None for trial in trials if name in trial.asked}
    before = [order[: order.index(name)] for order in orders]
    return [other for other in before[0] if all(other in each for each in before)] if before else []


def range_of(
    name: str, trials: Sequence[Seen], history: Learned | None
) -> tuple[Parameter, Branches | None]:
    """The values that the next trial may ask for, and on what they depend, if that is known."""
    own = [trial for trial in trials if name in trial.asked]
    ranges = [trial.asked[name] for trial in own]
    if isinstance(ranges[-1], Categorical):  # Optuna allows only one list of choices
        return ranges[-1], None
    known = {p.name: p for p in history.space} if history else {}
    for branches in _groupings(name, own):
        widest = reduce(union, dict.fromkeys(p for _, p in branches.ranges))
        unseen = len(branches.ranges) < levels_of(own[-1].asked[branches.parent])
        if unseen and history and _narrower_in(history, name, branches):
            return union(widest, _bounded_as(widest, known[name])), branches
        if len(set(ranges)) > 1:
            return widest, branches
    # A range that keeps changing is computed from other values. One that changed once was edited.
    changing = len(set(ranges[-2:])) > 1 and len(set(ranges)) > 2
    return reduce(union, dict.fromkeys(ranges)) if changing else ranges[-1], None


def _groupings(name: str, trials: Sequence[Seen]) -> Iterator[Branches]:
    """For each earlier parameter whose value has always settled this one's range, those ranges."""
    for parent in reversed(_earlier(name, trials)):
        if levels_of(trials[-1].asked[parent]) <= MOST_LEVELS:
            pairs = [(trial.values[parent], trial.asked[name]) for trial in trials]
            latest = {identity(value): (value, p) for value, p in pairs}
            if all(latest[identity(value)][1] == p for value, p in pairs):
                yield Branches(parent, list(latest.values()))


def _narrower_in(history: Learned, name: str, branches: Branches) -> bool:
    """Whether the history too kept to these ranges in these branches, and went beyond in others."""
    space = history.space
    if not {name, branches.parent} <= set(space.names):
        return False
    child, parent = space.names.index(name), space.names.index(branches.parent)
    if isinstance(space[child], Categorical):
        return False
    X = history.logged_settings
    X = X[~space.idle(X)[:, child]]
    chance = 1.0
    for value, p in branches.ranges:
        inside = torch.isclose(X[:, child], X[:, child].clamp(p.lower, p.upper))
        rows = torch.isclose(X[:, parent], X.new_tensor(number_of(space[parent], value)))
        if not inside[rows].all():
            return False
        chance *= float(inside.double().mean()) ** int(rows.sum())
    return chance < LUCK


def _bounded_as(p: Parameter, other: Parameter) -> Parameter:
    """A range of the same kind and scale as `p` that covers about that of `other`."""
    assert not isinstance(p, Categorical)
    if p.values:
        return other
    step = spacing(p)
    lower = other.lower if other.lower > p.floor else p.lower
    if not step:
        return replace(p, lower=lower, upper=max(other.upper, lower))
    below, above = max(p.lower - lower, 0) // step, max(other.upper - p.upper, 0) // step
    return replace(p, lower=p.lower - below * step, upper=p.upper + above * step)


def within_branches(space: Space, name: str, branches: Branches) -> Iterator[Constraint]:
    """The constraints that keep a parameter within the range of each branch."""
    child, parent = space.names.index(name), space.names.index(branches.parent)
    for value, p in branches.ranges:
        if (p.lower, p.upper) != (space[child].lower, space[child].upper):
            elsewhere = compared_with(len(space), parent, "!=", number_of(space[parent], value))
            ends = [(">=", p.lower), ("<=", p.upper)]
            inside = tuple(compared_with(len(space), child, *end) for end in ends)
            yield Compound((elsewhere, Compound(inside, True, "")), False, "")


def unrepeated(space: Space, trials: Sequence[Seen], given: Sequence[int]) -> Iterator[Constraint]:
    """Rules out the trials that left a parameter out for a reason that no rule accounts for.

    Another value of that parameter would look like a new setting, and would run the same trial.
    That goes too for an objective that prunes a combination before it asks for the rest.
    """
    tuned = [(i, p) for i, p in enumerate(space) if i not in given]
    for trial in (each for each in trials if each.whole or each.pruned):
        own = [(i, p) for i, p in tuned if p.name in trial.values]
        if not own or len(own) == len(tuned) or not all(spacing(p) for _, p in own):
            continue
        numbers = [number_of(p, trial.values.get(p.name, math.nan)) for p in space]
        idle = space.idle(torch.tensor(numbers, dtype=torch.float64))
        if any(math.isnan(numbers[i]) and not idle[i] for i, _ in tuned):
            others = (compared_with(len(space), i, "!=", numbers[i]) for i, _ in own)
            yield Compound(tuple(others), False, "")
