"""Formulas on parameters as trees, and comparisons of two formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn.space.constraints import FLOAT32, ROUNDING, SLACK


def _remainder(a: Tensor, b: Tensor) -> Tensor:
    """As Python's `%`, but 0.3 is a multiple of 0.1. A repair moves `a` and leaves `b`."""
    rest = torch.remainder(a, b.detach())
    return rest.where(torch.minimum(rest.abs(), (b - rest).abs()) > 1e-12 * a.abs(), 0 * rest)


UNARY: dict[str, Callable[[Tensor], Tensor]] = {
    "abs": torch.abs,
    "sqrt": torch.sqrt,
    "exp": torch.exp,
    "log": torch.log,
}
BINARY: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "%": _remainder,
    "**": torch.pow,
    "min": torch.minimum,
    "max": torch.maximum,
}


class Node(NamedTuple):
    """A `number`, a `column`, or a chain: its first part, and then each operation with a part.

    A category's column has a `table` with the number that each choice stands for.
    """

    number: float | None = None
    column: int | None = None
    table: tuple[float, ...] = ()
    parts: tuple["Node", ...] = ()
    operations: tuple[str, ...] = ()

    def value(self, X: Tensor) -> Tensor:
        """Its `n` values. They are NaN wherever any step is undefined or infinite."""
        if self.number is not None:
            return X.new_full(X.shape[:-1], self.number)
        if self.column is not None:
            x = X[..., self.column]
            if not self.table:
                return x
            places = x.nan_to_num().round().long().clamp(0, len(self.table) - 1)
            return X.new_tensor(self.table)[places] + 0 * x
        total, *rest = (part.value(X) for part in self.parts)
        if not rest:
            return _finite(UNARY[self.operations[0]](total))
        for operation, other in zip(self.operations, rest, strict=True):
            defined = ~(total.isnan() | other.isnan())  # NaN to the power 0 would be 1
            total = _finite(BINARY[operation](total, other)).where(defined, torch.nan)
        return total

    def columns(self) -> set[int]:
        """The parameters that it depends on."""
        own = set() if self.column is None else {self.column}
        return own.union(*(part.columns() for part in self.parts))


@dataclass(frozen=True, eq=False)
class Comparison:
    """`left` and `right` with one of the signs `<=`, `<`, `==` and `!=` between them.

    Attributes:
        discrete: Whether no parameter in it is continuous, so that no log has rounded any.
    """

    left: Node
    sign: str
    right: Node
    columns: Tensor
    text: str
    discrete: bool = False

    @property
    def equality(self) -> bool:
        """Whether it demands one value."""
        return self.sign == "=="

    def excess(self, X: Tensor) -> Tensor:
        """The difference of the two sides."""
        return self.left.value(X) - self.right.value(X)

    def broken(self, X: Tensor, logged: bool = False) -> Tensor:
        """Marks the settings at which it fails or is undefined."""
        left, right = self.left.value(X), self.right.value(X)
        excess, size = left - right, left.abs() + right.abs()
        if self.sign == "==":
            share = SLACK if not logged else FLOAT32 if self.discrete else ROUNDING / 2
            return ~(excess.abs() <= share * size + 1e-14)
        if self.sign == "!=":
            return ~(excess.abs() > SLACK * size + 1e-14)
        if self.sign == "<":  # 3 * 0.1 is not less than 0.3, and 0.3 is not less than 3 * 0.1
            return ~(excess < -1e-15 * size)
        return ~(excess <= (FLOAT32 if logged else 1e-15) * size)


def compared_with(width: int, column: int, sign: str, number: float) -> Comparison:
    """One of `width` columns, and a number, with `<=`, `>=`, `==` or `!=` between them."""
    left, right = Node(column=column), Node(number=float(number))
    if sign == ">=":
        left, sign, right = right, "<=", left
    return Comparison(left, sign, right, torch.arange(width) == column, "", discrete=True)


def _finite(values: Tensor) -> Tensor:
    return values.where(values.isfinite(), torch.nan)
