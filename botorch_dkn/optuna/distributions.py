"""Optuna's distributions and values as parameters and numbers, and back."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from botorch_dkn.history.parents import switch
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real, Value

Setting = dict[str, Value]


def label(value: Any) -> Value:
    """A value as a category can hold it. None becomes the text that exports have for it."""
    return value if isinstance(value, Value) and value == value else str(value)


def parameter(name: str, distribution: Any) -> Parameter:
    """The parameter that has a distribution's values."""
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(name, [label(choice) for choice in distribution.choices])
    if isinstance(distribution, IntDistribution) and distribution.step == 1:
        return Integer(name, distribution.low, distribution.high, distribution.log)
    step = None if distribution.single() else distribution.step
    return Real(name, distribution.low, distribution.high, distribution.log, step)


def drawn_from(distribution: BaseDistribution, value: Value | None) -> list[Any]:
    """The distribution's own form of a value, in a list that is empty if it has no such value."""
    p = parameter("value", distribution)
    if isinstance(p, Categorical):
        place = None if value is None else p.index(value)
        return [] if place is None else [distribution.to_external_repr(place)]
    if value is None or isinstance(value, str):
        return []
    inside = min(max(float(value), p.lower), p.upper)
    ends = (end for end in (p.lower, p.upper) if math.isclose(end, inside, rel_tol=1e-14))
    inside = next(ends, inside)  # a log scale misses its own ends by a rounding error
    valid = math.isclose(inside, value) and distribution._contains(inside)
    return [distribution.to_external_repr(inside)] if valid else []


def distributions_of(trials: Iterable[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Each parameter's latest distribution, in the order in which they were first asked for."""
    return {name: each for trial in trials for name, each in trial.distributions.items()}


def setting_of(trial: FrozenTrial) -> Setting:
    """The values that a trial has asked for so far."""
    return {name: label(value) for name, value in trial.params.items()}


def completed(trials: Iterable[FrozenTrial]) -> list[FrozenTrial]:
    """Those that ran to their end, and so asked for all their parameters."""
    return [trial for trial in trials if trial.state == TrialState.COMPLETE]


def with_parents(
    parameters: Sequence[Parameter], settings: Sequence[Mapping[str, Value]]
) -> list[Parameter]:
    """Gives `active_when` to each parameter that some choices of an earlier one leave out."""

    def ruled(p: Parameter, earlier: Sequence[Parameter]) -> Parameter:
        for parent in reversed([each for each in earlier if isinstance(each, Categorical)]):
            values = [setting.get(parent.name) for setting in settings]
            if found := switch(values, [p.name in setting for setting in settings]):
                choices = [choice for choice in parent.choices if choice not in found.off]
                return replace(p, active_when={parent.name: choices}) if choices else p
        return p

    return [p if p.active_when else ruled(p, parameters[:i]) for i, p in enumerate(parameters)]
