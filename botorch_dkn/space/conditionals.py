"""Parameters that apply only while another one has certain values."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import listing
from botorch_dkn.space.parameters import Categorical, Parameter, Value, idle_number


class Conditional(NamedTuple):
    """A column that applies only while `parent` has one of `values`, and else rests at `idle`."""

    column: int
    parent: int
    values: Tensor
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
                    numbers = _numbers(space[names.index(name)], values)
                    column, parent = names.index(p.name), names.index(name)
                    rules.append(Conditional(column, parent, numbers, idle_number(p)))
        placed.update(p.name for p in ready)
    return tuple(rules)


def check_parents(space: Sequence[Parameter]) -> None:
    """Refuses an `active_when` that names an unknown parameter, or none of its choices."""
    known = {p.name: p for p in space}
    for p in space:
        for name, values in (p.active_when or {}).items():
            if name not in known or not len(_numbers(known[name], values)):
                raise ValueError(
                    f"{p.name!r} is active when {name!r} is {listing(values)}, which it never is. "
                    f"Name one of {listing(known)}, and values that it can have."
                )
    conditionals_of(space)


def idle_marks(rules: Sequence[Conditional], X: Tensor) -> Tensor:
    """Marks the entries of `... x d` settings that do not apply."""
    idle = torch.zeros_like(X, dtype=torch.bool)
    for rule in rules:
        parent = X[..., rule.parent, None].detach()
        applies = torch.isclose(parent, rule.values.to(X), rtol=2e-7, atol=0).any(-1)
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


def _numbers(parent: Parameter, values: Sequence[Value]) -> Tensor:
    if isinstance(parent, Categorical):
        found: list = [place for place in map(parent.index, values) if place is not None]
    else:
        found = [value for value in values if not isinstance(value, str)]
    with torch.inference_mode(False):
        return torch.tensor(found, dtype=torch.float64)
