"""Translates between an Ax search space, the tensors that Ax hands to models, and a prior."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from ax.core.parameter import ChoiceParameter, FixedParameter, ParameterType, RangeParameter
from ax.core.search_space import SearchSpace
from torch import Tensor

from botorch_dkn.model.basis import Basis
from botorch_dkn.prior.contents import Contents
from botorch_dkn.space import Space
from botorch_dkn.space.matching import Bridge
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real

Tunable: TypeAlias = RangeParameter | ChoiceParameter


def declared(p: Tunable, categorical: bool | None = None) -> Parameter:
    """An Ax parameter in users' units. By default, ordered numeric choices count as a range."""
    if isinstance(p, RangeParameter):
        lower, upper = p.lower, p.upper
    elif not p.is_numeric or (not p.is_ordered if categorical is None else categorical):
        return Categorical(p.name, p.values)
    else:
        lower, upper = min(p.values), max(p.values)
    kind = Integer if p.parameter_type == ParameterType.INT else Real
    return kind(p.name, lower, upper, log=bool(p.log_scale))


def fixed_values(search_space: SearchSpace) -> dict[str, Any]:
    """The parameters that an experiment holds constant."""
    parameters = search_space.parameters.values()
    return {p.name: p.value for p in parameters if isinstance(p, FixedParameter)}


class Coordinates:
    """The columns that Ax's transforms make: logarithms, logits, and indices for texts.

    Attributes:
        space: Those columns as a space, whose unit cube is that of the users' parameters.
    """

    def __init__(self, search_space: SearchSpace) -> None:
        self.search_space = search_space
        self.parameters: list[Tunable] = list(search_space.tunable_parameters.values())
        self.space = Space(
            own
            if isinstance(own := declared(p, categorical=False), Categorical)
            else Real(p.name, _column(p, own.lower), _column(p, own.upper))
            for p in self.parameters
        )

    def row(self, setting: Mapping[str, Any]) -> list[float] | None:
        """An arm's coordinates, or None for an arm that this search space cannot express."""
        try:
            return [_column(p, setting[p.name]) for p in self.parameters]
        except (KeyError, TypeError, ValueError, ZeroDivisionError):
            return None

    def tensor(self, rows: Iterable[list[float]]) -> Tensor:
        """Rows of coordinates as `n x d`."""
        return torch.tensor(list(rows), dtype=torch.float64).reshape(-1, len(self.space))

    def basis(self, contents: Contents) -> Basis:
        """A prior as a function of these coordinates."""
        known, fixed = contents.space, fixed_values(self.search_space)
        unordered = {p.name for p in known if isinstance(p, Categorical)}
        own = [declared(p, categorical=p.name in unordered) for p in self.parameters]
        names = list(self.search_space.parameters)
        if known.positional and fixed and len(names) == len(known) and set(names) != {*known.names}:
            place = dict(zip(names, known.names, strict=True))  # fixed ones hold a position too
            own = [replace(p, name=place[p.name]) for p in own]
            fixed = {place[name]: value for name, value in fixed.items()}
        space = Space(own)
        return Basis(contents, Bridge(known, space, fixed), _Decoder(self, space))


class _Decoder:
    """Maps `n x d` coordinates to users' units, with a category as its index."""

    def __init__(self, coordinates: Coordinates, users: Space) -> None:
        self.space, self.pairs = (
            coordinates.space,
            [*zip(coordinates.parameters, users, strict=True)],
        )

    def __call__(self, X: Tensor) -> Tensor:
        columns = []
        for (p, own), x in zip(self.pairs, X.unbind(-1), strict=True):
            if isinstance(own, Categorical) and p.is_numeric:
                levels = x.new_tensor([_column(p, value) for value in own.choices])
                x = (x[:, None] - levels).abs().argmin(-1).to(x)
            elif p.log_scale:
                x = 10**x
            elif getattr(p, "logit_scale", False):
                x = x.sigmoid()
            columns.append(x)
        return torch.stack(columns, dim=-1)


def _column(p: Tunable, value: Any) -> float:
    if not p.is_numeric:
        return p.values.index(value)
    if p.log_scale:
        return math.log10(value)
    return math.log(value / (1 - value)) if getattr(p, "logit_scale", False) else float(value)
