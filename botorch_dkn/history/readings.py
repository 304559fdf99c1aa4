"""Adds the readings of a running trial to the record, and settles what they mean for its status."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_dkn._util import as_tensor
from botorch_dkn.capacity import MAX_READINGS, check_limit
from botorch_dkn.history.failures import SENTINEL, absurd, penalties, typical_size
from botorch_dkn.history.learning_curves import UNKNOWN, check_progression
from botorch_dkn.history.trials import Reading, Status, Trial, Trials


def reported(
    trials: Trials,
    number: int,
    values: Mapping[int, float],
    progression: Any,
    objectives: Sequence[int],
) -> Trials:
    """The record with one trial's readings of some outcomes. They replace any at that progression.

    NaN is a blank, but for an objective it says that the trial has diverged.
    """
    given = as_tensor(progression, "progression")
    if given.numel() != 1 or given.isnan():
        raise ValueError(f"progression is {progression!r:.40}. Give one number, such as the epoch.")
    check_progression(given, "progression")
    trial, at = trials.rows[number], float(given)
    new = {i: y for i, y in values.items() if i in objectives or not math.isnan(y)}
    kept = [old for old in trial.readings if old.progression != at or old.outcome not in new]
    check_limit(len(kept) + len(new), MAX_READINGS, "readings of one trial", "Report less often.")
    readings = (*kept, *(Reading(at, outcome, value) for outcome, value in new.items()))
    return trials.changed([(int(number), trial._replace(readings=readings))])


def screened_readings(trials: Trials, signs: Tensor, sizes: Tensor) -> Trials:
    """The record in which every stopped trial has sound readings, and no final values of those.

    A stopped trial that has none, or whose last reading stands for a failure, has failed. In a
    running trial, such an outcome is void. The arguments are those of `reports.screened`.
    """
    stopped = trials.having(Status.STOPPED).nonzero()[:, 0].tolist()
    if not stopped and not any(row.readings for row in trials.rows):
        return trials
    objectives = signs.nonzero()[:, 0].tolist() or range(len(signs))
    trials = trials.changed((n, _as_stopped(trials.rows[n], objectives)) for n in stopped)
    pairs = enumerate(zip(signs.tolist(), sizes.tolist(), strict=True))
    marked = torch.stack([_diverged(trials, i, sign, size) for i, (sign, size) in pairs], dim=1)
    changes = []
    for number in marked.any(-1).nonzero()[:, 0].tolist():
        row, void = trials.rows[number], marked[number].nonzero()[:, 0].tolist()
        status = Status.FAILED if row.status == Status.STOPPED else row.status
        changes.append((number, row._replace(status=status, void=(*{*row.void, *void},))))
    return trials.changed(changes)


def screened_as_history(trials: Trials, minimize: bool | None) -> Trials:
    """The same for a past system, of which only the first outcome's direction is known."""
    signs = torch.zeros(len(trials.outcomes), dtype=torch.float64)
    signs[0] = -1 if minimize else 1
    return screened_readings(trials, signs, torch.zeros_like(signs))


def _as_stopped(trial: Trial, objectives: Sequence[int]) -> Trial:
    """If it has reported nothing as it went, the values of its objectives are its readings."""
    readings = trial.readings or tuple(
        Reading(UNKNOWN, i, trial.y[i]) for i in objectives if not math.isnan(trial.y[i])
    )
    if not readings:
        return trial._replace(status=Status.FAILED)
    read = {reading.outcome for reading in readings}
    y = tuple(math.nan if i in read else value for i, value in enumerate(trial.y))
    return trial._replace(y=y, readings=readings)


def _diverged(trials: Trials, outcome: int, sign: float, size: float) -> Tensor:
    """Marks the unfinished trials whose last reading would be a penalty as a final value too."""
    finals, last = trials.Y[:, outcome], trials.last_readings[:, outcome]
    read = torch.tensor([any(r.outcome == outcome for r in row.readings) for row in trials.rows])
    judged = read & finals.isnan() & trials.having(Status.RUNNING, Status.STOPPED)
    if not judged.any():
        return judged
    y = last.where(judged, finals)
    usual, U = typical_size(y[y.abs() < SENTINEL]), trials.space.encode(trials.X)
    if not sign:
        return judged & absurd(y, max(size, usual))
    marked = judged & penalties(U, -sign * y, max(size, usual), size)
    if marked.any():  # an early reading may be far beyond every final value
        held = max(size, trials.learning_curves(outcome).starting_size)
        marked &= penalties(U, -sign * y, max(held, usual), held)
    return marked | judged & last.isnan()
