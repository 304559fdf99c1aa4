"""What a run has found: the best trial, the front, the model's choice, and its forecasts."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd
import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import Z90
from botorch_dkn.decision import search
from botorch_dkn.decision.feasibility import (
    Feasibility,
    OfOneTrial,
    broke,
    mostly_failed,
    valid_today,
)
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.learning_curves import UNKNOWN
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.forecasts import moments
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.space.parameters import Categorical, Parameter, stated_value
from botorch_dkn.space.region import Region
from botorch_dkn.space.values import NONE
from botorch_dkn.wording import no_success_yet, worded

Finder = Callable[[Models, Goal, Trials, Region], Tensor]  # of settings that may be the answer
CHUNK = 1024
FLOOR = 1e-3  # of the least value seen: where intervals end if none was ever negative


class NoAnswer(ValueError):
    """No trial qualifies yet."""


class Interval(NamedTuple):
    """For each of `n` settings, the median of a measurement and the ends of its 90% interval."""

    median: Tensor
    lower: Tensor
    upper: Tensor


def averaged(trials: Trials, region: Region, keep_failing: bool = False) -> tuple[Tensor, Tensor]:
    """The distinct settings that ran well and are valid today, and their mean outcomes."""
    if not (completed := trials.having(Status.COMPLETED)).any():
        raise NoAnswer(no_success_yet())
    if not (rows := completed & valid_today(trials, region)).any():
        raise NoAnswer("No trial lies within today's bounds and constraints. Run one that does.")
    if not keep_failing and not (rows := rows & ~mostly_failed(trials)).any():
        raise NoAnswer("Every setting that has run has failed more often than not. Try others.")
    X, Y = trials.X[rows], trials.Y[rows]
    _, group = (1e6 * trials.space.to_unit(X)).round().unique(dim=0, return_inverse=True)
    beyond = torch.full((int(group.max()) + 1,), len(X))
    first = beyond.scatter_reduce(0, group, torch.arange(len(X)), "amin")  # each group's first row
    # Summing the differences from a group's first row leaves a lone value exactly as it was.
    base = Y[first].nan_to_num()
    sums = torch.zeros_like(base).index_add(0, group, (Y - base[group]).nan_to_num())
    counts = torch.zeros_like(base).index_add(0, group, (~Y.isnan()).double())
    means = base + sums / counts
    return X[first.sort().values], means[first.argsort()]


def feasible(goal: Goal, trials: Trials, region: Region) -> tuple[Tensor, Tensor]:
    """Those of `averaged` that were measured within every constraint."""
    X, Y = averaged(trials, region)
    if not (rows := (goal.excess(Y) <= 0).all(-1)).any():
        raise NoAnswer(
            "No trial has been measured within the constraints yet. Run more, or loosen them."
        )
    return X[rows], Y[rows]


def objective_values(goal: Goal, Y: Tensor) -> Tensor:
    """The `n x k` objectives as the user records them: a minimised one is not negated."""
    alone = (goal.objectives != 0).sum(-1) == 1
    return goal.merits(Y) / goal.objectives.sum(-1).where(alone, 1.0)


def best(goal: Goal, trials: Trials, region: Region) -> tuple[Tensor, float]:
    """The feasible setting with the best mean outcome, and that outcome."""
    _only_one(goal)
    X, Y = feasible(goal, trials, region)
    row = int(goal.merits(Y).argmax())
    return X[row], float(objective_values(goal, Y)[row])


def pareto(goal: Goal, trials: Trials, region: Region) -> tuple[Tensor, Tensor]:
    """The feasible settings that no other beats on every objective, and their values."""
    X, Y = feasible(goal, trials, region)
    merits = goal.merits(Y)
    rows = is_non_dominated(merits, deduplicate=False).nonzero()[:, 0]
    rows = rows[merits[rows, 0].argsort(descending=True, stable=True)]
    return X[rows], objective_values(goal, Y)[rows]


@torch.no_grad()
def recommend(
    models: Models, goal: Goal, trials: Trials, region: Region, untried: bool = False
) -> tuple[Tensor, float]:
    """The setting with the best forecast among those that are likely feasible, and that forecast.

    It is one that was tried. If `region` holds values that some trials did not have, the forecasts
    may know of a better setting than any trial with those values, and then that is the answer.
    With `untried`, that goes for any region.
    """
    _only_one(goal)
    finders = [_trusted, promising] if _may_be_untried(trials, region, untried) else [_trusted]
    first, *others = _best_of_each(finders, models, goal, trials, region)
    better = (other for other in others if _clearly_better(models, goal, other[0], first[0]))
    return next(better, first)


def _may_be_untried(trials: Trials, region: Region, untried: bool) -> bool:
    completed = trials.having(Status.COMPLETED)
    elsewhere = completed & ~valid_today(trials, region)
    return bool(region.held and elsewhere.any()) or bool(untried and completed.any())


def _best_of_each(
    finders: Sequence[Finder], models: Models, goal: Goal, trials: Trials, region: Region
) -> list[tuple[Tensor, float]]:
    """The best setting of each finder that has any. If none has, the last one's reason is given."""
    found, reasons = [], []
    for find in finders:
        try:
            found.append(_best_forecast(models, goal, find(models, goal, trials, region)))
        except NoAnswer as reason:
            reasons.append(reason)
    if not found:
        raise reasons[-1]
    return found


