"""Linear expressions such as `kp + 2*ki <= 3`. They are parsed, and never evaluated."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from botorch_dkn._util import unknown_name
from botorch_dkn.capacity import MAX_EXPRESSION, check_limit
from botorch_dkn.written.units import FRACTION, POINTS, known

Linear = dict[str, float]  # a weight for each name; the constant has the name ""
Token = tuple[str, str]  # "name", "number" or an operator, and its text

NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?(?![\w.])", re.IGNORECASE | re.ASCII)
QUOTED = re.compile(r"""'[^']*'|"[^"]*"|[‘“][^’”]*[’”]""")
_OPERATOR = re.compile(r"<=|>=|==|=<|=>|[-+*/,<>=≤≥−]")
_NONLINEAR = re.compile(
    r"\||\^|\*\*|!=|[²³√]|\b(abs|min|max|sqrt|exp|log\w*|ln|pow|a?sin|a?cos|a?tan)\s*\(", re.I
)
_WORDS = re.compile(r"(\([^()]*\)|\[[^\[\]]*\]|[^-+*/,<>=≤≥−])+|.", re.DOTALL)
SIGNS = {"≤": "<=", "=<": "<=", "≥": ">=", "=>": ">=", "=": "==", "−": "-"}
_SIDES = {"<=": [1], "<": [1], ">=": [-1], ">": [-1], "==": [1, -1]}
WITHOUT_UNITS = "Write each number without a unit, in that of its name, and with a decimal point."
_LINEAR = (
    "It must be linear: a sum of names times numbers, without brackets or functions, such as "
    "'kp + 2*ki <= 3'. For abs(x) <= 2, write '-2 <= x <= 2'."
)


class Inequality(NamedTuple):
    """A sum that must be zero or less, with the sign and the constraint that it comes from."""

    weights: Linear
    sign: str
    text: str


def parse_objectives(text: str, names: Sequence[str], any_name: bool = False) -> list[Linear]:
    """The sums to maximise in `"yield"` or `"-cost, -energy"`.

    Args:
        text: The expression.
        names: The names that it may use. They may hold spaces, units and even operators.
        any_name: Whether other words are names too, and not mistakes.
    """
    parts, _ = _split(_tokens(text, names, any_name), {","})
    sums = [_sum(part, text, "Write it as 'yield', '-cost' or '-cost, -energy'.") for part in parts]
    sums = [{name: weight for name, weight in each.items() if name and weight} for each in sums]
    if not all(sums):
        raise malformed(text, "Each objective must name an outcome.")
    return sums


def parse_constraint(
    text: str, names: Sequence[str], any_name: bool = False, units: Mapping[str, str] | None = None
) -> list[Inequality]:
    """The inequalities that `"overshoot <= 5"` or `"1 <= a + b <= 2"` consists of.

    `units` says which names were logged as percentages, so that a number may have a percent sign.
    """
    remedy = "Write it as 'overshoot <= 5' or 'kp + 2*ki >= 1'."
    tokens = list(_tokens(text, names, any_name))
    if any(kind == "percent" for kind, _ in tokens):
        factor = _percent(text, {word for kind, word in tokens if kind == "name"}, units or {})
        tokens = [
            ("number", repr(float(word[:-1]) / factor)) if kind == "percent" else (kind, word)
            for kind, word in tokens
        ]
    if [kind for kind, _ in tokens[-3:]] == ["number", ",", "number"]:
        raise malformed(text, WITHOUT_UNITS)
    parts, signs = _split(tokens, set(_SIDES))
    if not signs:
        raise malformed(text, f"It has no <= or >=. {remedy}")
    found, sums = [], (_sum(part, text, remedy) for part in parts)
    for (left, right), sign in zip(pairwise(sums), signs, strict=True):
        excess = {name: left.get(name, 0.0) - right.get(name, 0.0) for name in left | right}
        if not any(name and weight for name, weight in excess.items()):
            raise malformed(text, f"It depends on no name. {remedy}")
        for side in _SIDES[sign]:
            weights = {name: side * weight for name, weight in excess.items() if weight}
            found.append(Inequality(weights, sign, text))
    return found


def names_in(text: str, names: Sequence[str]) -> set[str]:
    """Those of some names that an expression uses."""
    return {name for _, name in _scanned(text, names) if name}


def renamed_in(text: str, names: Mapping[str, str]) -> str:
    """An expression with each of some names replaced by another."""
    for match, name in reversed(_scanned(text, list(names))):
        if name and names[name] != name:
            text = text[: match.start()] + names[name] + text[match.end() :]
    return text


def masked(text: str, names: Sequence[str]) -> str:
    """An expression with underscores for its names and quoted texts, which may hold any symbol."""
    for match, name in _scanned(text, names):
        filler = "_" * len(match[0]) if name else "'" * len(match[0])
        text = text[: match.start()] + filler + text[match.end() :]
    return text


def _scanned(text: str, names: Sequence[str]) -> list[tuple[re.Match[str], str | None]]:
    """Where a name stands, with that name, and where a quoted text stands, with None."""
    _check_text(text)
    spellings = spellings_of(names)
    forms = (f"(?i:{re.escape(f)})" if f == f.lower() else re.escape(f) for f in spellings if f)
    whole = rf"(?<![\w.])(?P<name>{'|'.join(forms) or '(?!)'})(?![\w.])"
    return [
        (match, match["name"] and (spellings.get(match[0]) or spellings.get(match[0].lower())))
        for match in re.finditer(f"{whole}|{QUOTED.pattern}", text)
    ]


