"""The three kinds of tunable parameter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real as Number
from typing import Any, Self

from botorch_dkn._util import listing
from botorch_dkn.capacity import MAX_CATEGORIES, check_limit
from botorch_dkn.space.values import Value, as_value, distinct, is_plain, place_of
from botorch_dkn.wording import worded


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
    return [as_value(value) if is_plain(value) else value for value in listed]


def _set_rules(p: "_Range | Categorical") -> None:
    if p.active_when is None:
        return
    given = p.active_when.items() if isinstance(p.active_when, Mapping) else [(None, [])]
    rules = _Rules((name, _plain(values)) for name, values in given)
    for name, values in rules.items():
        plain = values and all(map(is_plain, values))
        if not isinstance(name, str) or name == p.name or not plain:
            raise ValueError(
                f"Parameter {p.name!r} has active_when={p.active_when!r:.60}. Give the values of "
                "another parameter for which it applies, as {'cooling': ['forced']}."
            )
    object.__setattr__(p, "active_when", rules or None)


def _when(p: "_Range | Categorical") -> str:
    return f", when {rule_in_words(p.active_when)}" if p.active_when else ""


def rule_in_words(rules: Mapping[str, Sequence[Value]]) -> str:
    """An `active_when`, as "'cooling' is 'forced' and 'layers' is >= 2"."""

    def spelled(values: Sequence[Value]) -> str:
        compared = all(str(value).startswith(("<", ">", "!=")) for value in values)
        return " or ".join(map(str, values)) if compared else listing(values)

    return " and ".join(f"{name!r} is {spelled(values)}" for name, values in rules.items())


@dataclass(frozen=True)
class _Range:
    name: str
    lower: float
    upper: float
    log: bool = False
    values: Sequence[float] | None = field(default=None, kw_only=True)
    active_when: Mapping[str, Any] | None = field(default=None, kw_only=True)
    idle: float | None = field(default=None, kw_only=True)
    offset: float | None = field(default=None, kw_only=True)
    unit: str | None = field(default=None, kw_only=True, compare=False)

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
        self._set_offset()
        if lower <= self.floor:
            remedy = worded(
                "Raise them, or drop log. To start at 0, give offset=, which is the least value "
                "whose effect differs from that of 0.",
                "Raise them, or leave out ':log'.",
            )
            raise ValueError(f"{where} A log scale needs positive bounds. {remedy}")
        if not isinstance(self.unit, str | None):
            raise ValueError(f"Parameter {self.name!r} has the unit {self.unit!r}. Give a text.")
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

    def _set_offset(self) -> None:
        if self.offset is None:
            return
        if not (isinstance(self.offset, Number) and 0 < self.offset < math.inf):
            raise ValueError(
                f"Parameter {self.name!r} has the offset {self.offset!r}. Give a positive number."
            )
        object.__setattr__(self, "offset", float(self.offset) if self.log else None)

    @property
    def floor(self) -> float:
        """The number that every value must exceed, for the sake of a log scale."""
        return -(self.offset or 0.0) if self.log else -math.inf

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
        scale += f" with an offset of {self.offset:g}" if self.offset else ""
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
            `{"cooling": ["forced"]}`, or a comparison, as `{"layers": ">= 2"}`. With several
            names, all must hold.
        idle: What its column holds while it does not apply. The default is the prior's, or else
            the middle of its range.
        offset: What is added to a value before its logarithm is taken, so that a log scale can
            start at 0. Give about the least value that differs from 0 in effect.
        unit: The unit of its numbers, as `"kW"`, so that `"15000 W"` is read as 15. The default is
            the one that the history's table gave.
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
        offset: As for `Real`.
        unit: As for `Real`.
    """