def _clearly_better(models: Models, goal: Goal, new: Tensor, tried: Tensor) -> bool:
    """Whether the forecast at `new` leads that at `tried` by more than its own deviation."""
    worth, deviation = _worth(models, goal, torch.stack([tried, new]))
    return bool(worth[1] - worth[0] > deviation[1].clamp_min(assumptions.NOISY))


@torch.no_grad()
def safest_choice(models: Models, goal: Goal, trials: Trials, region: Region) -> Tensor | None:
    """The best setting tried that very probably runs and keeps the constraints, if any does."""
    X, _ = averaged(trials, region, keep_failing=models.drift)
    chances = Feasibility(models, goal)(X)
    keeps = chances.safe / chances.runs >= assumptions.CONFIDENT
    X = X[keeps & (chances.runs >= assumptions.DEPENDABLE)]
    return _best_forecast(models, goal, X)[0] if len(X) else None


def _worth(models: Models, goal: Goal, X: Tensor) -> tuple[Tensor, Tensor]:
    """The objective's standardised forecasts, signed so that larger is better, and deviations."""
    found = models.forecaster(goal.objectives[0])
    assert found is not None
    forecaster, factor = found
    mean, deviation = moments(forecaster, X)
    return math.copysign(1, factor) * mean, deviation


def _best_forecast(models: Models, goal: Goal, X: Tensor) -> tuple[Tensor, float]:
    worth, deviation = _worth(models, goal, X)
    row = int((worth - models.drift * assumptions.OUTDATED * deviation).argmax())
    found = models.forecaster(goal.objectives[0])
    assert found is not None
    forecaster, factor = found
    return X[row], float(forecaster.units.restore(math.copysign(1, factor) * worth[row]))


def _trusted(models: Models, goal: Goal, trials: Trials, region: Region) -> Tensor:
    """The tried settings that are feasible: as measured, or where that may mislead, as forecast."""
    X, Y = averaged(trials, region, keep_failing=models.drift)
    eligible = (goal.excess(Y) <= 0).all(-1)
    if len(goal.b) and (any(m.noisy for m in models.used_by(goal.A)) or not eligible.any()):
        likely = Feasibility(models, goal)(X).log_likely.exp() >= 1 - (goal.risk or 0.5)
        for model in models.used_by(goal.A):  # a measurement from before a change holds no more
            eligible &= trials.space.among(X, model.current)
        eligible = likely if likely.any() else eligible
    if not eligible.any():
        raise NoAnswer("No trial is likely to keep the constraints. Run more, or loosen them.")
    if len(trials.failed):
        eligible &= _still_runs(models, trials, X)
    if not eligible.any():
        raise NoAnswer("Every feasible setting that has run is likely to fail. Try others.")
    return X[eligible]


def _still_runs(models: Models, trials: Trials, X: Tensor) -> Tensor:
    """Marks the settings that have run, and that failures there or since have not put in doubt."""
    assert models.failure is not None
    likely = models.failure(X) > math.log(0.5)
    if not models.drift:
        return likely | ~trials.space.among(X, trials.failed)
    ended = trials.having(Status.COMPLETED, Status.FAILED)
    same = trials.space.distances(X, trials.X[ended]) < 1e-6
    last = (same * torch.arange(same.shape[1])).argmax(-1)
    return likely & ~trials.having(Status.FAILED)[ended][last]


@torch.no_grad()
def promising(models: Models, goal: Goal, trials: Trials, region: Region) -> Tensor:
    """The `1 x d` setting of the region with the best forecast among the likely feasible."""
    feasibility = Feasibility(models, goal)
    least = 1 - (goal.risk or 0.5)

    def score(X: Tensor) -> tuple[Tensor, Tensor]:
        worth, _ = _worth(models, goal, X)
        return worth, (least / feasibility(X).safe.clamp_min(1e-300)).log().clamp_min(0)

    def closed(X: Tensor) -> Tensor:
        return trials.space.among(X, trials.X[broke(goal.excess(trials.Y), trials)])

    rng = torch.Generator().manual_seed(0)
    x = search.best_in_region(score, region, trials.visited, closed, rng, not feasibility)
    if score(x)[1] > 0 or closed(x):
        raise NoAnswer(
            "With these values held, no setting is likely to keep the constraints. Run trials "
            f"there with {worded('ask(fixed=...)', 'suggest --fixed')}, or hold other values."
        )
    return x


