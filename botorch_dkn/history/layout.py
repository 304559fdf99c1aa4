"""Settles on one space for a set of tasks, and puts each task's columns in its order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_dkn._util import listing
from botorch_dkn.history.task import SourceTask
from botorch_dkn.space import Space
from botorch_dkn.space.named import by_position, column_of
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real, spacing
from botorch_dkn.wording import worded


def common_space(tasks: Sequence[SourceTask], labels: Sequence[str], given: Space | None) -> Space:
    """The space `given`, or the union of the tasks' own, or else the box around their settings."""
    if given is not None:
        names = next((task.space.names for task in tasks if task.space and task.inferred), [])
        if given.positional and len(names) == len(given) and set(names) != set(given.names):
            return Space(replace(p, name=name) for p, name in zip(given, names, strict=True))
        return given
    merged: dict[str, Parameter] = {}
    for space in dict.fromkeys(_stated(task) for task in tasks):
        for p in space:
            merged[p.name] = union(merged.get(p.name, p), p)
    if merged:
        return Space(merged.values())
    shape_only = Space(Real(f"x{i}", 0, 1) for i in range(tasks[0].X.shape[1]))
    for task, label in zip(tasks, labels, strict=True):
        task.check(shape_only, label)
    X = torch.cat([task.X for task in tasks])
    bounds = torch.zeros(2, X.shape[1], dtype=torch.float64)
    for i, column in enumerate(X.T):
        values = column[~column.isnan()]
        if len(values.unique()) < 2:
            raise ValueError(
                f"Parameter 'x{i}' never varies in the tasks, so its range cannot be inferred. "
                f"Give {worded('bounds= or space=', '--bounds')}, or leave that column out."
            )
        bounds[:, i] = torch.stack(values.aminmax())
    return Space.from_bounds(bounds)


def _stated(task: SourceTask) -> tuple[Parameter, ...]:
    """The parameters that a task says anything about."""
    if task.space is None or not task.inferred:
        return task.space or ()
    return tuple(p for p, x in zip(task.space, task.X.T, strict=True) if not x.isnan().all())


def union(a: Parameter, b: Parameter) -> Parameter:
    """The parameter that has the values of both."""
    if a == b:
        return a
    rules: dict[str, Any] = {}
    if a.active_when and b.active_when and a.active_when.keys() == b.active_when.keys():
        both = {n: [*dict.fromkeys([*v, *b.active_when[n]])] for n, v in a.active_when.items()}
        rules = {"active_when": both, "idle": a.idle}
    if isinstance(a, Categorical) and isinstance(b, Categorical):
        return Categorical(a.name, list(dict.fromkeys([*a.choices, *b.choices])), **rules)
    if isinstance(a, Categorical) or isinstance(b, Categorical):
        raise ValueError(
            f"Parameter {a.name!r} is categorical in one task and numeric in another. "
            "Declare it the same way in all of them."
        )
    kind = Integer if isinstance(a, Integer) and isinstance(b, Integer) else Real
    lower = min(a.lower, b.lower)
    listed = [p.values or (p.lower == p.upper and [p.lower]) for p in (a, b)]
    if (a.values or b.values) and listed[0] and listed[1]:
        rules["values"] = [*listed[0], *listed[1]]
    whole = kind(a.name, lower, max(a.upper, b.upper), (a.log or b.log) and lower > 0, **rules)
    same_steps = kind is Real and spacing(a) == spacing(b) > 0 and a.lower == b.lower
    return replace(whole, step=spacing(a)) if same_steps and isinstance(whole, Real) else whole


def columns(task: SourceTask, space: Space, label: str) -> Tensor:
    """The task's settings in the order of `space`, with NaN for a parameter that it lacks."""
    X = task.X
    unnamed = task.space is None or space.positional or task.space.positional
    if task.space is None or task.space == space or (unnamed and not _permutes(task.space, space)):
        task.check(space, label)
        return X
    own = {p.name: (p, x) for p, x in zip(task.space, X.T, strict=True)}
    if not own.keys() & set(space.names):
        if task.inferred and len(own) == len(space):
            by_position(list(own), space.names, f"X of {label}")
            task.check(space, label)
            return X
        raise ValueError(
            f"The parameters of {label} are {listing(own)}, but the space has "
            f"{listing(space.names)}. Use the same names in both."
        )
    X = torch.full((len(X), len(space)), torch.nan, dtype=torch.float64)
    for i, p in enumerate(space):
        if p.name in own and not own[p.name][1].isnan().all():
            (old, x), known = own[p.name], ~own[p.name][1].isnan()
            X[known, i] = _recode(old, x[known], p, label)
        elif p.name in task.constants:
            constant = Categorical(p.name, [task.constants[p.name]])
            X[:, i] = _recode(constant, X.new_zeros(1), p, label)
    space.check(torch.where(X.isnan(), space.bounds[0], X), f"X of {label}")
    return X


def _permutes(own: Space, space: Space) -> bool:
    return sorted(own.names) == sorted(space.names)


def _recode(old: Parameter, x: Tensor, new: Parameter, label: str) -> Tensor:
    if not isinstance(old, Categorical) and not isinstance(new, Categorical):
        return x
    levels, codes = x.unique(return_inverse=True)
    values = [old.choices[int(v)] if isinstance(old, Categorical) else v for v in levels.tolist()]
    try:
        return column_of(new, values)[codes]
    except ValueError as error:
        raise ValueError(f"In {label}, parameter {new.name!r} does not fit: {error}") from None
