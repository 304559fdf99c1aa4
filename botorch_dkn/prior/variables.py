"""The context variables that a history has, and how they become the inputs of a regression."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import skew
from torch import Tensor

from botorch_dkn._util import listing, unknown_name
from botorch_dkn.capacity import MAX_CONTEXT, check_limit
from botorch_dkn.history.context import Context
from botorch_dkn.space.reading import quantities

MOST_CATEGORIES = 30  # rarer ones could not be learned anyway


@dataclass(frozen=True)
class Variable:
    """A category if it has `choices`, and otherwise a number with its range and standardisation."""

    name: str
    choices: tuple[str, ...] = ()
    lower: float = 0.0
    upper: float = 0.0
    log: bool = False
    center: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        numbers = (self.lower, self.upper, self.center, self.scale)
        texts = all(isinstance(text, str) for text in (self.name, *self.choices))
        positive = self.scale > 0 and (self.lower > 0 or not self.log)
        if not (texts and all(map(math.isfinite, numbers)) and positive):
            raise ValueError(f"the context variable {self.name!r} is not valid")

    @classmethod
    def learn(cls, name: str, values: Sequence[float | str | bool]) -> "Variable":
        """Describes a variable by its values in the sources. Its units and skew do not matter."""
        if any(isinstance(value, str | bool) for value in values):
            return cls(
                name, tuple(label for label, _ in Counter(map(_label, values)).most_common())
            )
        x = np.array(values, dtype=float)
        lower, upper = float(x.min()), float(x.max())
        if upper - lower <= 1e-9 * abs(upper):
            return cls(name, (), lower, upper, False, lower, abs(lower) or 1.0)
        x = x / (size := max(-lower, upper))
        # Physical quantities act by their ratios, unless their logarithms are plainly lopsided.
        log = bool(lower > 0 and abs(skew(np.log(x))) < abs(skew(x)) + 1)
        x = np.log(x * size) if log else x * size
        low, middle, high = np.quantile(x, [0.16, 0.5, 0.84]).tolist()
        return cls(name, (), lower, upper, log, middle, (high - low) / 2 or float(np.ptp(x)) / 2)

    @property
    def width(self) -> int:
        """The number of inputs that it takes."""
        return min(len(self.choices), MOST_CATEGORIES) or 1

    def encode(self, value: float | str | bool) -> tuple[list[float] | None, float]:
        """The inputs, or None for a new category, and how new the value is, from 0 to 1."""
        if self.choices:
            label = _label(value)
            loosely = [c for c in self.choices if c.casefold() == label.casefold()]
            if not loosely:
                return None, 1.0
            label = label if label in loosely else loosely[0]
            return [2.0 * (choice == label) for choice in self.choices[: self.width]], 0.0
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise ValueError(
                f"The context variable {self.name!r} is {value!r:.60}. Give a number: the history "
                f"has it from {self.lower:g} to {self.upper:g}."
            )
        low, high, z = map(self._standardised, (self.lower, self.upper, number))
        inside = min(max(z, low), high)
        return [inside + 0.5 * math.tanh(2 * (z - inside))], math.tanh(2 * abs(z - inside))

    def sample(self, n: int, rng: torch.Generator) -> Tensor:
        """The `n x width` inputs of random values like the sources'."""
        if self.choices:
            return (
                2 * torch.eye(self.width).double()[torch.randint(self.width, (n,), generator=rng)]
            )
        low, high = self._standardised(self.lower), self._standardised(self.upper)
        return low + (high - low) * torch.rand(n, 1, generator=rng, dtype=torch.float64)

    def _standardised(self, value: float) -> float:
        value = math.log(max(value, 1e-300)) if self.log else value
        return 2 * math.asinh((value - self.center) / (2 * self.scale))

    @property
    def known(self) -> str:
        """The history's values, in words."""
        if self.choices:
            return listing(self.choices)
        if self.lower == self.upper:
            return f"only {self.lower:g}"
        return f"{self.lower:g} to {self.upper:g}"

    def __str__(self) -> str:
        return f"{self.name}: {self.known}"


def _label(value: float | str | bool) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip()


class Encoded(NamedTuple):
    """One system's context. Missing ones are zero in `values` and false in `known`."""

    values: Tensor  # one for each input
    known: Tensor  # one for each variable
    novelty: Tensor  # likewise
    notes: list[str]


class Variables(tuple[Variable, ...]):
    """All the context variables of a history."""

    @classmethod
    def learn(cls, contexts: Sequence[Context]) -> "Variables":
        """Describes each variable that any source states."""
        names = dict.fromkeys(name for context in contexts for name in context)
        check_limit(len(names), MAX_CONTEXT, "context variables", "Keep those that may matter.")
        return cls(Variable.learn(n, [c[n] for c in contexts if n in c]) for n in names)

    @property
    def names(self) -> list[str]:
        """In the order in which they first appeared."""
        return [variable.name for variable in self]

    @property
    def owners(self) -> Tensor:
        """For each input, the variable that it comes from."""
        owners = [i for i, variable in enumerate(self) for _ in range(variable.width)]
        return torch.tensor(owners, dtype=torch.long)

    def read(self, context: Context, units: Mapping[str, str]) -> Context:
        """The context with each number that was given as text in the history's unit."""
        found = dict(context)
        for v in self:
            if not v.choices and isinstance(text := context.get(v.name), str):
                (found[v.name],) = quantities(v.name, [text], units.get(v.name), (v.lower, v.upper))
        return found

    def encode(self, context: Context) -> Encoded:
        """One system's context. Variables that the history lacks are ignored here."""
        values, known, novelty, notes = [], [], [], []
        for variable in self:
            inputs, new = (
                variable.encode(context[variable.name]) if variable.name in context else (None, 0.0)
            )
            values += inputs or [0.0] * variable.width
            known.append(inputs is not None)
            novelty.append(new)
            if new > 1e-9:
                stated = listing([context[variable.name]])
                notes.append(
                    f"{stated} is new for the context {variable.name!r}, of which the history has "
                    f"{variable.known}."
                )
        numbers = (torch.tensor(part, dtype=torch.float64) for part in (values, novelty))
        return Encoded(next(numbers), torch.tensor(known, dtype=torch.bool), next(numbers), notes)


def check_context_names(context: Context, known: Sequence[str]) -> None:
    """Refuses a variable that no prior was trained with."""
    for name in context:
        if not known:
            raise ValueError(
                f"The prior was trained without context, so it cannot use {name!r}. Give "
                "the past tasks a context too, or leave it out."
            )
        if name not in known:
            raise unknown_name("context variable", name, known)