def table(goal: Goal, trials: Trials, region: Region, excess: Tensor) -> pd.DataFrame:
    """The record as the user reads it. A name that is taken already gets an underscore."""
    broken = broke(excess, trials) | ~region.contains(trials.X, False, logged=True)
    unknown = excess.isnan().any(-1) | (trials.having(Status.RUNNING) & (not len(goal.b)))
    unknown = (unknown & ~broken) | trials.having(Status.CANCELLED)
    blank = trials.unknown | trials.space.idle(trials.X)
    settings = {
        p.name: _column(p, x, gaps)
        for p, x, gaps in zip(trials.space, trials.X.T, blank.T, strict=True)
    }
    columns = [
        ("status", [str(row.status) for row in trials.rows]),
        ("origin", [row.origin for row in trials.rows]),
        *settings.items(),
        *zip(goal.outcomes, latest_values(trials).T.numpy().copy(), strict=True),
        *([("progression", _reached(trials))] if any(row.readings for row in trials.rows) else []),
        ("feasible", pd.arrays.BooleanArray(~broken.numpy(), unknown.numpy())),
    ]
    found: dict[str, object] = {}
    for name, values in columns:
        while name in found:
            name += "_"
        found[name] = values
    return pd.DataFrame(found, pd.RangeIndex(len(trials), name="trial"))


def latest_values(trials: Trials) -> Tensor:
    """The outcomes as they were reported, with a stopped trial's last readings in their place."""
    unfinished = trials.having(Status.STOPPED)[:, None] & trials.reported.isnan()
    return trials.last_readings.where(unfinished, trials.reported)


def _reached(trials: Trials) -> list[float]:
    """The progression of each trial's last reading, or NaN if there is none."""
    known = ([each.progression for each in row.readings] for row in trials.rows)
    return [max((at for at in own if at != UNKNOWN), default=math.nan) for own in known]


def _column(p: Parameter, x: Tensor, blank: Tensor) -> pd.Series:
    """A parameter's values. Choices of several types stay as they are, and None reads 'None'."""
    values = [stated_value(p, number) for number in x.tolist()]
    if isinstance(p, Categorical) and NONE not in p.choices:
        values = [NONE if value is None else value for value in values]
    mixed = isinstance(p, Categorical) and len(set(map(type, p.choices))) > 1
    column = pd.Series(values, dtype=object if mixed or not values else None)
    return column.mask(blank.numpy()) if blank.any() else column


def _only_one(goal: Goal) -> None:
    if len(goal.objectives) > 1:
        raise ValueError("With several objectives there is no single best trial. Use pareto.")


@torch.no_grad()
def interval(model: OutcomeModel, X: Tensor, noise: bool = True) -> Interval:
    """Quantiles in warped units, mapped back. They are NaN without a prior and without data."""
    if (forecaster := model.forecaster()) is None or not len(X):
        return Interval(*X.new_full((3, len(X)), torch.nan))
    parts = [moments(forecaster, chunk) for chunk in X.split(CHUNK)]
    mean, deviation = (torch.cat(part) for part in zip(*parts, strict=True))
    added = noise * forecaster.log_weights.exp() @ forecaster.noise
    half_width = Z90 * forecaster.width * (deviation.square() + added).sqrt()
    values = forecaster.units.restore(torch.stack([mean, mean - half_width, mean + half_width]))
    return Interval(*floored(model, values))


def floored(model: OutcomeModel, values: Tensor) -> Tensor:
    """Forecasts that stay above zero, if the outcome has never been negative."""
    if model.prior is None or (lowest := model.prior.outcome.training.lowest) < 0:
        return values
    y = model.y[model.measured]
    return values if (y < 0).any() else values.clamp_min(FLOOR * min([lowest, *y.tolist()]))


@torch.no_grad()
def chance(models: Models, goal: Goal, X: Tensor) -> Tensor:
    """The calibrated chance that each setting runs and stays within every constraint."""
    feasibility = Feasibility(models, goal)
    if feasibility.unjudged or not len(X):
        return X.new_full((len(X),), torch.nan)
    if models.expected is not None and feasibility:  # of one trial, whatever the day brings
        feasibility = OfOneTrial(models, goal, models.expected)
    return torch.cat([feasibility(chunk).safe for chunk in X.split(CHUNK // 8)])
