"""Turns what a user reports into statuses. Every front settles its trials by these rules."""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import as_tensor, listing, unknown_name
from botorch_dkn.history.failures import SENTINEL, absurd, penalties, typical_size
from botorch_dkn.history.readings import screened_readings
from botorch_dkn.history.task import UNNAMED, check_variances
from botorch_dkn.history.trials import ENDED, Status, Trial, Trials
from botorch_dkn.space import Space
from botorch_dkn.space.named import (
    Columns,
    as_outcomes,
    named_columns,
    outcomes_given,
    setting_rows,
)
from botorch_dkn.space.parameters import spacing, stated_value

Results = dict[int, tuple[float, float]]  # the value and the variance of some outcomes, by place


class Amendment(NamedTuple):
    """The arguments of `DKNOptimizer.amend`."""

    X: Any
    Y: Any
    Yvar: Any
    status: str | None


class Penalty(NamedTuple):
    """A finite value that was taken to stand for a failure."""

    trial: int
    outcome: int


def results_of(outcomes: Sequence[str], Y: Any, Yvar: Any, rows: int) -> list[Results]:
    """For each of `rows` trials, the outcomes that the user gave, in whatever form."""
    names: Sequence[str | None] = [None] if list(outcomes) == [UNNAMED] else list(outcomes)
    given = outcomes_given(names, Y)
    Y = as_outcomes(names, Y, rows, "Y")
    Yvar = Y * torch.nan if Yvar is None else as_outcomes(names, Yvar, rows, "Yvar")
    check_variances(Yvar[Y.isfinite()], "Yvar")
    pairs = zip(Y.tolist(), Yvar.tolist(), strict=True)
    return [{i: (y[i], variance[i]) for i in given} for y, variance in pairs]


def one_reading(trials: Trials, Y: Any) -> dict[int, float]:
    """The values that the user reports at one progression, by the places of their outcomes."""
    named = named_columns(Y, "Y", trials.space)
    if settings := [n for n in named or () if n in trials.space.names and n not in trials.outcomes]:
        raise ValueError(f"{listing(settings)} is no outcome. State it with amend or tell.")
    if named is None and as_tensor(Y, "Y").numel() > len(trials.outcomes):
        raise ValueError("Y has more values than there are outcomes. Report one reading at a time.")
    (results,) = results_of(trials.outcomes, Y, None, 1)
    return {outcome: value for outcome, (value, _) in results.items()}


def told(
    trials: Trials,
    X: Tensor,
    results: list[Results],
    objectives: Sequence[int],
    conditions: Sequence[int] = (),
) -> Trials:
    """The record with the results of some settings. One that matches no trial starts a new one.

    The columns `conditions` take no part in matching, and may be NaN.
    """
    numbers = trials.matches(X, ignored=conditions)
    if results and not results[0].keys() & set(objectives):
        numbers = _with_late(trials, X, numbers, list(results[0]), conditions)
    fresh = itertools.count(len(trials))
    trials = trials.started(X[[i for i, number in enumerate(numbers) if number is None]])
    changes = []
    for number, x, found in zip(numbers, X.tolist(), results, strict=True):
        number = next(fresh) if number is None else number
        trial = _run_at(trials.rows[number], x, trials.space)
        changes.append((number, with_results(trial, found, objectives)))
    return trials.changed(changes)


def _run_at(trial: Trial, x: list[float], space: Space) -> Trial:
    """A trial with the settings that it ran at. A condition that is NaN stays as it was.

    So do the stand-ins for unknown conditions, if they come back just as `ask` gave them.
    """
    measured = any(not spacing(space[i]) for i in trial.unknown)  # a category may well be usual
    echoed = measured and all(x[i] == trial.x[i] for i in trial.unknown)
    unknown = tuple(i for i in trial.unknown if echoed or math.isnan(x[i]))
    values = (old if math.isnan(new) else new for old, new in zip(trial.x, x, strict=True))
    return trial._replace(x=tuple(values), unknown=unknown)


def _with_late(
    trials: Trials,
    X: Tensor,
    numbers: list[int | None],
    outcomes: list[int],
    conditions: Sequence[int],
) -> list[int | None]:
    """Gives the rows that match no running trial to finished ones that still lack `outcomes`."""
    ended = trials.having(*ENDED)
    waiting = ended & trials.reported[:, outcomes].isnan().all(-1)
    strays = [i for i, number in enumerate(numbers) if number is None]
    late = dict(zip(strays, trials.matches(X[strays], waiting, conditions), strict=True))
    return [late.get(i, number) for i, number in enumerate(numbers)]


def check_number(trials: Trials, number: int) -> None:
    """Refuses a number that no trial has."""
    if not isinstance(number, Integral) or not 0 <= number < len(trials):
        known = f"They run from 0 to {len(trials) - 1}." if trials else "None has."
        raise ValueError(f"No trial has the number {number!r:.40}. {known} See `trials`.")


def amended(trials: Trials, number: int, changes: Amendment, objectives: Sequence[int]) -> Trials:
    """The record with other settings, other results or another status for one trial."""
    check_number(trials, number)
    X, Y, Yvar, status = changes
    if Y is None and Yvar is not None:
        raise ValueError("Yvar needs the outcomes that it belongs to. Give Y too.")
    if X is None and Y is None and status is None:
        raise ValueError("There is nothing to amend. Give outcomes, settings or a status.")
    trial, space = trials.rows[number], trials.space
    named = named_columns(Y, "Y", space) or {}
    if settings := {
        n: v for n, v in named.items() if n in space.names and n not in trials.outcomes
    }:
        trial = _with_settings(trial, space, settings)
        Y = {name: values for name, values in named.items() if name in trials.outcomes} or None
    if X is not None:
        trial = _with_settings(trial, space, X)
    if Y is not None:
        (results,) = results_of(trials.outcomes, Y, Yvar, 1)
        trial = with_results(trial._replace(confirmed=False), results, objectives)
    if status is not None:
        trial = with_status(trial, status, objectives, trials.outcomes)
    return trials.changed([(int(number), trial)])


