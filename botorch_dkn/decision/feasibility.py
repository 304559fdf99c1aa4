"""The chance that a trial runs and keeps the constraints, and how much of it a risk demands."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.forecasts import Forecaster, chance_below
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.space.conditions import Scenarios
from botorch_dkn.space.region import Region


class Bound(NamedTuple):
    """One constraint on outcomes: `side * value <= side * level`, in its forecaster's units."""

    forecaster: Forecaster
    side: float
    level: Tensor
    caution: float  # the calibrated factor on the deviation
    slack: float  # a further deviation, for an outcome that rests at a floor
    measured: OutcomeModel  # no slack is added near a setting at which this was measured


class Chances(NamedTuple):
    """For each of `n` settings, about all constraints and failure together."""

    log_likely: Tensor  # under the models as they are, which is what a gain is weighed by
    safe: Tensor  # with calibrated, heavy tails, which is what a risk is judged by
    runs: Tensor  # of not failing, alone


class Feasibility:
    """The goal's constraints and failure, as far as there is a prior or data to judge them by.

    Attributes:
        bounds: For each constraint, what it is judged by, or None if there is nothing.
    """

    def __init__(self, models: Models, goal: Goal) -> None:
        self.failure = models.failure
        self.bounds = [_bound(models, *row) for row in zip(goal.A, goal.b, strict=True)]
        self.unjudged = any(bound is None for bound in self.bounds)

    def __bool__(self) -> bool:
        return bool(self.bounds) or self.failure is not None

    def __call__(self, X: Tensor) -> Chances:
        """The chances of `n x d` settings. Outcomes are taken to be independent."""
        total = X.new_zeros(len(X)) if self.failure is None else self.failure(X)
        runs = total.exp()
        safe = runs / 2 if self.unjudged else runs
        for likely, kept in (chances_within(bound, X) for bound in self.bounds if bound):
            total, safe = total + likely, safe * kept
        return Chances(total, safe, runs)


def of_one_trial(models: Models, goal: Goal, scenarios: Scenarios) -> Callable[[Tensor], Tensor]:
    """Maps settings to the calibrated chance of one trial there, under any row of conditions."""
    each = Feasibility(models.each, goal)

    def safe(X: Tensor) -> Tensor:
        crossed = scenarios.crossed(X)
        return each(crossed.flatten(0, 1)).safe.view(crossed.shape[:2]) @ scenarios.weights

    return safe


def chances_within(bound: Bound, X: Tensor) -> tuple[Tensor, Tensor]:
    """The plain log chance that each setting keeps one constraint, and the calibrated chance.

    plain = sum_h w_h Phi(room_h / sqrt(variance_h))
    calibrated = sum_h w_h T_4(room_h / sqrt(caution^2 variance_h + slack^2 untried(x)))
    """
    forecaster = bound.forecaster
    mean, deviation = forecaster(X)
    room = bound.side * (bound.level - mean)
    variance = deviation.square() + forecaster.noise
    log_plain = torch.special.log_ndtr((room / variance.sqrt()).clamp_min(-1e4))
    doubt = bound.slack**2 * _untried(bound.measured, X) if bound.slack else 0.0
    calibrated = chance_below(room / (bound.caution**2 * variance + doubt).sqrt())
    log_weights = forecaster.log_weights
    return (log_plain + log_weights).logsumexp(-1), calibrated @ log_weights.exp()


def _bound(models: Models, weights: Tensor, bound: Tensor) -> Bound | None:
    if (found := models.forecaster(weights)) is None:
        return None
    forecaster, factor = found
    used = models.used_by(weights)
    level = forecaster.units.standardize(bound / factor)
    lower = factor < 0  # whether the bound is one from below
    caution = max(model.caution(lower) for model in used)
    slack = max(model.calibration.slack[lower] for model in used)
    if len(used) == 1 and (prior := used[0].prior) is not None:
        # No forecast lies far beyond the floor, so more slack than room would allow nothing.
        record = prior.outcome.training
        floor = bound.new_tensor(record.highest if lower else record.lowest)
        slack = min(slack, float((level - forecaster.units.standardize(floor)).abs()) / 4)
    fewest = min(used, key=lambda model: len(model.current))
    return Bound(forecaster, -1.0 if lower else 1.0, level, caution, slack, fewest)


def _untried(model: OutcomeModel, X: Tensor) -> Tensor:
    """`n x 1`: 0 at a measured setting, and 1 a short step from all of them.

    Without it, slack would make even a safe trial's neighbours risky, and a search could not creep
    up to the constraint.
    """
    if not len(model.current):
        return X.new_ones(len(X), 1)
    gaps = model.space.distances(X, model.current).amin(-1, keepdim=True)
    return -(-(gaps / assumptions.SHORT_STEP).square()).expm1()


def broke(goal: Goal, trials: Trials) -> Tensor:
    """Marks the trials that failed or were measured beyond a constraint."""
    return trials.having(Status.FAILED) | (goal.excess(trials.Y) > 0).any(-1)


def allowed_risk(goal: Goal, trials: Trials) -> float:
    """The goal's risk, tightened while the run has had more violations than its share.

    Each violation is a debt, and each trial pays off as much of it as the risk allows. A debt of
    one is free, since a single violation says little of a rate.
    """
    assert goal.risk is not None
    debt, violations = 0.0, broke(goal, trials)
    for violated in violations[violations | trials.having(Status.COMPLETED)].tolist():
        debt = min(max(debt + violated - goal.risk, 0.0), assumptions.MOST_DEBT)
    return goal.risk * math.exp(-max(debt - 1, 0.0))


def valid_today(trials: Trials, region: Region) -> Tensor:
    """Marks the trials whose settings lie in the region.

    A candidate that the user offered and the search chose may lie beyond the space's bounds.
    """
    valid = region.contains(trials.X, logged=True)
    offered = torch.tensor([row.offered for row in trials.rows], dtype=torch.bool)
    valid[offered] = region.contains(trials.X[offered], bounded=False, logged=True)
    return valid


def mostly_failed(trials: Trials) -> Tensor:
    """Marks the trials at whose setting more trials have failed than have been completed."""
    marked = trials.space.among(trials.X, trials.failed)
    same = trials.space.distances(trials.X[marked], trials.X[marked]) < 1e-6
    balance = trials.having(Status.FAILED).double() - trials.having(Status.COMPLETED).double()
    marked[marked.clone()] = same.double() @ balance[marked] > 0
    return marked
