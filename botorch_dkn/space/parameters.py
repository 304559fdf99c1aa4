"""The three kinds of tunable parameter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real as Number

import numpy as np

from botorch_dkn._util import listing
from botorch_dkn.capacity import MAX_CATEGORIES, check_limit

Value = str | int | float | bool


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name:
        raise ValueError(f"A parameter's first argument is its name, as text, but got {name!r}.")


@dataclass(frozen=True)
class _Range:
    name: str
    lower: float
    upper: float
    log: bool = False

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

    def __str__(self) -> str:
        scale = ", log scale" if self.log else ""
        kind = type(self).__name__.lower()
        return f"{self.name}: {kind}, {self.lower:g} to {self.upper:g}{scale}"


@dataclass(frozen=True)
class Real(_Range):
    """A continuous parameter: `Real("gain", 0.01, 100, log=True)`.

    Args:
        name: The name used in tables, messages and Ax experiments.
        lower: The smallest value to try.
        upper: The largest value to try. Equal bounds hold the parameter at that value.
        log: Whether ratios matter, not differences. Tensors stay in your units either way.
        step: The spacing of a dial. Suggestions are then `lower` plus a whole number of steps.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is None:
            return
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
    """A whole-numbered parameter, both bounds included: `Integer("horizon", 2, 30)`.

    It takes the arguments of `Real`, but for `step`.
    """


@dataclass(frozen=True)
class Categorical:
    """An unordered choice: `Categorical("mode", ["eco", "fast"])`.

    Args:
        name: The name used in tables, messages and Ax experiments.
        choices: Texts, numbers or booleans. A tensor holds a choice as its index in this list.
    """

    name: str
    choices: Sequence[Value]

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

    @property
    def lower(self) -> int:
        """The first choice's index."""
        return 0

    @property
    def upper(self) -> int:
        """The last choice's index."""
        return len(self.choices) - 1

    def index(self, value: object) -> int | None:
        """The place of a choice, allowing for rounding and for a number or boolean as text."""
        if value in self.choices:
            return self.choices.index(value)  # type: ignore[arg-type]
        return next((i for i, choice in enumerate(self.choices) if _same(choice, value)), None)

    def __str__(self) -> str:
        return f"{self.name}: categorical, {listing(self.choices)}"


def _same(a: object, b: object) -> bool:
    if isinstance(a, Number) and isinstance(b, Number):
        return math.isclose(a, b, rel_tol=2e-7)
    return isinstance(a, str) != isinstance(b, str) and str(a).lower() == str(b).lower()


def spacing(p: "Parameter") -> float:
    """The distance between two neighbouring values, or 0 if the parameter is continuous."""
    return (p.step or 0.0) if isinstance(p, Real) else 1.0


Parameter = Real | Integer | Categorical
