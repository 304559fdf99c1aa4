"""Nonlinear constraints on parameters, such as `kp * ki <= 6`. The text is parsed into a tree.

The grammar, from the loosest binding to the tightest:

    constraint = sum (comparison sum)+
    sum        = product (("+" | "-") product)*
    product    = signed (("*" | "/") signed)*
    signed     = ("+" | "-") signed | atom ("**" signed)?
    atom       = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import listing, unknown_name
from botorch_dkn.capacity import MAX_EXPRESSION, MAX_NESTING, check_limit
from botorch_dkn.space.constraints import FLOAT32, ROUNDING, SLACK
from botorch_dkn.space.expressions import NUMBER, SIGNS, malformed, spellings_of

_UNARY: dict[str, Callable[[Tensor], Tensor]] = {
    "abs": torch.abs,
    "sqrt": torch.sqrt,
    "exp": torch.exp,
    "log": torch.log,
}
_BINARY: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "min": torch.minimum,
    "max": torch.maximum,
}
_FUNCTIONS = (*_UNARY, "min", "max")
_COMPARISONS = ("<=", "<", ">=", ">", "==")
_SYMBOL = re.compile(r"\*\*|<=|>=|==|=<|=>|[-+*/^(),<>=≤≥−]")
_WORD = re.compile(r"[^-+*/^(),<>=≤≥−]+")


class Node(NamedTuple):
    """A `number`, a `column`, or a chain: its first part, and then each operation with a part."""

    number: float | None = None
    column: int | None = None
    parts: tuple["Node", ...] = ()
    operations: tuple[str, ...] = ()

    def value(self, X: Tensor) -> Tensor:
        """Its `n` values. They are NaN wherever any step is undefined or infinite."""
        if self.number is not None:
            return X.new_full(X.shape[:-1], self.number)
        if self.column is not None:
            return X[..., self.column]
        total, *rest = (part.value(X) for part in self.parts)
        if not rest:
            return _finite(_UNARY[self.operations[0]](total))
        for operation, other in zip(self.operations, rest, strict=True):
            defined = ~(total.isnan() | other.isnan())  # NaN to the power 0 would be 1
            total = _finite(_BINARY[operation](total, other)).where(defined, torch.nan)
        return total

    def columns(self) -> set[int]:
        """The parameters that it depends on."""
        own = set() if self.column is None else {self.column}
        return own.union(*(part.columns() for part in self.parts))


@dataclass(frozen=True, eq=False)
class FormulaConstraint:
    """`smaller <= larger`, which may be `strict` or an `equality`."""

    smaller: Node
    larger: Node
    columns: Tensor
    text: str
    strict: bool = False
    equality: bool = False

    def excess(self, X: Tensor) -> Tensor:
        """The difference of the two sides."""
        return self.smaller.value(X) - self.larger.value(X)

    def broken(self, X: Tensor, logged: bool = False) -> Tensor:
        """Marks the settings at which it fails or is undefined."""
        smaller, larger = self.smaller.value(X), self.larger.value(X)
        size = smaller.abs() + larger.abs()
        if self.equality:
            slack = (ROUNDING / 2 if logged else SLACK) * size + 1e-14
            return ~((smaller - larger).abs() <= slack)
        if self.strict:
            return ~(smaller < larger)
        return ~(smaller - larger <= (FLOAT32 if logged else 1e-15) * size)


def parse_formula(text: str, names: Sequence[str]) -> list[FormulaConstraint]:
    """The comparisons that a text about the parameters `names` consists of."""
    check_limit(len(text), MAX_EXPRESSION, "characters in an expression", "Shorten it.")
    parser = _Parser(text, list(_tokens(text, names)))
    sides, signs = [parser.sum()], []
    while sign := parser.take(*_COMPARISONS):
        signs.append(sign)
        sides.append(parser.sum())
    if parser.tokens or not signs:
        raise malformed(text, "Write it as two formulas with <= or >= between them.")
    found = []
    for (left, right), sign in zip(pairwise(sides), signs, strict=True):
        if not (used := left.columns() | right.columns()):
            raise malformed(text, "It depends on no parameter.")
        columns = torch.tensor([i in used for i in range(len(names))])
        smaller, larger = (right, left) if sign.startswith(">") else (left, right)
        found.append(
            FormulaConstraint(smaller, larger, columns, text, len(sign) == 1, sign == "==")
        )
    return found


def _finite(values: Tensor) -> Tensor:
    return values.where(values.isfinite(), torch.nan)


def _tokens(text: str, names: Sequence[str]) -> Iterator[str | Node]:
    """Symbols and functions as text, and numbers and parameters as nodes."""
    spellings, rest = spellings_of(names), text.strip()
    while rest:
        token: str | Node
        if word := next((form for form in spellings if _begins(rest, form)), None):
            token = Node(column=names.index(spellings[word]))
        elif match := NUMBER.match(rest):
            word, token = match[0], Node(number=float(match[0]))
        elif match := _SYMBOL.match(rest):
            word, token = match[0], (SIGNS | {"^": "**"}).get(match[0], match[0])
        else:
            token = word = next(_WORD.finditer(rest))[0].strip()
            if not rest[len(word) :].lstrip().startswith("("):
                raise unknown_name("parameter", word, names)
            if word not in _FUNCTIONS:
                raise malformed(text, f"{word!r:.40} is no function. Use {listing(_FUNCTIONS)}.")
        yield token
        rest = rest[len(word) :].lstrip()


def _begins(text: str, name: str) -> bool:
    """Whether the text begins with that name as a whole, and not with a call."""
    start, after = text[: len(name)], text[len(name) :].lstrip()
    ends = not after or (bool(_SYMBOL.match(after)) and after[0] != "(")
    return name in (start, start.lower()) and ends


@dataclass
class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    text: str
    tokens: list[str | Node]
    depth: int = 0

    def take(self, *symbols: str) -> str | None:
        """Removes and returns the next token if it is one of these."""
        found = self.tokens and isinstance(self.tokens[0], str) and self.tokens[0] in symbols
        return str(self.tokens.pop(0)) if found else None

    def sum(self) -> Node:
        """Terms that are added or subtracted."""
        return self._chain(self._product, "+", "-")

    def _product(self) -> Node:
        return self._chain(self._signed, "*", "/")

    def _chain(self, part: Callable[[], Node], *symbols: str) -> Node:
        parts, operations = [part()], []
        while operation := self.take(*symbols):
            operations.append(operation)
            parts.append(part())
        return Node(parts=tuple(parts), operations=tuple(operations)) if operations else parts[0]

    def _signed(self) -> Node:
        self.depth += 1
        check_limit(self.depth, MAX_NESTING, "levels of nesting in an expression", "Simplify it.")
        if sign := self.take("+", "-"):
            node = Node(parts=(Node(number=0.0), self._signed()), operations=(sign,))
        else:
            node = self._atom()
            if self.take("**"):
                node = Node(parts=(node, self._signed()), operations=("**",))
        self.depth -= 1
        return node

    def _atom(self) -> Node:
        if self.tokens and isinstance(node := self.tokens[0], Node):
            del self.tokens[0]
            return node
        function = self.take(*_FUNCTIONS)
        if not self.take("("):
            raise malformed(self.text, "A name, a number or a bracket is missing.")
        parts = [self.sum()]
        while function in _BINARY and self.take(","):
            parts.append(self.sum())
        if not self.take(")"):
            raise malformed(self.text, "A bracket is not closed, or an operator is missing.")
        if function is None or (function in _BINARY and len(parts) == 1):
            return parts[0]
        return Node(parts=tuple(parts), operations=(function,) * max(len(parts) - 1, 1))
