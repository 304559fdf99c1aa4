"""Reads the values of flags such as `--bounds kp=0.1:5`."""

import math
from dataclasses import replace
from typing import Any

from botorch_dkn._util import unknown_name
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real
from botorch_dkn.tables.header import find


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
        return _number(name, text)
    spelled = {str(choice): choice for choice in p.choices}
    if (found := find(text, spelled)) is None:
        raise unknown_name(f"choice of {name!r} called", text, spelled)
    return spelled[found]


def _choice(p: Categorical, text: str) -> Any:
    """A known choice, or else a new one. The run says that the history has not seen it."""
    if not text:
        raise ValueError(f"--bounds has an empty choice of {p.name!r}. Write it as {p.name}=A,B.")
    spelled = {str(choice): choice for choice in p.choices}
    return spelled.get(find(text, spelled) or "", text)


def _listing(p: Real | Integer, values: list[float]) -> Parameter:
    kind = Integer if isinstance(p, Integer) and not any(value % 1 for value in values) else Real
    ends, log = (min(values), max(values)), p.log and min(values) > 0
    return kind(p.name, *ends, log, values=values, active_when=p.active_when, idle=p.idle)


def without(space: Space, names: list[str] | None) -> Space:
    """The space of a system that lacks some parameters."""
    lacking = pairs([f"{name}=" for name in names or ()], "--without", "parameter", space.names)
    return Space(p for p in space if p.name not in lacking) if lacking else space


def bounded(space: Space, items: list[str] | None) -> Space:
    """The space with `kp=0.1:5`, `kp=0.1:5:0.1` for steps, `threads=8,16` or `mode=eco,fast`."""
    given = pairs(items, "--bounds", "parameter", space.names)

    def changed(p: Parameter, text: str) -> Parameter:
        if isinstance(p, Categorical):
            return replace(p, choices=[_choice(p, part.strip()) for part in text.split(",")])
        if "," in text and ":" not in text:
            return _listing(p, [_number(p.name, part) for part in text.split(",")])
        if len(parts := text.split(":")) not in (2, 3):
            raise ValueError(f"--bounds has {p.name}={text}. Write it as {p.name}=LOW:HIGH.")
        lower, upper = (
            _number(p.name, t) if t else old
            for t, old in zip(parts, (p.lower, p.upper), strict=False)
        )
        log = p.log and lower > 0
        if len(parts) == 3 or (isinstance(p, Integer) and (lower % 1 or upper % 1)):
            step = _number(p.name, parts[2]) if len(parts) == 3 else None
            return Real(p.name, lower, upper, log, step, active_when=p.active_when, idle=p.idle)
        return replace(p, lower=lower, upper=upper, log=log, values=None)

    return (
        Space(changed(p, given[p.name]) if p.name in given else p for p in space)
        if given
        else space
    )
