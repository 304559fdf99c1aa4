"""Settles on one space for a set of tasks, and puts each task's columns in its order."""

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_dkn._util import listing
from botorch_dkn.history.task import SourceTask
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real


def infer_space(tasks: Sequence[SourceTask], labels: Sequence[str]) -> Space:
    """The union of the tasks' own spaces, or else the box around their settings."""
    if declared := list(dict.fromkeys(task.space for task in tasks if task.space is not None)):
        merged: dict[str, Parameter] = {}
        for p in (p for space in declared for p in space):
            merged[p.name] = _union(merged.get(p.name, p), p)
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
                "Give bounds= or space=, or leave that column out."
            )
        bounds[:, i] = torch.stack(values.aminmax())
    return Space.from_bounds(bounds)


def _union(a: Parameter, b: Parameter) -> Parameter:
    if isinstance(a, Categorical) and isinstance(b, Categorical):
        return Categorical(a.name, list(dict.fromkeys([*a.choices, *b.choices])))
    if isinstance(a, Categorical) or isinstance(b, Categorical):
        raise ValueError(
            f"Parameter {a.name!r} is categorical in one task and numeric in another. "
            "Declare it the same way in all of them."
        )
    kind = Integer if isinstance(a, Integer) and isinstance(b, Integer) else Real
    lower = min(a.lower, b.lower)
    return kind(a.name, lower, max(a.upper, b.upper), (a.log or b.log) and lower > 0)


def columns(task: SourceTask, space: Space, label: str) -> Tensor:
    """The task's settings in the order of `space`, with NaN for a parameter that it lacks."""
    X = task.X
    if task.space is None or task.space == space or space.positional or task.space.positional:
        task.check(space, label)
        return X
    own = {p.name: (p, x) for p, x in zip(task.space, X.T, strict=True)}
    if not own.keys() & set(space.names):
        raise ValueError(
            f"The parameters of {label} are {listing(own)}, but the space has "
            f"{listing(space.names)}. Use the same names in both."
        )
    X = torch.full((len(X), len(space)), torch.nan, dtype=torch.float64)
    for i, p in enumerate(space):
        if p.name in own and not own[p.name][1].isnan().all():
            X[:, i] = _recode(*own[p.name], p, label)
    space.check(torch.where(X.isnan(), space.bounds[0], X), f"X of {label}")
    return X


def _recode(old: Parameter, x: Tensor, new: Parameter, label: str) -> Tensor:
    if not isinstance(old, Categorical) and not isinstance(new, Categorical):
        return x
    levels, codes = x.unique(return_inverse=True)
    values = [old.choices[int(v)] if isinstance(old, Categorical) else v for v in levels.tolist()]
    try:
        return Space([new]).from_dicts({new.name: value} for value in values)[codes, 0]
    except ValueError as error:
        raise ValueError(f"In {label}, parameter {new.name!r} does not fit: {error}") from None
