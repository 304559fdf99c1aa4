"""An Ax search space as a space and a region, and its arms as rows in the user's units."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from ax.adapter.adapter_utils import extract_equality_constraints, extract_inequality_constraints
from ax.core import parameter as ax
from ax.core.search_space import SearchSpace
from torch import Tensor

from botorch_dkn.space import Space
from botorch_dkn.space.constraints import LinearConstraint
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real
from botorch_dkn.space.reading import number_of
from botorch_dkn.space.region import Derived, Region


def declared(p: ax.Parameter, search_space: SearchSpace, categorical: bool = False) -> Parameter:
    """An Ax parameter. Numbers in order are the listed values of a range, unless `categorical`."""
    own = _unconditional(p, search_space, categorical)
    if isinstance(p, ax.DerivedParameter):
        return own
    parents = (each for each in search_space.parameters.values() if each.is_hierarchical)
    branches: dict[str, list[Any]] = {
        parent.name: [value for value, group in parent.dependents.items() if p.name in group]
        for parent in parents
    }
    return replace(own, active_when={name: values for name, values in branches.items() if values})


def _unconditional(p: ax.Parameter, search_space: SearchSpace, categorical: bool) -> Parameter:
    whole = p.parameter_type == ax.ParameterType.INT
    if isinstance(p, ax.RangeParameter):
        if whole:
            return Integer(p.name, p.lower, p.upper, p.log_scale)
        step = None if p.digits is None else 10.0**-p.digits
        return Real(p.name, p.lower, p.upper, p.log_scale, step)
    if isinstance(p, ax.DerivedParameter):
        weights, constant = _formula(p, search_space)
        terms = [
            (weight, _unconditional(search_space[name], search_space, False))
            for name, weight in weights.items()
        ]
        if not p.is_numeric:
            return replace(terms[0][1], name=p.name)
        ends = [sorted((w * min(v), w * max(v))) for w, term in terms for v in [_values(term)]]
        lower, upper = (constant + sum(side) for side in zip(*ends, strict=True))
        return Real(p.name, lower, upper)
    assert isinstance(p, ax.FixedParameter | ax.ChoiceParameter)
    values: list[Any] = [p.value] if isinstance(p, ax.FixedParameter) else p.values
    if categorical or not p.is_numeric or not getattr(p, "is_ordered", True):
        return Categorical(p.name, values)
    log = bool(getattr(p, "log_scale", False))
    gapless = len(values) == (max(values) - min(values) + 1 if whole else 1)
    kind = Integer if whole else Real
    return kind(p.name, min(values), max(values), log, values=None if gapless else values)


def target_values(search_space: SearchSpace) -> dict[str, Any]:
    """The value of each fidelity or task parameter at which the optimum is sought."""
    return {
        p.name: p.target_value
        for p in search_space.tunable_parameters.values()
        if (p.is_fidelity or getattr(p, "is_task", False)) and p.target_value is not None
    }


def _values(p: Parameter) -> Sequence[Any]:
    return p.choices if isinstance(p, Categorical) else (p.lower, p.upper)


def _formula(p: ax.DerivedParameter, search_space: SearchSpace) -> tuple[dict[str, float], float]:
    weights = p.parameter_names_to_weights
    at_zero: Any = p.compute(dict.fromkeys(weights, 0)) if p.is_numeric else 0.0
    return weights, float(at_zero)


class Columns:
    """The tunable parameters, and those fixed or derived ones that are `wanted`, as columns.

    Args:
        search_space: The experiment's.
        wanted: The names of parameters that are needed even if this experiment does not tune them.
        categorical: The names of numeric choices that are to count as unordered.
        known: The priors' spaces, whose idle values are taken.
        measured: Further columns, for the conditions that arrive as metrics. They come last.
    """

    def __init__(
        self,
        search_space: SearchSpace,
        wanted: Collection[str],
        categorical: Collection[str] = (),
        known: Sequence[Space] = (),
        measured: Sequence[Parameter] = (),
    ) -> None:
        self.search_space, needed = search_space, {*search_space.tunable_parameters, *wanted}
        inputs = set[str]()
        for p in search_space.parameters.values():
            if isinstance(p, ax.DerivedParameter) and p.name in needed and p.is_numeric:
                inputs.update(p.parameter_names_to_weights)
        self.parameters = [p for p in search_space.parameters.values() if p.name in needed | inputs]
        space = Space(
            declared(p, search_space, p.name in categorical and p.name not in inputs)
            for p in self.parameters
        )
        for other in known:
            space = space.idling_as(other)
        self.space = Space([*map(self._with_ax_rules, space), *measured])
        self._structure = self.region(search_space)

    def _with_ax_rules(self, p: Parameter) -> Parameter:
        """It depends only on parents that are columns, and else idles at Ax's dummy value."""
        names = [each.name for each in self.parameters]
        rules = {name: values for name, values in (p.active_when or {}).items() if name in names}
        if not rules or p.idle is not None:
            return replace(p, active_when=rules)
        dummy: Any = ax.get_dummy_value_for_parameter(self.search_space[p.name])
        return replace(p, active_when=rules, idle=dummy)

    def region(self, search_space: SearchSpace) -> Region:
        """The valid settings of `search_space`, which may be narrower than the experiment's."""
        names, box, levels, derived = self.space.names, self.space.bounds, {}, []
        for i, (own, p) in enumerate(zip(self.space, self.parameters, strict=False)):
            p = search_space.parameters.get(p.name, p)
            if isinstance(p, ax.DerivedParameter):
                weights, constant = _formula(p, search_space)
                derived.append(
                    Derived(i, box.new_tensor([weights.get(n, 0) for n in names]), constant)
                )
                continue
            values = _values(declared(p, search_space, categorical=True))
            numbers = box.new_tensor([number_of(own, value) for value in values])
            box[:, i] = torch.stack(numbers.aminmax())
            if (
                isinstance(p, ax.ChoiceParameter)
                and len(values) != box[1, i] - box[0, i] + 1
                or (isinstance(p, ax.ChoiceParameter) and isinstance(own, Real))
            ):
                levels[i] = numbers.sort().values
        region = Region(self.space, box, (), levels, tuple(derived))
        return region.cut(self._constraints(search_space))

    def searched(self, search_space: SearchSpace, fixed: Mapping[str, Any]) -> Region:
        """That region with some values held, and with fidelities and tasks at their targets."""
        parameters = search_space.parameters.values()
        disabled = {p.name: p.default_value for p in parameters if p.is_disabled}
        held = target_values(search_space) | disabled | dict(fixed)
        own = {name: value for name, value in held.items() if name in self.space.names}
        return self.region(search_space).holding(own, bounded=False)

    def _constraints(self, search_space: SearchSpace) -> Iterable[LinearConstraint]:
        extractors = {False: extract_inequality_constraints, True: extract_equality_constraints}
        for equality, extract in extractors.items():
            A, b = extract(search_space.parameter_constraints, self.space.names) or ((), ())
            for weights, (bound,) in zip(A, b, strict=True):
                yield LinearConstraint(torch.tensor(weights), float(bound), equality=equality)

    def rows(self, settings: Iterable[Mapping[str, Any]]) -> Tensor:
        """Arms as `n x d`, with NaN where this search space cannot express one.

        The conditions that arrive as metrics are NaN too.
        """

        def number(own: Parameter, p: ax.Parameter, setting: Mapping[str, Any]) -> float:
            if isinstance(p, ax.DerivedParameter):
                return 0.0
            usual = p.value if isinstance(p, ax.FixedParameter) else p.backfill_value
            value = setting.get(p.name)
            value = usual if value is None else value
            return math.nan if value is None else number_of(own, value)

        pairs = list(zip(self.space, self.parameters, strict=False))
        rows = [[number(own, p, setting) for own, p in pairs] for setting in settings]
        X = torch.zeros(len(rows), len(self.space), dtype=torch.float64)
        X[:, : len(pairs)] = X.new_tensor(rows).view(-1, len(pairs))
        X = self._structure.complete(X)
        X[:, len(pairs) :] = torch.nan
        return X

    def expressed(self, X: Tensor) -> Tensor:
        """Marks the rows in which every parameter of the experiment has a value."""
        return X[..., : len(self.parameters)].isfinite().all(-1)

    def partial(self, setting: Mapping[str, Any]) -> dict[str, float]:
        """The numbers for those parameters that `setting` has."""
        return {p.name: number_of(p, setting[p.name]) for p in self.space if p.name in setting}

    def setting(self, numbers: Mapping[str, float]) -> dict[str, Any]:
        """The inverse of `partial`, with the fixed and derived parameters that follow from it."""
        found: dict[str, Any] = {}
        for own, p in zip(self.space, self.parameters, strict=False):
            if p.name in numbers and not isinstance(p, ax.DerivedParameter):
                x = numbers[p.name]
                value = own.choices[round(x)] if isinstance(own, Categorical) else x
                found[p.name] = p.cast(round(x) if isinstance(own, Integer) else value)
        others = self.search_space.nontunable_parameters.values()
        found |= {p.name: p.value for p in others if isinstance(p, ax.FixedParameter)}
        for p in others:
            if (
                isinstance(p, ax.DerivedParameter)
                and found.keys() >= p.parameter_names_to_weights.keys()
            ):
                found[p.name] = p.compute(found)
        return {name: found[name] for name in self.search_space.parameters if name in found}
