"""Constraints on parameters. Each is an object that says which settings break it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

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
