"""Reads the values of flags such as `--bounds kp=0.1:5`."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from botorch_dkn._util import unknown_name
from botorch_dkn.space import Space
from botorch_dkn.space.conditionals import with_new_choices
from botorch_dkn.space.expressions import NUMBER
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real
from botorch_dkn.space.reading import column_of
from botorch_dkn.space.values import NONE, distinct, is_number
from botorch_dkn.tables.header import find

LOG = ":log"
_COMMA = r",(?![^(\[]*[)\]])"  # but not one within a list


def named_values(space: Space, items: list[str] | None, flag: str) -> dict[str, Any]:
    """The parameters' values that a flag such as `--fixed` gives. `kd=` gives None."""
    texts = pairs(items, flag, "parameter", space.names)
    return {name: _value(space, name, text) if text else None for name, text in texts.items()}


def pairs(items: list[str] | None, flag: str, what: str, names: list[str]) -> dict[str, str]:
    """`NAME=VALUE` arguments by their known names."""
    found = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"{flag} has {item!r:.60}. Write it as NAME=VALUE.")
        if (known := find(name, names)) is None and (names or what == "parameter"):
            raise unknown_name(what, name, names)
        found[known or name] = value.strip()
    return found


def _number(name: str, text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{name!r} is given as {text!r:.40}. Give a plain number, such as 0.5.")


def _value(space: Space, name: str, text: str) -> Any:
    p = space[space.names.index(name)]
    if not isinstance(p, Categorical):
        if not math.isfinite(number := float(column_of(p, [text]))):
            raise ValueError(f"{name!r} is given as {text!r:.40}. Give a number, such as 0.5.")
        return number
    if p.index(choice := _choice(p, text)) is None:
        raise unknown_name(f"choice of {name!r} called", text, map(str, p.choices))
    return NONE if choice is None else choice  # None would let the parameter go


def _choice(p: Categorical, text: str) -> Any:
    """A known choice, or else a new one. The run says that the history has not seen it."""
    if not text:
        raise ValueError(f"--bounds has an empty choice of {p.name!r}. Write it as {p.name}=A,B.")
    spelled = {str(choice): choice for choice in p.choices}
    if (found := find(text, spelled)) is not None:
        return spelled[found]
    if (place := p.index(text)) is not None:
        return p.choices[place]
    if all(map(is_number, p.choices)) and NUMBER.fullmatch(text.removeprefix("-")):
        return int(text) if text.removeprefix("-").isdigit() else float(text)
    return text


def _choosing(p: Categorical, texts: list[str]) -> Categorical:
    """With only these choices to try. The others stay known, since trials may have had them."""
    given = distinct(_choice(p, text.strip()) for text in texts)
    return replace(p, choices=distinct([*given, *p.choices]), values=given)


def _scale(p: Real | Integer, lower: float) -> dict[str, Any]:
    """The options that a parameter keeps under a new lower bound. A log scale can start at 0."""
    log = p.log and lower >= 0
    offset = (p.offset or p.lower) if log and lower == 0 else None
    return {
        "log": log,
        "offset": offset,
        "active_when": p.active_when,
        "idle": p.idle,
        "unit": p.unit,
    }


def _listing(p: Real | Integer, values: list[float]) -> Parameter:
    kind = Integer if isinstance(p, Integer) and not any(value % 1 for value in values) else Real
    return kind(p.name, min(values), max(values), values=values, **_scale(p, min(values)))


def without(space: Space, names: list[str] | None) -> Space:
    """The space of a system that lacks some parameters."""
    lacking = pairs([f"{name}=" for name in names or ()], "--without", "parameter", space.names)
    return Space(p for p in space if p.name not in lacking) if lacking else space


def declared(items: list[str]) -> Space:
    """A space from the same forms alone. Whole bounds with the step 1 make an `Integer`."""

    def first_guess(name: str, text: str) -> Parameter:
        parts = [part.strip() for part in re.split("[,:]", text.removesuffix(LOG))]
        if not all(NUMBER.fullmatch(part.lstrip("+-")) for part in parts):
            if ":" in text and "," not in text:
                raise ValueError(f"--bounds has {name}={text}. Write it as {name}=LOW:HIGH.")
            return Categorical(name, distinct(part.strip() for part in re.split(_COMMA, text)))
        numbers = [float(part) for part in parts]
        whole = not any(x % 1 for x in numbers) and (":" not in text or numbers[2:] == [1])
        return Integer(name, 0, 1) if whole else Real(name, 0, 1)

    given = pairs(items, "--bounds", "name", [])
    space = Space(first_guess(name, text) for name, text in given.items())
    numeric = [f"{p.name}={given[p.name]}" for p in space if not isinstance(p, Categorical)]
    return bounded(space, numeric)


def bounded(space: Space, items: list[str] | None) -> Space:
    """The space with `kp=0.1:5`, `kp=0.1:5:0.1` for steps, `threads=8,16` or `mode=eco,fast`.

    Numbers that are followed by `:log` get a log scale.
    """
    given = pairs(items, "--bounds", "parameter", space.names)

    def changed(p: Parameter, text: str) -> Parameter:
        if isinstance(p, Categorical):
            return _choosing(p, re.split(_COMMA, text))
        if text.endswith(LOG):
            return replace(cast(Real, changed(p, text.removesuffix(LOG))), log=True)
        if "," in text and ":" not in text:
            return _listing(p, [_value(space, p.name, part) for part in text.split(",")])
        if len(parts := text.split(":")) not in (2, 3):
            raise ValueError(f"--bounds has {p.name}={text}. Write it as {p.name}=LOW:HIGH.")
        lower, upper = (
            _value(space, p.name, t) if t else old
            for t, old in zip(parts, (p.lower, p.upper), strict=False)
        )
        step = _number(p.name, parts[2]) if len(parts) == 3 else None
        whole = isinstance(p, Integer) and not (lower % 1 or upper % 1) and step in (None, 1)
        if not whole and (step is not None or isinstance(p, Integer)):
            return Real(p.name, lower, upper, step=step, **_scale(p, lower))
        return replace(p, lower=lower, upper=upper, values=None, **_scale(p, lower))

    if not given:
        return space
    new = [changed(p, given[p.name]) if p.name in given else p for p in space]
    return Space(with_new_choices(new, space))


def trimmed(space: Space, settings: list[dict[str, Any]], texts: Sequence[str]) -> Space:
    """Without the choices that are not to be tried, unless a setting or a constraint has them."""

    def trim(p: Parameter) -> Parameter:
        if not isinstance(p, Categorical) or not p.values:
            return p
        used = [*p.values, *(each[p.name] for each in settings if p.name in each)]
        used += [choice for choice in p.choices if any(str(choice) in text for text in texts)]
        places = set(map(p.index, used))
        return replace(p, choices=[c for place, c in enumerate(p.choices) if place in places])

    return Space(map(trim, space))
