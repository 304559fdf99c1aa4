"""Reads constraints on parameters, such as `solvent != 'water' or kp * ki <= 6`.

The text is parsed into a tree, and never evaluated. From the loosest binding to the tightest:

    any        = all ("or" all)*
    all        = negated ("and" negated)*
    negated    = "not" negated | sum (comparison sum)*
    sum        = product (("+" | "-") product)*
    product    = signed (("*" | "/" | "%") signed)*
    signed     = ("+" | "-") signed | atom ("**" signed)?
    atom       = number | choice | name | function "(" sum ("," sum)* ")" | "(" any ")"
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch

from botorch_dkn._util import listing, unknown_name
from botorch_dkn.capacity import MAX_EXPRESSION, MAX_NESTING, check_limit
from botorch_dkn.space.constraints import Compound, Constraint
from botorch_dkn.space.expressions import (
    NUMBER,
    QUOTED,
    SIGNS,
    WITHOUT_UNITS,
    malformed,
    spellings_of,
)
from botorch_dkn.space.formulas import BINARY, UNARY, Comparison, Node
from botorch_dkn.space.parameters import Categorical, Parameter, spacing
from botorch_dkn.space.values import Value, number_in, places_of
from botorch_dkn.written.units import known

ON_OUTCOMES = (
    "A constraint on outcomes must be linear: a sum of names times numbers, without `or` and "
    "`not`. For abs(y) <= 2, write '-2 <= y <= 2'."
)
_FUNCTIONS = (*UNARY, "min", "max")
_COMPARISONS = ("<=", "<", ">=", ">", "==", "!=")
_OPPOSITE = {"<=": "<", "<": "<=", "==": "!=", "!=": "=="}  # once the sides are swapped
_CONSTANTS = {"none": None, "true": True, "false": False}
_SYMBOL = re.compile(r"\*\*|<=|>=|==|!=|=<|=>|[-+*/%^(),<>=≤≥≠−]|(?i:and|or|not)(?![\w.])")
_WORD = re.compile(r"((?!\s(?i:and|or)\b|!=)[^-+*/%^(),<>=≤≥≠−])+")
_NO_NUMBER = 1e300  # a choice that is text is equal to no number


class Choice(NamedTuple):
    """A quoted text, or None, True or False."""

    value: Value


Term = Node | Choice | Comparison | Compound


def parse_formula(
    text: str, space: Sequence[Parameter], outcomes: Sequence[str] = ()
) -> list[Constraint]:
    """The constraints that a text about the parameters consists of. It may not name `outcomes`."""
    check_limit(len(text), MAX_EXPRESSION, "characters in an expression", "Shorten it.")
    parser = _Parser(text, space, list(_tokens(text, space, outcomes)))
    whole = parser.truth(parser.any())
    if parser.tokens:
        raise malformed(text, "A bracket is not opened, or an operator is missing.")
    return list(whole.parts) if isinstance(whole, Compound) and whole.every else [whole]


def _negated(constraint: Constraint) -> Comparison | Compound:
    """The opposite demand. It is taken down to the comparisons, which may be undefined or idle."""
    if isinstance(constraint, Compound):
        parts = tuple(map(_negated, constraint.parts))
        return replace(constraint, parts=parts, every=not constraint.every)
    assert isinstance(constraint, Comparison)
    sign = _OPPOSITE[constraint.sign]
    return replace(constraint, left=constraint.right, sign=sign, right=constraint.left)


def _tokens(text: str, space: Sequence[Parameter], outcomes: Sequence[str]) -> Iterator[str | Term]:
    """Symbols and functions as text, and everything else as terms."""
    names = [p.name for p in space]
    spellings, rest = spellings_of([*names, *(n for n in outcomes if n not in names)]), text.strip()
    while rest:
        token: str | Term
        if word := next((form for form in spellings if _begins(rest, form)), None):
            if spellings[word] not in names:
                raise malformed(text, ON_OUTCOMES)
            token = Node(column=names.index(spellings[word]))
        elif match := QUOTED.match(rest):
            word, token = match[0], Choice(match[0][1:-1])
        elif match := NUMBER.match(rest):
            word, token = match[0], Node(number=float(match[0]))
        elif match := _SYMBOL.match(rest):
            word, token = match[0], (SIGNS | {"^": "**", "≠": "!="}).get(match[0], match[0].lower())
        else:
            word = next(_WORD.finditer(rest))[0].rstrip()
            token = _word(word, rest[len(word) :].lstrip().startswith("("), text, space)
        yield token
        rest = rest[len(word) :].lstrip()


def _word(word: str, called: bool, text: str, space: Sequence[Parameter]) -> str | Choice:
    """A function or a constant, since any other word is a mistake."""
    if called and word in _FUNCTIONS:
        return word
    if word == "None" or (word.lower() in _CONSTANTS and not _is_choice(word, space)):
        return Choice(_CONSTANTS[word.lower()])
    if _is_choice(word, space):
        raise malformed(text, f"Put the category in quotation marks, as {word!r}.")
    if re.search(r"[&|]|\bin\b", word):
        raise malformed(text, "There is no in, & or |. Join comparisons with and, or and not.")
    if known(word):
        raise malformed(text, WITHOUT_UNITS)
    if called:
        raise malformed(text, f"{word!r:.40} is no function. Use {listing(_FUNCTIONS)}.")
    raise unknown_name("parameter", word, [p.name for p in space])


def _is_choice(word: str, space: Sequence[Parameter]) -> bool:
    return any(isinstance(p, Categorical) and word in p.choices for p in space)


def _begins(text: str, name: str) -> bool:
    """Whether the text begins with that name as a whole, and not with a call."""
    start, after = text[: len(name)], text[len(name) :]
    if name not in (start, start.lower()) or (name[-1].isalnum() and after[:1].isalnum()):
        return False
    after = after.lstrip()
    return not after or (bool(_SYMBOL.match(after)) and after[0] != "(")


@dataclass
class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    text: str
    space: Sequence[Parameter]
    tokens: list[str | Term]
    depth: int = 0

    def any(self) -> Term:
        """The whole text, or what stands in brackets."""
        return self._joined(self._all, "or")

    def truth(self, term: Term) -> Comparison | Compound:
        """A term that must be true or false, as a boolean parameter is by itself."""
        if isinstance(term, Comparison | Compound):
            return term
        p = self._category(term)
        if p is None or not all(isinstance(choice, bool) for choice in p.choices):
            raise malformed(self.text, "Write it as two formulas with <= or >= between them.")
        return self._compared(term, "==", Node(number=1.0))

    def _take(self, *symbols: str) -> str | None:
        """Removes and returns the next token if it is one of these."""
        found = self.tokens and isinstance(self.tokens[0], str) and self.tokens[0] in symbols
        return str(self.tokens.pop(0)) if found else None

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self.depth += 1
        check_limit(self.depth, MAX_NESTING, "levels of nesting in an expression", "Simplify it.")
        yield
        self.depth -= 1

    def _all(self) -> Term:
        return self._joined(self._negated, "and")

    def _joined(self, part: Callable[[], Term], word: str) -> Term:
        parts = [part()]
        while self._take(word):
            parts.append(part())
        if len(parts) == 1:
            return parts[0]
        return Compound(tuple(map(self.truth, parts)), word == "and", self.text)

    def _negated(self) -> Term:
        if self._take("not"):
            with self._nested():
                return _negated(self.truth(self._negated()))
        sides, signs = [self._sum()], []
        while sign := self._take(*_COMPARISONS):
            signs.append(sign)
            sides.append(self._sum())
        pairs = zip(pairwise(sides), signs, strict=True)
        found = [self._compared(left, sign, right) for (left, right), sign in pairs]
        return Compound(tuple(found), True, self.text) if len(found) > 1 else (found or sides)[0]

    def _compared(self, left: Term, sign: str, right: Term) -> Comparison:
        if sign.startswith(">"):
            left, sign, right = right, sign.replace(">", "<"), left
        if sign in ("==", "!="):
            one, other = self._as_equals(left, right)
        else:
            one, other = self._number(left), self._number(right)
        if not (used := one.columns() | other.columns()):
            raise malformed(self.text, "It depends on no parameter.")
        columns = torch.tensor([i in used for i in range(len(self.space))])
        discrete = all(spacing(self.space[i]) or self.space[i].values for i in used)
        return Comparison(one, sign, other, columns, self.text, discrete)

    def _as_equals(self, left: Term, right: Term) -> tuple[Node, Node]:
        """Two numbers that are equal just if the terms are, though those may be categories."""
        if self._category(left) is None:
            left, right = right, left
        if (p := self._category(left)) is None or not isinstance(left, Node):
            return self._number(left), self._number(right)
        if isinstance(right, Choice):
            if (place := p.index(right.value)) is None:
                raise unknown_name(f"choice of {p.name!r} called", right.value, map(str, p.choices))
            return left, Node(number=float(place))
        if (other := self._category(right)) is not None and isinstance(right, Node):
            places = places_of(other.choices, p.choices)
            return left, right._replace(table=tuple(-1.0 if i is None else i for i in places))
        return self._number(left, _NO_NUMBER), self._number(right)

    def _category(self, term: Term) -> Categorical | None:
        """The parameter, if a term is a categorical one by itself."""
        column = term.column if isinstance(term, Node) and not term.table else None
        p = None if column is None else self.space[column]
        return p if isinstance(p, Categorical) else None

    def _number(self, term: Term, otherwise: float = math.nan) -> Node:
        """A term to compute with. A choice that is no number has the value `otherwise`."""
        if isinstance(term, Choice):
            remedy = f"{term.value!r:.40} can only be compared with a category, by == or !=."
            raise malformed(self.text, remedy)
        if not isinstance(term, Node):
            raise malformed(self.text, "A comparison is no number. Join it with and, or or not.")
        if (p := self._category(term)) is None:
            return term
        numbers = list(map(number_in, p.choices))
        if all(map(math.isnan, numbers)):
            example = f"{p.name} != {p.choices[0]!r}"
            raise malformed(
                self.text, f"It computes with the category {p.name!r}. Write {example}."
            )
        return term._replace(table=tuple(otherwise if math.isnan(x) else x for x in numbers))

    def _sum(self) -> Term:
        return self._chain(self._product, "+", "-")

    def _product(self) -> Term:
        return self._chain(self._signed, "*", "/", "%")

    def _chain(self, part: Callable[[], Term], *symbols: str) -> Term:
        parts, operations = [part()], []
        while operation := self._take(*symbols):
            operations.append(operation)
            parts.append(part())
        return self._node(parts, operations) if operations else parts[0]

    def _node(self, parts: Sequence[Term], operations: Sequence[str]) -> Node:
        return Node(parts=tuple(map(self._number, parts)), operations=tuple(operations))

    def _signed(self) -> Term:
        with self._nested():
            if sign := self._take("+", "-"):
                return self._node([Node(number=0.0), self._signed()], [sign])
            term = self._atom()
            return self._node([term, self._signed()], ["**"]) if self._take("**") else term

    def _atom(self) -> Term:
        if self.tokens and not isinstance(term := self.tokens[0], str):
            del self.tokens[0]
            return term
        function = self._take(*_FUNCTIONS)
        if not self._take("("):
            hint = " Here % is the remainder, and no percent sign." * ("%" in self.text)
            hint += " There is no //." * ("//" in self.text)
            raise malformed(self.text, f"A name, a number or a bracket is missing.{hint}")
        parts = [self.any()]
        while function in BINARY and self._take(","):
            parts.append(self.any())
        if self._take(","):
            raise malformed(self.text, "Quote a choice that is a list, as '(64, 64)'.")
        if not self._take(")"):
            raise malformed(self.text, "A bracket is not closed, or an operator is missing.")
        if function is None or (function in BINARY and len(parts) == 1):
            return parts[0]
        return self._node(parts, [function] * max(len(parts) - 1, 1))
