"""Settles on one space for a set of tasks, and puts each task's columns in its order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_dkn._util import listing
from botorch_dkn.history.parents import Parent, rules_of
from botorch_dkn.history.task import SourceTask
from botorch_dkn.space import Space
from botorch_dkn.space.joining import union
from botorch_dkn.space.named import by_position
from botorch_dkn.space.parameters import Categorical, Parameter, Real
from botorch_dkn.space.reading import column_of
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
        return _with_common_rules(Space(merged.values()), tasks, labels)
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


def _with_common_rules(space: Space, tasks: Sequence[SourceTask], labels: Sequence[str]) -> Space:
    """Where tasks differ on when a parameter applies, their trials decide together."""
    stated: dict[str, list[Parameter]] = {name: [] for name in space.names}
    for own in dict.fromkeys(map(_stated, tasks)):
        for p in own:
            stated[p.name].append(p)
    disputed = [name for name, own in stated.items() if len({p.active_when for p in own}) > 1]
    if not disputed:
        return space
    parts = []
    for task, label in zip(tasks, labels, strict=True):
        if task.space is not None:
            applying = task.X.masked_fill(task.space.idle(task.X), torch.nan)
            parts.append(_by_name(task, applying, space, label))
    X = torch.cat(parts).numpy()

    def ruled(p: Parameter, x: np.ndarray) -> Parameter:
        conditional = [each for each in stated[p.name] if each.active_when]
        named = {name for each in conditional for name in each.active_when or ()}
        parents = [Parent(*pair) for pair in zip(space, X.T, strict=True) if pair[0].name in named]
        return replace(p, active_when=rules_of(parents, ~np.isnan(x), np.isnan(x)))

    pairs = zip(space, X.T, strict=True)
    return Space(ruled(p, x) if p.name in disputed else p for p, x in pairs)


def remarks_on_scales(tasks: Sequence[SourceTask], space: Space) -> list[str]:
    """A note on each log scale that some tasks have, and that the common space cannot have."""
    spaces = dict.fromkeys(task.space or () for task in tasks)
    logged = {p.name for own in spaces for p in own if not isinstance(p, Categorical) and p.log}
    return [
        f"{p.name!r} has a log scale in some tasks, and negative values in others, so it is linear."
        for p in space
        if p.name in logged and p.lower < 0
    ]


def remarks_on_units(tasks: Sequence[SourceTask]) -> list[str]:
    """A note on each name that the tasks have in different units."""
    units: dict[str, dict[str, None]] = {}
    for task in tasks:
        for name, unit in {
            **task.conventions.units,
            **(task.space.units if task.space else {}),
        }.items():
            if unit:
                units.setdefault(name, {})[unit] = None
    return [
        f"{name!r} is in {listing(found)}, and its numbers were not converted. Give it in one unit."
        for name, found in units.items()
        if len(found) > 1
    ]


def remarks_on_spellings(tasks: Sequence[SourceTask], space: Space) -> list[str]:
    """A note on choices that differ only in case, unless one task has them side by side."""
    spaces = dict.fromkeys(task.space or () for task in tasks)
    stated = {(p.name, group) for own in spaces for p in own for group in _alike_choices(p)}
    return [
        f"{p.name!r} has the choices {listing(sorted(group))}, each from other tasks. If they are "
        "the same, spell them alike."
        for p in space
        for group in _alike_choices(p)
        if (p.name, group) not in stated
    ]


def _alike_choices(p: Parameter) -> list[frozenset[str]]:
    """The groups of its choices that differ only in case."""
    groups: dict[str, set[str]] = {}
    for choice in p.choices if isinstance(p, Categorical) else ():
        if isinstance(choice, str):
            groups.setdefault(choice.casefold(), set()).add(choice)
    return [frozenset(group) for group in groups.values() if len(group) > 1]


def columns(task: SourceTask, space: Space, label: str) -> Tensor:
    """The task's settings in the order of `space`, with NaN for a parameter that it lacks."""
    X = task.X
    unnamed = task.space is None or space.positional or task.space.positional
    if task.space is None or task.space == space or (unnamed and not _permutes(task.space, space)):
        task.check(space, label)
        return X
    own = task.space.names
    if not set(own) & set(space.names):
        if task.inferred and len(own) == len(space):
            by_position(own, space.names, f"X of {label}")
            task.check(space, label)
            return X
        raise ValueError(
            f"The parameters of {label} are {listing(own)}, but the space has "
            f"{listing(space.names)}. Use the same names in both."
        )
    X = _by_name(task, X, space, label)
    space.check(torch.where(X.isnan(), space.bounds[0], X), f"X of {label}")
    return X


def _by_name(task: SourceTask, X: Tensor, space: Space, label: str) -> Tensor:
    """Settings `X` in the task's own columns, as those of `space`."""
    own = {p.name: (p, x) for p, x in zip(task.space or (), X.T, strict=True)}
    X = torch.full((len(X), len(space)), torch.nan, dtype=torch.float64)
    for i, p in enumerate(space):
        if p.name in own and not own[p.name][1].isnan().all():
            (old, x), known = own[p.name], ~own[p.name][1].isnan()
            X[known, i] = _recode(old, x[known], p, label)
        elif p.name in task.constants:
            constant = Categorical(p.name, [task.constants[p.name]])
            X[:, i] = _recode(constant, X.new_zeros(1), p, label)
    return X


def _permutes(own: Space, space: Space) -> bool:
    return sorted(own.names) == sorted(space.names)


def _recode(old: Parameter, x: Tensor, new: Parameter, label: str) -> Tensor:
    if not isinstance(old, Categorical) and not isinstance(new, Categorical):
        return x
    levels, codes = x.unique(return_inverse=True)
    values = [old.choices[int(v)] if isinstance(old, Categorical) else v for v in levels.tolist()]
    try:
        return column_of(new, values, indices=not isinstance(old, Categorical))[codes]
    except ValueError as error:
        raise ValueError(f"In {label}, parameter {new.name!r} does not fit: {error}") from None