def conjuncts(text: str, names: Sequence[str]) -> list[str]:
    """The comparisons of a text that only joins them by `and`. Any other text stays whole."""
    depth, cuts, plain = 0, [0], masked(text, names)
    for match in re.finditer(r"[()]|\b(and|or)\b", plain, re.IGNORECASE):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if match[1] and not depth:
            if match[1].lower() == "or":
                return [text]
            cuts += match.span()
    spans = list(zip(cuts[::2], [*cuts[1::2], len(text)], strict=True))
    compared = all(re.search("[<>=≤≥≠]", plain[start:end]) for start, end in spans)
    return [text[start:end].strip() for start, end in spans] if compared and cuts[1:] else [text]


def _check_text(text: str) -> None:
    if not isinstance(text, str):
        raise ValueError(f"An expression is a text such as 'cost <= 5', and not {text!r:.60}.")
    check_limit(len(text), MAX_EXPRESSION, "characters in an expression", "Shorten it.")


def _percent(text: str, names: set[str], units: Mapping[str, str]) -> float:
    """What a number with a percent sign is divided by, to be in the units of these names."""
    found = {units.get(name) or POINTS * bool(re.search(r"[(\[]%[)\]]$", name)) for name in names}
    if found not in ({FRACTION}, {POINTS}):
        raise malformed(text, "Give the number as the log's values are read, without %.")
    return 100.0 if found == {FRACTION} else 1.0


def malformed(text: str, remedy: str) -> ValueError:
    return ValueError(f"Cannot read the expression {text!r:.200}. {remedy}")


def _tokens(text: str, names: Sequence[str], any_name: bool) -> Iterator[Token]:
    _check_text(text)
    spellings, at = spellings_of(names), 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        if found := _name_at(text, at, spellings):
            kind, word = "name", found
        elif match := NUMBER.match(text, at):
            percent = re.match(r"\s*%", text[match.end() :])
            kind, word = ("percent", match[0] + percent[0]) if percent else ("number", match[0])
        elif match := _OPERATOR.match(text, at):
            kind, word = SIGNS.get(match[0], match[0]), match[0]
        else:
            kind, word = "name", next(_WORDS.finditer(text, at))[0].rstrip()
            if word[0] == "(" or _NONLINEAR.search(word):
                raise malformed(text, _LINEAR)
            if not word[0].isalpha():
                raise malformed(text, f"{word!r:.40} is no name, number or operator. {_LINEAR}")
            if known(word) and re.search(r"\d\s*$", text[:at]):
                raise malformed(text, WITHOUT_UNITS)
            if not any_name:
                raise unknown_name("name", word, names)
        yield kind, spellings.get(word, spellings.get(word.lower(), word)) if found else word
        at += len(word)


def spellings_of(names: Sequence[str]) -> dict[str, str]:
    """Each name as it is and, where that is no other's too, in lower case or without its unit."""
    loose = defaultdict(set)
    for name in names:
        for form in (name, re.sub(r"(?<=\w)\s*[(\[][^(\[]*[)\]]$", "", name)):
            loose[form.lower()].add(name)
    found = {form: min(owners) for form, owners in loose.items() if len(owners) == 1}
    found |= {name: name for name in names}
    return dict(sorted(found.items(), key=lambda item: -len(item[0])))


def _name_at(text: str, at: int, spellings: dict[str, str]) -> str | None:
    for form in spellings:
        word, rest = text[at : at + len(form)], text[at + len(form) :].lstrip()
        if form in (word, word.lower()) and (not rest or _OPERATOR.match(rest)):
            return word
    return None


def _split(tokens: Iterable[Token], at: set[str]) -> tuple[list[list[Token]], list[str]]:
    parts: list[list[Token]] = [[]]
    marks = []
    for token in tokens:
        if token[0] in at:
            parts.append([])
            marks.append(token[0])
        else:
            parts[-1].append(token)
    return parts, marks


def _sum(tokens: list[Token], text: str, remedy: str) -> Linear:
    total: Linear = defaultdict(float)
    name, weight, operator = "", 1.0, "*"  # `operator` is empty after a name or a number
    for kind, word in [*tokens, ("+", "")]:
        if kind in ("+", "-"):
            if not operator:
                total[name] += weight
                name, weight, operator = "", 1.0, "*"
            elif not word:
                raise malformed(text, f"A name or a number is missing. {remedy}")
            weight *= -1 if kind == "-" else 1
        elif kind in ("*", "/") and not operator:
            operator = kind
        elif kind == "number" and (operator == "*" or (operator == "/" and float(word))):
            weight, operator = weight * float(word) if operator == "*" else weight / float(word), ""
        elif kind == "name" and operator == "*" and not name:
            name, operator = word, ""
        else:
            raise malformed(text, _LINEAR)
    if not all(map(math.isfinite, total.values())):
        raise malformed(text, "A number in it is too large.")
    return dict(total)
