"""The three kinds of tunable parameter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real as Number
from typing import Any, Self

import numpy as np

from botorch_dkn._util import listing
from botorch_dkn.capacity import MAX_CATEGORIES, check_limit

Value = str | int | float | bool
"""The value of a parameter, as people write it."""


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name:
        raise ValueError(f"A parameter's first argument is its name, as text, but got {name!r}.")


class _Rules(dict[str, list[Value]]):
    """An `active_when`. It is never changed, so that a parameter can be hashed."""

    def __hash__(self) -> int:  # type: ignore[override]  # a plain dict has no hash
        return hash(frozenset((name, frozenset(values)) for name, values in self.items()))


def _plain(values: Any) -> list[Any]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    listed = list(listed) if isinstance(listed, list | tuple | set | range) else [listed]
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _set_rules(p: "_Range | Categorical") -> None:
    if p.active_when is None:
        return
    given = p.active_when.items() if isinstance(p.active_when, Mapping) else [(None, [])]
    rules = _Rules((name, _plain(values)) for name, values in given)
    for name, values in rules.items():
        plain = values and all(isinstance(value, Value) for value in values)
        if not isinstance(name, str) or name == p.name or not plain:
            raise ValueError(
                f"Parameter {p.name!r} has active_when={p.active_when!r:.60}. Give the values of "
                "another parameter for which it applies, as {'cooling': ['forced']}."
            )
    object.__setattr__(p, "active_when", rules or None)


def _when(p: "_Range | Categorical") -> str:
    rules = (p.active_when or {}).items()
    return "".join(f", when {name} is {listing(values)}" for name, values in rules)


@dataclass(frozen=True)
class _Range:
    name: str
    lower: float
    upper: float
    log: bool = False
    values: Sequence[float] | None = field(default=None, kw_only=True)
    active_when: Mapping[str, Sequence[Value]] | None = field(default=None, kw_only=True)
    idle: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_name(self.name)
        where = f"Parameter {self.name!r} has bounds {self.lower} and {self.upper}."
        try:
            lower, upper = float(self.lower), float(self.upper)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"{where} Give two numbers.") from None
        if not math.isfinite(upper - lower):
            raise ValueError(f"{where} Give finite bounds.")
        if lower > upper:
            raise ValueError(f"{where} The lower bound is above the upper: swap them.")
        if self.log and lower <= 0:
            raise ValueError(f"{where} A log scale needs positive bounds: raise them or drop log.")
        kind = int if isinstance(self, Integer) else float
        if kind(lower) != lower or kind(upper) != upper:
            raise ValueError(f"{where} An Integer needs whole bounds: round them or use Real.")
        object.__setattr__(self, "lower", kind(lower))
        object.__setattr__(self, "upper", kind(upper))
        object.__setattr__(self, "log", bool(self.log))
        _set_rules(self)
        if self.idle is not None:
            object.__setattr__(self, "idle", kind(min(max(self.idle, lower), upper)))
        if self.values is not None:
            self._set_values(kind)

    def _set_values(self, kind: type) -> None:
        values = _plain(self.values)
        check_limit(len(values), MAX_CATEGORIES, f"values of {self.name!r}", "Use a step.")
        inside = (isinstance(v, Number) and self.lower <= float(v) <= self.upper for v in values)
        if not values or not all(inside) or any(kind(value) != value for value in values):
            raise ValueError(
                f"Parameter {self.name!r} has the values {listing(values) or '[]'}. List "
                f"{'whole ' if kind is int else ''}numbers from {self.lower:g} to {self.upper:g}."
            )
        object.__setattr__(self, "values", tuple(sorted(set(map(kind, values)))))

    def between(self, lower: float, upper: float) -> Self:
        """With other bounds, and those of its listed values that lie within them."""
        values = self.values and [value for value in self.values if lower <= value <= upper]
        return replace(self, lower=lower, upper=upper, values=values)

    def __str__(self) -> str:
        scale = ", log scale" if self.log else ""
        kind = type(self).__name__.lower()
        listed = f", only {listing(self.values, 12)}" if self.values else ""
        return f"{self.name}: {kind}, {self.lower:g} to {self.upper:g}{scale}{listed}{_when(self)}"


@dataclass(frozen=True)
class Real(_Range):
    """A continuous parameter: `Real("gain", 0.01, 100, log=True)`.

    Args:
        name: The name used in tables, messages and Ax experiments.
        lower: The smallest value to try.
        upper: The largest value to try. Equal bounds hold the parameter at that value.
        log: Whether ratios matter, not differences. Tensors stay in your units either way.
        step: The spacing of its values, which are then `lower` plus a whole number of steps.
        values: The only values to try, such as `[8, 16, 64]`, if they are not evenly spaced.
        active_when: The values of other parameters for which this one applies, as
            `{"cooling": ["forced"]}`. With several names, all must hold.
        idle: What its column holds while it does not apply. The default is the prior's, or else
            the middle of its range.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is None:
            return
        if self.values:
            raise ValueError(f"Parameter {self.name!r} has a step and values. Give one of the two.")
        span = self.upper - self.lower
        if not isinstance(self.step, Number) or not 1e-12 * span < self.step <= (span or math.inf):
            raise ValueError(
                f"Parameter {self.name!r} has the step {self.step!r}. Give a positive number, no "
                "larger than its range."
            )
        object.__setattr__(self, "step", float(self.step))

    def __str__(self) -> str:
        return super().__str__() + (f", in steps of {self.step:g}" if self.step else "")


