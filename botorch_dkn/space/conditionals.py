"""Parameters that apply only while another one has certain values.

An `active_when` lists values of a parent. Any of them may be a comparison such as `">= 2"`, or
several that are joined by `and`.
"""

import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import listing
from botorch_dkn.space.parameters import (
    Categorical,
    Parameter,
    idle_number,
    rule_in_words,
    value_of,
)
from botorch_dkn.space.values import Value, is_number, places_of

Comparisons = tuple[tuple[str, float], ...]  # signs and numbers, which must all hold
_COMPARISON = re.compile(r"\s*(<=|>=|==|!=|<|>)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")


class Switch(NamedTuple):
    """The numbers in a parent's column for which its child applies: some `values`, or `ranges`."""

    values: Tensor
    ranges: tuple[Comparisons, ...] = ()

    @classmethod
    def of(cls, parent: Parameter, rule: Sequence[Value]) -> "Switch":
        """From one parent's list in an `active_when`."""
        ranges = tuple(filter(None, map(_comparisons, rule)))
        if not isinstance(parent, Categorical):
            return cls(_tensor([value for value in rule if is_number(value)]), ranges)
        named = [place for place in places_of(rule, parent.choices) if place is not None]
        numbers = _tensor([c if is_number(c) else torch.nan for c in parent.choices])
        compared = cls(numbers[:0], ranges).on(numbers) & ~numbers.isnan()
        return cls(_tensor([*named, *compared.nonzero()[:, 0].tolist()]))

    def on(self, x: Tensor) -> Tensor:
        """Marks the numbers for which the child applies."""
        found = _same(x[..., None], self.values.to(x)).any(-1)
        for comparisons in self.ranges:
            found = found | torch.stack([_holds(x, *each) for each in comparisons]).all(0)
        return found


class Conditional(NamedTuple):
    """A column that applies only while `parent` has it switched on, and else rests at `idle`."""

    column: int
    parent: int
    switch: Switch
    idle: float


def conditionals_of(space: Sequence[Parameter]) -> tuple[Conditional, ...]:
    """The rules of some parameters, parents before their children. Absent parents set no rule."""
    names, rules, placed = [p.name for p in space], [], set[str]()
    while waiting := [p for p in space if p.name not in placed]:
        ready = [p for p in waiting if placed >= (p.active_when or {}).keys() & set(names)]
        if not ready:
            raise ValueError(
                f"In active_when, {listing(p.name for p in waiting)} depend on each other in a "
                "circle. One of them must always apply."
            )
        for p in ready:
            for name, values in (p.active_when or {}).items():
                if name in names:
                    column, parent = names.index(p.name), names.index(name)
                    switch = Switch.of(space[parent], values)
                    rules.append(Conditional(column, parent, switch, idle_number(p)))
        placed.update(p.name for p in ready)
    return tuple(rules)


def check_parents(space: Sequence[Parameter]) -> None:
    """Refuses an `active_when` that names an unknown parameter, or none of its choices."""
    known = {p.name: p for p in space}
    for p in space:
        for name, values in (p.active_when or {}).items():
            switch = Switch.of(known[name], values) if name in known else None
            if switch is None or not (len(switch.values) or switch.ranges):
                raise ValueError(
                    f"{p.name!r} is active when {name!r} is {listing(values)}, which it never is. "
                    f"Name one of {listing(known)}, and values that it can have or a comparison "
                    "such as '>= 2'."
                )
    conditionals_of(space)


def with_new_choices(space: Sequence[Parameter], old: Sequence[Parameter]) -> list[Parameter]:
    """The parameters with their children switched on for each value that `old` could not have.

    Nothing is known of such a value, and a child that was wrongly off would never be tuned.
    """
    before = {p.name: p for p in old if isinstance(p, Categorical)}
    new: dict[str, list[Value]] = {}
    for p in space:
        if p.name in before and isinstance(p, Categorical):
            places = places_of(p.choices, before[p.name].choices)
            new[p.name] = [c for c, place in zip(p.choices, places, strict=True) if place is None]
        elif p.name in before:  # a list has become a range
            numbers = [choice for choice in before[p.name].choices if is_number(choice)]
            new[p.name] = [other_than(numbers)] if numbers else []

    def widened(p: Parameter) -> Parameter:
        rules = (p.active_when or {}).items()
        return replace(p, active_when={n: [*on, *new.get(n, ())] for n, on in rules})

    return [widened(p) for p in space]


def remarks_on_idle(space: Sequence[Parameter], names: Sequence[str]) -> list[str]:
    """A note on each of some parameters, for which a value was given where they do not apply."""
    return [
        f"{p.name!r} applies only when {rule_in_words(p.active_when or {})}. Elsewhere its value "
        "is not kept, and you can leave it out."
        for p in space
        if p.name in names
    ]


def both(parent: Parameter, first: Sequence[Value], second: Sequence[Value]) -> list[Value]:
    """The rule that switches a child on just where two others do."""
    one, other = Switch.of(parent, first), Switch.of(parent, second)
    values = torch.cat([one.values, other.values]).unique()
    shared = [value_of(parent, x) for x in values[one.on(values) & other.on(values)].tolist()]
    ranges = (a + b for a in one.ranges for b in other.ranges)
    return [*shared, *(" and ".join(f"{sign} {x:.15g}" for sign, x in each) for each in ranges)]


def other_than(numbers: Sequence[float]) -> str:
    """The comparison that every other number meets."""
    return " and ".join(f"!= {number:.15g}" for number in sorted(numbers))


def idle_marks(rules: Sequence[Conditional], X: Tensor) -> Tensor:
    """Marks the entries of `... x d` settings that do not apply."""
    idle = torch.zeros_like(X, dtype=torch.bool)
    for rule in rules:
        applies = rule.switch.on(X[..., rule.parent].detach())
        idle[..., rule.column] |= ~applies | idle[..., rule.parent]
    return idle


def at_rest(rules: Sequence[Conditional], X: Tensor) -> Tensor:
    """The settings with each entry that does not apply at its idle value. Gradients pass."""
    if not rules:
        return X
    values = X.new_zeros(X.shape[-1])
    for rule in rules:
        values[rule.column] = rule.idle
    return torch.where(idle_marks(rules, X), values, X)


def _comparisons(value: Value) -> Comparisons:
    """Those that a text consists of, or none if it is anything else."""
    if not isinstance(value, str):
        return ()
    found = [_COMPARISON.fullmatch(part) for part in value.split(" and ")]
    return tuple((each[1], float(each[2])) for each in found if each) if all(found) else ()


def _holds(x: Tensor, sign: str, number: float) -> Tensor:
    same = _same(x, x.new_tensor(number))
    if sign in ("==", "!="):
        return same if sign == "==" else ~same & ~x.isnan()
    beyond = (operator.lt if sign[0] == "<" else operator.gt)(x, number)
    return beyond | same if sign.endswith("=") else beyond & ~same


def _same(x: Tensor, values: Tensor) -> Tensor:
    return torch.isclose(x, values, rtol=2e-7, atol=0)


def _tensor(numbers: list) -> Tensor:
    with torch.inference_mode(False):  # or a cached rule could never take part in a gradient
        return torch.tensor(numbers, dtype=torch.float64)