@dataclass(frozen=True)
class Categorical:
    """An unordered choice: `Categorical("mode", ["eco", "fast"])`.

    Args:
        name: The name used in tables, messages and Ax experiments.
        choices: Texts, numbers, booleans, None, or lists of those, which become tuples. A tensor
            holds a choice as its index in this list.
        values: The only choices to try. Trials with the others can still be told.
        active_when: As for `Real`.
        idle: The choice that its column holds while it does not apply. The default is the prior's,
            or else the first.
    """

    name: str
    choices: Sequence[Any]
    values: Sequence[Any] | None = field(default=None, kw_only=True)
    active_when: Mapping[str, Any] | None = field(default=None, kw_only=True)
    idle: Value = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_name(self.name)
        where = f"Parameter {self.name!r}"
        if isinstance(self.choices, str | set) or not hasattr(self.choices, "__len__"):
            raise ValueError(f"{where} has choices {self.choices!r}. Give them as a list.")
        check_limit(len(self.choices), MAX_CATEGORIES, f"choices in {self.name!r}", "Group them.")
        if not len(self.choices) or not all(map(is_plain, self.choices)):
            raise ValueError(
                f"{where} needs one or more choices, each a text, number, boolean, None or list."
            )
        choices = tuple(map(as_value, self.choices))
        if len(distinct(choices)) < len(choices):
            raise ValueError(f"{where} repeats a choice in {listing(choices)}. List each once.")
        object.__setattr__(self, "choices", choices)
        object.__setattr__(self, "idle", as_value(self.idle))
        _set_rules(self)
        if self.values is not None:
            self._set_values()

    def _set_values(self) -> None:
        places = {self.index(value) for value in _plain(self.values)}
        if not places or None in places:
            raise ValueError(
                f"Parameter {self.name!r} has the values {self.values!r:.60}. List some of "
                f"{listing(self.choices)}."
            )
        kept = tuple(choice for place, choice in enumerate(self.choices) if place in places)
        object.__setattr__(self, "values", kept if len(kept) < len(self.choices) else None)

    @property
    def lower(self) -> int:
        """The first choice's index."""
        return 0

    @property
    def upper(self) -> int:
        """The last choice's index."""
        return len(self.choices) - 1

    def index(self, value: object) -> int | None:
        """Finds a choice, allowing for rounding, and for a value that is written as text.

        Args:
            value: The choice to look for.

        Returns:
            Its place in `choices`, or None if it has none.
        """
        return place_of(value, self.choices)

    def __str__(self) -> str:
        listed = f", only {listing(self.values)}" if self.values else ""
        return f"{self.name}: categorical, {listing(self.choices)}{listed}{_when(self)}"


def spacing(p: "Parameter") -> float:
    """The distance between two neighbouring values, or 0 if the parameter is continuous."""
    return (p.step or 0.0) if isinstance(p, Real) else 1.0


def listed_numbers(p: "Parameter") -> list[float]:
    """What a column may hold if the parameter lists its `values`, and else nothing."""
    if isinstance(p, Categorical):
        return [float(p.index(value) or 0) for value in p.values or ()]
    return list(map(float, p.values or ()))


def value_of(p: "Parameter", number: float) -> Any:
    """The value that a number in a parameter's column stands for."""
    if isinstance(p, Categorical):
        return p.choices[round(number)]
    return round(number) if isinstance(p, Integer) else float(number)


class _WithItsPoint(float):
    """The choice 1.0 beside the choice 1, which no format may shorten to that."""

    def __format__(self, spec: str) -> str:
        return repr(self)


def stated_value(p: "Parameter", number: float) -> Any:
    """`value_of` for a trial that ran, to be shown or written down just as it was told."""
    value = value_of(p, number)
    if isinstance(p, Categorical):
        twin = isinstance(value, float) and p.choices.count(value) > 1
        return _WithItsPoint(value) if twin else value
    return value if math.isclose(value, number, rel_tol=2e-7) else number


def idle_number(p: "Parameter") -> float:
    """What a parameter's column holds while it does not apply."""
    if isinstance(p, Categorical):
        return 0.0 if p.idle is None else float(p.index(p.idle) or 0)
    if p.idle is not None:
        return float(p.idle)
    if p.values:
        return float(p.values[len(p.values) // 2])
    middle, step = (p.lower + p.upper) / 2, spacing(p)
    if p.log:
        middle = math.sqrt((p.lower - p.floor) * (p.upper - p.floor)) + p.floor
    return float(f"{p.lower + (middle - p.lower) // step * step:.15g}") if step else middle


Parameter = Real | Integer | Categorical
"""A parameter of any kind."""
