"""Keeps `max_step`, and says when that is impossible or holds a parameter still."""

import torch
from torch import Tensor

from botorch_dkn.decision.goal import Goal
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region
from botorch_dkn.wording import worded

HALVINGS = 12


def last_setting(goal: Goal, trials: Trials) -> Tensor | None:
    """Where the next step starts: at the latest trial that ran or is running, or the baseline."""
    return trials.visited[-1] if len(trials.visited) else goal.baseline


def within_step(region: Region, last: Tensor, step: float) -> Region:
    """The valid settings within a step of `last`, or if there are none, the nearest valid ones."""
    if (near := region.around(last, step)).inhabited():
        return near
    region.any_setting()  # raises if the step is not to blame
    short, long = step, 1.0 + float(moves(region, last, region.box).max())
    for _ in range(HALVINGS):
        middle = (short + long) / 2
        short, long = (short, middle) if region.around(last, middle).inhabited() else (middle, long)
    return region.around(last, long)


def moves(region: Region, last: Tensor, X: Tensor) -> Tensor:
    """Each parameter's move from `last` to `n x d` settings, as a share of its range."""
    space = region.space
    found = (space.to_unit(X) - space.to_unit(last)).abs()
    found[:, [i for i, p in enumerate(space) if isinstance(p, Categorical)]] = 0
    found[:, [rule.column for rule in region.derived]] = 0
    # Switching a parameter on or off is no move of it.
    found[space.idle(X) | space.idle(last)] = 0
    return found


def remarks_on_step(region: Region, last: Tensor, x: Tensor, step: float) -> list[str]:
    """Notes on each parameter that moves too far from `last` to `x`, or that cannot move at all."""
    notes, moved = [], moves(region, last, x[None])[0]
    for i, p in enumerate(region.space):
        if i in region.given:
            continue
        if moved[i] > step + 1e-6:
            size = f"{moved[i]:.0%} of its range" if p.lower < p.upper else "to its only value"
            notes.append(
                f"{p.name!r} moves from {last[i]:.6g} to {x[i]:.6g}, which is {size}. The held "
                "values, the bounds, the steps and the constraints allow no shorter move."
            )
        elif step + 1e-9 < (least := _shortest_move(region, x, i)):
            notes.append(
                f"{p.name!r} cannot move from {x[i]:.6g}: its next value is {least:.0%} of its "
                f"range away. Raise {worded('max_step', '--max-step')}, or give it a finer step."
            )
    return notes


def _shortest_move(region: Region, x: Tensor, column: int) -> float:
    """The move to a discrete parameter's nearest other value, or 0 if it has no such value."""
    spacing, (lower, upper) = region.space.spacings[column], region.box[:, column]
    values = region.levels.get(column, x[column] + spacing * torch.tensor([-1, 1]))
    slack = 1e-9 * spacing
    values = values[(values >= lower - slack) & (values <= upper + slack) & (values != x[column])]
    X = x.repeat(len(values), 1)
    X[:, column] = values
    return float(moves(region, x, X)[:, column].min()) if len(X) else 0.0


def remarks_on_gaps(goal: Goal, trials: Trials, region: Region, step: float) -> list[str]:
    """Notes on the running trials that move too far, since the steps before them were cancelled."""
    notes, last, origin, gap = [], goal.baseline, "the baseline", False
    for number, row in enumerate(trials.rows):
        if row.status == Status.CANCELLED:
            gap = True
            continue
        if row.status == Status.RUNNING and gap and last is not None:
            moved = moves(region, last, trials.X[number, None])[0]
            if moved.max() > step + 1e-6:
                notes.append(
                    f"Trial {trials.label(number)} now follows {origin}, and "
                    f"{region.space.names[int(moved.argmax())]!r} moves by {moved.max():.0%} of "
                    "its range between them. Cancel it too, and ask again."
                )
        last, origin, gap = trials.X[number], f"trial {trials.label(number)}", False
    return notes
