"""Constraints on parameters. Each is an object that says which settings break it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from botorch_dkn.space.conditionals import Conditional, idle_marks

SLACK = 1e-10  # relative: what rounding may add to a sum that is meant to sit on its bound
FLOAT32 = 2e-7  # relative: the same for settings that may have passed through float32
ROUNDING = 0.02  # relative: the most that a log's rounding is believed to add to such a sum


class Constraint(Protocol):
    """A demand on the `d` parameters of a setting."""

    @property
    def text(self) -> str:
        """The constraint as the user wrote it."""

    @property
    def columns(self) -> Tensor:
        """Marks the parameters that it depends on."""

    @property
    def equality(self) -> bool:
        """Whether it demands one value, and not a range of them."""

    def excess(self, X: Tensor) -> Tensor:
        """For each of `n x d` settings, how far its value lies above the bound."""

    def broken(self, X: Tensor, logged: bool = False) -> Tensor:
        """Marks the settings that break it. `logged` ones may have been rounded by the user."""


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """`weights @ x <= bound`, or for an `equality`, `weights @ x == bound`."""

    weights: Tensor
    bound: float
    text: str = ""
    equality: bool = False

    @property
    def columns(self) -> Tensor:
        """Marks the parameters that have a weight."""
        return self.weights != 0

    def excess(self, X: Tensor) -> Tensor:
        """The weighted sum less the bound."""
        return X @ self.weights - self.bound

    def broken(self, X: Tensor, logged: bool = False) -> Tensor:
        """Marks the settings that miss the bound by more than rounding explains."""
        size = X.abs() @ self.weights.abs()
        slack = (FLOAT32 if logged else SLACK) * size
        if not self.equality:
            return ~(self.excess(X) <= slack)
        if logged:
            rounding = last_decimal(X) @ self.weights.abs()
            slack = slack + rounding.minimum(ROUNDING * size)
        return ~(self.excess(X).abs() <= slack)

    def sides(self) -> list[tuple[Tensor, float]]:
        """The weights and the bound of each inequality that it consists of."""
        signs = (1, -1) if self.equality else (1,)
        return [(sign * self.weights, sign * self.bound) for sign in signs]

    def opposes(self, other: Constraint) -> bool:
        """Whether the two together are an equality."""
        if not isinstance(other, LinearConstraint):
            return False
        return self.bound == -other.bound and torch.equal(self.weights, -other.weights)


@dataclass(frozen=True, eq=False)
class Compound:
    """Constraints that are joined by `and` if `every` one must hold, and otherwise by `or`."""

    parts: tuple[Constraint, ...]
    every: bool
    text: str

    @property
    def columns(self) -> Tensor:
        """Marks the parameters that any part depends on."""
        return torch.stack([part.columns for part in self.parts]).any(0)

    @property
    def equality(self) -> bool:
        """Whether any part demands one value."""
        return any(part.equality for part in self.parts)

    def excess(self, X: Tensor) -> Tensor:
        """That of the part which decides."""
        each = torch.stack([part.excess(X) for part in self.parts])
        return each.amax(0) if self.every else each.amin(0)

    def broken(self, X: Tensor, logged: bool = False) -> Tensor:
        """Marks the settings that break any part, or that break all of them."""
        each = torch.stack([part.broken(X, logged) for part in self.parts])
        return each.any(0) if self.every else each.all(0)


@dataclass(frozen=True, eq=False)
class WhereApplicable:
    """A comparison that binds only where all the parameters that it names apply."""

    comparison: Constraint
    rules: Sequence[Conditional]

    @property
    def text(self) -> str:
        """The comparison's."""
        return self.comparison.text

    @property
    def columns(self) -> Tensor:
        """The comparison's."""
        return self.comparison.columns

    @property
    def equality(self) -> bool:
        """The comparison's."""
        return self.comparison.equality

    def excess(self, X: Tensor) -> Tensor:
        """The comparison's, or -1 where it does not bind."""
        return self.comparison.excess(X).where(self._binds(X), -1.0)

    def broken(self, X: Tensor, logged: bool = False) -> Tensor:
        """Marks the settings at which it binds and fails."""
        return self.comparison.broken(X, logged) & self._binds(X)

    def _binds(self, X: Tensor) -> Tensor:
        return ~(idle_marks(self.rules, X) & self.columns).any(-1)


def where_applicable(constraint: Constraint, rules: Sequence[Conditional]) -> Constraint:
    """The constraint with each of its comparisons binding only where its parameters apply."""
    if isinstance(constraint, Compound):
        return replace(
            constraint, parts=tuple(where_applicable(p, rules) for p in constraint.parts)
        )
    conditional = any(constraint.columns[rule.column] for rule in rules)
    if not conditional or isinstance(constraint, WhereApplicable):
        return constraint
    return WhereApplicable(constraint, rules)


def with_equalities(constraints: Iterable[Constraint]) -> tuple[Constraint, ...]:
    """The same demands, with each pair of opposite inequalities as one equality."""
    found: list[Constraint] = []
    for new in constraints:
        for place, old in enumerate(found):
            if isinstance(old, LinearConstraint) and old.opposes(new):
                found[place] = replace(old, equality=True)
                break
        else:
            found.append(new)
    return tuple(found)


def last_decimal(X: Tensor) -> Tensor:
    """Half of the last decimal that each value is written with, in float32 too."""
    found = torch.zeros_like(X)
    for places in range(6, -1, -1):
        exact = torch.isclose(X.round(decimals=places), X, rtol=FLOAT32, atol=0)
        found = found.masked_fill(exact, 0.5 * 10.0**-places)
    return found