@dataclass(frozen=True)
class Integer(_Range):
    """A whole-numbered parameter: `Integer("horizon", 2, 30)`.

    Args:
        name: The name used in tables, messages and Ax experiments.
        lower: The smallest value to try.
        upper: The largest value to try.
        log: Whether ratios matter, not differences.
        values: The only values to try, such as `[8, 16, 64]`, if there are gaps between them.
        active_when: As for `Real`.
        idle: As for `Real`.
    """


@dataclass(frozen=True)
class Categorical:
    """An unordered choice: `Categorical("mode", ["eco", "fast"])`.

    Args:
        name: The name used in tables, messages and Ax experiments.
        choices: Texts, numbers or booleans. A tensor holds a choice as its index in this list.
        active_when: As for `Real`.
        idle: The choice that its column holds while it does not apply. The default is the prior's,
            or else the first.
    """

    name: str
    choices: Sequence[Value]
    active_when: Mapping[str, Sequence[Value]] | None = field(default=None, kw_only=True)
    idle: Value | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_name(self.name)
        where = f"Parameter {self.name!r}"
        if isinstance(self.choices, str | set) or not hasattr(self.choices, "__len__"):
            raise ValueError(f"{where} has choices {self.choices!r}. Give them as a list.")
        check_limit(len(self.choices), MAX_CATEGORIES, f"choices in {self.name!r}", "Group them.")
        choices = tuple(c.item() if isinstance(c, np.generic) else c for c in self.choices)
        if not choices or not all(isinstance(c, Value) and c == c for c in choices):
            raise ValueError(f"{where} needs one or more choices, each a text, number or boolean.")
        if len(set(choices)) < len(choices):
            raise ValueError(f"{where} repeats a choice in {listing(choices)}. List each once.")
        object.__setattr__(self, "choices", choices)
        _set_rules(self)

    @property
    def lower(self) -> int:
        """The first choice's index."""
        return 0

    @property
    def upper(self) -> int:
        """The last choice's index."""
        return len(self.choices) - 1

    def index(self, value: object) -> int | None:
        """Finds a choice, allowing for rounding and for a number or a boolean as text.

        Args:
            value: The choice to look for.

        Returns:
            Its place in `choices`, or None if it has none.
        """
        if value in self.choices:
            return self.choices.index(value)
        return next((i for i, choice in enumerate(self.choices) if _same(choice, value)), None)

    def __str__(self) -> str:
        return f"{self.name}: categorical, {listing(self.choices)}{_when(self)}"


def _same(a: object, b: object) -> bool:
    if isinstance(a, Number) and isinstance(b, Number):
        return math.isclose(a, b, rel_tol=2e-7)
    return isinstance(a, str) != isinstance(b, str) and str(a).lower() == str(b).lower()


def spacing(p: "Parameter") -> float:
    """The distance between two neighbouring values, or 0 if the parameter is continuous."""
    return (p.step or 0.0) if isinstance(p, Real) else 1.0


def number_of(p: "Parameter", value: object) -> float:
    """What a parameter's column holds for a value, or NaN if the parameter cannot have it."""
    if isinstance(p, Categorical):
        place = None if value is None else p.index(value)
        return math.nan if place is None else float(place)
    if not isinstance(value, int | float) or (p.log and value <= 0):
        return math.nan
    return float(value)


def idle_number(p: "Parameter") -> float:
    """What a parameter's column holds while it does not apply."""
    if isinstance(p, Categorical):
        return float(p.index(p.idle) or 0)
    if p.idle is not None:
        return float(p.idle)
    if p.values:
        return float(p.values[len(p.values) // 2])
    middle, step = math.sqrt(p.lower * p.upper) if p.log else (p.lower + p.upper) / 2, spacing(p)
    return float(f"{p.lower + (middle - p.lower) // step * step:.15g}") if step else middle


Parameter = Real | Integer | Categorical
"""A parameter of any kind."""