def _with_settings(trial: Trial, space: Space, X: Any) -> Trial:
    """A trial with all its settings replaced, or some of them by name."""
    x = torch.tensor(trial.x, dtype=torch.float64)
    if (named := named_columns(X, "X", space)) is not None:
        if strange := [name for name in named if name not in space.names]:
            raise unknown_name("parameter", strange[0], space.names)
        unknown = tuple(i for i in trial.unknown if space.names[i] not in named)
        trial, X = trial._replace(unknown=unknown), with_cells(space, x, named)
    else:
        trial = trial._replace(unknown=())
    if len(rows := setting_rows(space, X, "X")) != 1:
        raise ValueError(f"X has {len(rows)} rows. Give the one setting of this trial.")
    return trial._replace(x=tuple(rows[0].tolist()))


def with_cells(space: Space, x: Tensor, named: Columns) -> Columns:
    """A setting by name with some values replaced. What does not apply in `x` has no value."""
    values = zip(space, x.tolist(), space.idle(x), strict=True)
    return {p.name: [stated_value(p, number)] for p, number, idle in values if not idle} | named


def cancelled(trials: Trials, X: Tensor, conditions: Sequence[int] = ()) -> Trials:
    """The record in which the running trials at some settings will not run."""
    numbers = [number for number in trials.matches(X, ignored=conditions) if number is not None]
    return trials.changed((n, trials.rows[n]._replace(status=Status.CANCELLED)) for n in numbers)


def with_results(trial: Trial, results: Results, objectives: Sequence[int]) -> Trial:
    """A trial with the value and the variance of some outcomes, and the status that follows.

    It has failed if an objective is reported as NaN, or any outcome as infinite. It is completed
    once each objective has a value. A failed, stopped or cancelled trial stays so until an
    objective is reported.
    """
    y, variance = list(trial.y), list(trial.variance)
    for outcome, (value, noise) in results.items():
        if outcome in objectives or not math.isnan(value) or trial.status != Status.RUNNING:
            y[outcome], variance[outcome] = value, noise
    void = tuple(outcome for outcome in trial.void if outcome not in results)
    lost = any(math.isnan(y[outcome]) for outcome in objectives if outcome in results)
    if lost or void or any(math.isinf(value) for value, _ in results.values()):
        status = Status.FAILED
    elif trial.status == Status.CANCELLED and not results.keys() & set(objectives):
        status = Status.CANCELLED
    elif any(math.isnan(y[outcome]) for outcome in objectives):
        status = trial.status if trial.status in (Status.FAILED, Status.STOPPED) else Status.RUNNING
    else:
        status = Status.COMPLETED
    return trial._replace(y=tuple(y), variance=tuple(variance), status=status, void=void)


def with_status(
    trial: Trial, status: str, objectives: Sequence[int], names: Sequence[str]
) -> Trial:
    """A trial with the status that the user states."""
    if status not in list(Status):
        raise ValueError(f"status is {status!r:.40}. Choose from {listing(map(str, Status))}.")
    if status == Status.FAILED:
        return trial._replace(status=Status.FAILED, void=tuple({*trial.void, *objectives}))
    if status == Status.CANCELLED:
        return trial._replace(status=Status.CANCELLED)
    lacking = [names[i] for i in objectives if not math.isfinite(trial.y[i])]
    if status == Status.COMPLETED and lacking:
        raise ValueError(f"A completed trial needs a value of {listing(lacking)}. Give it too.")
    y = tuple(value if math.isfinite(value) else math.nan for value in trial.y)
    return trial._replace(y=y, status=Status(status), void=(), confirmed=status == Status.COMPLETED)


def screened(trials: Trials, signs: Tensor, sizes: Tensor) -> tuple[Trials, list[Penalty]]:
    """The record with infinities and penalties marked as failures, and the finite ones of those.

    The verdicts depend on the whole record, and not on the order in which it was told.
    Only an objective has a bad side, so a far-out value of any other outcome is a measurement.

    Args:
        trials: The record as a front has filled it.
        signs: For each outcome, 1 if it is maximised, -1 if it is minimised, and 0 if neither.
        sizes: The largest magnitude of each outcome in the history, or 0 without one.
    """
    trials = screened_readings(trials, signs, sizes)
    marked, U = trials.reported.isinf(), trials.space.encode(trials.X)
    confirmed = torch.tensor([row.confirmed for row in trials.rows], dtype=torch.bool)
    for i, (y, sign, held) in enumerate(zip(trials.Y.T, signs, sizes.tolist(), strict=True)):
        size = max(held, typical_size(y[y.abs() < SENTINEL]))
        found = penalties(U, -sign * y, size, held) if sign and len(y) else absurd(y, size)
        marked[:, i] |= found & (~confirmed | (y.abs() > 1e100))
    marked[trials.having(Status.CANCELLED)] = False
    changes, finite = [], []
    for number in marked.any(-1).nonzero()[:, 0].tolist():
        row, columns = trials.rows[number], marked[number].nonzero()[:, 0].tolist()
        changes.append((number, row._replace(status=Status.FAILED, void=(*{*row.void, *columns},))))
        finite += [Penalty(number, i) for i in columns if math.isfinite(row.y[i])]
    return trials.changed(changes) if changes else trials, finite
