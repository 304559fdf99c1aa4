"""Optuna's distributions and values as parameters and numbers, and back."""

import math
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from botorch_dkn.capacity import MAX_CATEGORIES
from botorch_dkn.optuna.plans import MEANT
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real
from botorch_dkn.space.values import NONE, Value, as_value, distinct, is_nan, is_number, place_of

Setting = dict[str, Value]


def label(value: Any) -> Value:
    """A value as a category can hold it. NaN would be a blank."""
    return "nan" if is_nan(plain := as_value(value)) else plain


def _labels(distribution: CategoricalDistribution) -> list[Value]:
    """None becomes the text that exports have for it, unless that text is a choice too."""
    labels = [label(choice) for choice in distribution.choices]
    return labels if NONE in labels else [NONE if each is None else each for each in labels]


def parameter(name: str, distribution: Any) -> Parameter:
    """The parameter that has a distribution's values."""
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(name, distinct(_labels(distribution)))
    if isinstance(distribution, IntDistribution) and distribution.step == 1:
        return Integer(name, distribution.low, distribution.high, distribution.log)
    if isinstance(distribution, IntDistribution):
        values = range(distribution.low, distribution.high + 1, distribution.step)
        if len(values) <= MAX_CATEGORIES:
            return Integer(name, distribution.low, distribution.high, values=values)
    step = None if distribution.single() else distribution.step
    return Real(name, distribution.low, distribution.high, distribution.log, step)


def drawn_from(distribution: BaseDistribution, value: Any) -> list[Any]:
    """The distribution's own form of a value, in a list that is empty if it has no such value."""
    if is_nan(value):
        return []
    if isinstance(distribution, CategoricalDistribution):
        place = place_of(value, _labels(distribution))
        return [] if place is None else [distribution.choices[place]]
    if not is_number(value):
        return []
    assert isinstance(distribution, FloatDistribution | IntDistribution)
    bounds = distribution.low, distribution.high
    inside = min(max(float(value), bounds[0]), bounds[1])
    ends = (end for end in bounds if math.isclose(end, inside, rel_tol=1e-14))
    inside = next(ends, inside)  # a log scale misses its own ends by a rounding error
    valid = math.isclose(inside, value) and distribution._contains(inside)
    return [distribution.to_external_repr(inside)] if valid else []


def setting_of(trial: FrozenTrial) -> Setting:
    """The values that a trial has asked for so far.

    Of choices that compare as equal, such as 1 and 1.0, Optuna records the first. The plan or the
    enqueued values say which one the trial really got.
    """
    meant = trial.system_attrs.get(MEANT, {}) | trial.system_attrs.get("fixed_params", {})
    found = {name: label(value) for name, value in trial.params.items()}
    exact = {name: label(value) for name, value in meant.items() if name in found}
    return found | {name: value for name, value in exact.items() if value == found[name]}


def remarks_on_choices(distributions: Mapping[str, BaseDistribution]) -> list[str]:
    """A note on each parameter that has choices which Optuna's own records confuse."""
    notes = []
    for name, each in distributions.items():
        if isinstance(each, CategoricalDistribution):
            choices = distinct(_labels(each))
            if len(set(choices)) < len(choices):
                first, second = next(
                    pair for pair in combinations(choices, 2) if pair[0] == pair[1]
                )
                notes.append(
                    f"Optuna records the choice {second!r} of {name!r} as {first!r}, since the two "
                    "compare as equal. Give them as texts, and convert them in the objective."
                )
    return notes


def completed(trials: Iterable[FrozenTrial]) -> list[FrozenTrial]:
    """Those that ran to their end, and so asked for all their parameters."""
    return [trial for trial in trials if trial.state == TrialState.COMPLETE]
