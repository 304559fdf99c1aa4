"""The parameter that has the values of two others, as when past experiments differ."""

from dataclasses import replace
from typing import Any

from botorch_dkn._util import listing
from botorch_dkn.capacity import MAX_CATEGORIES
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real, spacing
from botorch_dkn.space.values import Value, is_number, places_of

MOST_LISTED = 100  # values of a range that become choices, when it joins choices that are text


def union(a: Parameter, b: Parameter) -> Parameter:
    """It has a log scale if either has, and applies as `a` does."""
    if a == b:
        return a
    if isinstance(a, Categorical) and isinstance(b, Categorical):
        return _with_choices(a, list(b.choices))
    if isinstance(a, Categorical) and not all(map(is_number, a.choices)):
        return _with_choices(a, _listed(b, a))
    if isinstance(b, Categorical) and not all(map(is_number, b.choices)):
        return _with_choices(Categorical(a.name, _listed(a, b), **_rules(a)), list(b.choices))
    return _joined_ranges(_as_range(a), _as_range(b))


def _with_choices(p: Categorical, further: list[Value]) -> Categorical:
    places = places_of(further, p.choices)
    new = [choice for choice, place in zip(further, places, strict=True) if place is None]
    return Categorical(p.name, [*p.choices, *new], **_rules(p))


def _rules(p: Parameter) -> dict[str, Any]:
    return {"active_when": p.active_when, "idle": p.idle}


def _listed(p: Parameter, mixed: Categorical) -> list[Value]:
    """Every value of a range, or an error if they are too many to be choices."""
    if p.values or p.lower == p.upper:
        return list(p.values or [p.lower])
    if not spacing(p) or (p.upper - p.lower) / spacing(p) >= MOST_LISTED:
        words = listing((choice for choice in mixed.choices if not is_number(choice)), 3)
        raise ValueError(
            f"Parameter {p.name!r} is a range in one task, and has the choice {words} in another. "
            "A choice that is no number has no place on a range: leave out the tasks of one kind."
        )
    steps = range(int((p.upper - p.lower) / spacing(p) + 1e-9) + 1)
    numbers = [float(f"{p.lower + step * spacing(p):.15g}") for step in steps]
    return [int(number) if _is_whole(p) else number for number in numbers]


def _as_range(p: Parameter) -> Real | Integer:
    if not isinstance(p, Categorical):
        return p
    numbers = sorted(map(float, p.choices))
    kind = Integer if all(number % 1 == 0 for number in numbers) else Real
    rules = _rules(p) if is_number(p.idle) else {"active_when": p.active_when}
    return kind(p.name, numbers[0], numbers[-1], values=numbers, **rules)


def _is_whole(p: Parameter) -> bool:
    """Whether all its values are whole numbers."""
    numbers = p.values or ([p.lower] if p.lower == p.upper else [p.lower, spacing(p) or 0.5])
    return all(number % 1 == 0 for number in numbers)


def _joined_ranges(a: Real | Integer, b: Real | Integer) -> Real | Integer:
    lower, upper = min(a.lower, b.lower), max(a.upper, b.upper)
    options: dict[str, Any] = {**_rules(a), **_scale(a, b, lower), "unit": a.unit or b.unit}
    listed = [p.values or (p.lower == p.upper and [p.lower]) for p in (a, b)]
    if (a.values or b.values) and listed[0] and listed[1]:
        values = sorted({*listed[0], *listed[1]})
        options["values"] = values if len(values) <= MAX_CATEGORIES else None
    if Integer in (type(a), type(b)) and _is_whole(a) and _is_whole(b):
        return Integer(a.name, lower, upper, **options)
    whole = Real(a.name, lower, upper, **options)
    for p, other in ((a, b), (b, a)):
        if isinstance(p, Real) and p.step and _on_the_steps(other, p.lower, p.step):
            return replace(whole, step=p.step)
    return whole


def _on_the_steps(p: Real | Integer, start: float, step: float) -> bool:
    if not (p.values or spacing(p) or p.lower == p.upper):
        return False
    numbers = p.values or [p.lower, min(p.lower + spacing(p), p.upper)]
    return all(abs((counted := (x - start) / step) - round(counted)) < 1e-9 for x in numbers)


def _scale(a: Real | Integer, b: Real | Integer, lower: float) -> dict[str, Any]:
    """A range that starts at 0 joins a log scale by an offset: the least value of that scale."""
    least = [p.offset or p.lower for p in (a, b) if p.log]
    if not least or lower < 0:
        return {}
    return {"log": True, "offset": min(least) if lower == 0 else None}
