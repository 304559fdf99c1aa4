"""The chance that a trial runs and keeps the constraints, and how much of it a risk demands."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import RAN_WELL, Status, Trials
from botorch_dkn.model.forecasts import Forecaster, chance_below
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.space.conditions import MANY, Conditions
from botorch_dkn.space.region import Region

SORTED_AT = 2  # settings at which the conditions are sorted by their danger


class Bound(NamedTuple):
    """One constraint on outcomes: `side * value <= side * level`, in its forecaster's units."""

    forecaster: Forecaster
    side: float
    level: Tensor
    caution: float  # the calibrated factor on the deviation
    slack: float  # a further deviation, for an outcome that rests at a floor
    measured: OutcomeModel  # no slack is added near a setting at which this was measured
    certain: Tensor | None  # the baseline, with NaN for each condition, if it keeps this for sure


class Chances(NamedTuple):
    """For each of `n` settings, about all constraints and failure together."""

    log_likely: Tensor  # under the models as they are, which is what a gain is weighed by
    kept: Tensor  # n x c: of each constraint, with calibrated, heavy tails
    runs: Tensor  # of not failing

    @property
    def safe(self) -> Tensor:
        """The calibrated chance of running and keeping all, which is what a risk is judged by."""
        return self.runs * self.kept.prod(-1)


class Feasibility:
    """The goal's constraints and failure, as far as there is a prior or data to judge them by.

    Outcomes are taken to be independent.

    Attributes:
        bounds: For each constraint, what it is judged by, or None if there is nothing.
    """

    def __init__(self, models: Models, goal: Goal) -> None:
        self.failure = models.failure
        self.bounds = [_bound(models, goal, row) for row in range(len(goal.b))]
        self.unjudged = any(bound is None for bound in self.bounds)

    def __bool__(self) -> bool:
        return bool(self.bounds) or self.failure is not None

    def __call__(self, X: Tensor) -> Chances:
        """The chances of `n x d` settings."""
        parts = [self._part(k, X) for k in range(len(self.bounds) + 1)]
        logs, calibrated = (torch.stack(each, dim=1) for each in zip(*parts, strict=True))
        return Chances(logs.sum(-1), calibrated[:, :-1], calibrated[:, -1])

    def _part(self, k: int, X: Tensor) -> tuple[Tensor, Tensor]:
        """The log chance and the calibrated chance of one constraint, or last, of running."""
        if k == len(self.bounds):
            log_chance = X.new_zeros(len(X)) if self.failure is None else self.failure(X)
            return log_chance, log_chance.exp()
        if (bound := self.bounds[k]) is None:
            return X.new_zeros(len(X)), X.new_full((len(X),), 0.5)
        return chances_within(bound, X)


class OfOneTrial(Feasibility):
    """The chances of one trial that may meet any of the `expected` conditions.

    A risk is about the few days that are worst, and those differ from one constraint to the next.
    So for each, many rows of conditions are sorted by their danger at the latest settings, and are
    cut into parts that are finest at the dangerous end. The middle row of each part stands for it.
    """

    @torch.no_grad()
    def __init__(self, models: Models, goal: Goal, expected: Conditions) -> None:
        super().__init__(models.each, goal)
        every, space = expected.every, expected.space
        self._scenarios = [every] * (len(self.bounds) + 1)
        if len(every.rows) > MANY:
            edges = torch.linspace(0, 1, MANY + 1, dtype=torch.float64) ** 2.5
            settings = torch.cat([space.sample(SORTED_AT, 0), models.record.visited])[-SORTED_AT:]
            X = every.crossed(settings).flatten(0, 1)
            for k in range(len(self._scenarios)):
                safe = Feasibility._part(self, k, X)[1].view(len(settings), -1)
                ranks = safe.argsort(dim=-1, stable=True).argsort(dim=-1).sum(0)
                self._scenarios[k] = every.stratified(ranks.argsort(stable=True), edges)

    def _part(self, k: int, X: Tensor) -> tuple[Tensor, Tensor]:
        scenarios = self._scenarios[k]
        crossed = scenarios.crossed(X)
        logs, calibrated = (
            t.view(crossed.shape[:2]) for t in super()._part(k, crossed.flatten(0, 1))
        )
        return (logs + scenarios.weights.log()).logsumexp(-1), calibrated @ scenarios.weights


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
    log_chance, chance = (log_plain + log_weights).logsumexp(-1), calibrated @ log_weights.exp()
    if bound.certain is None:
        return log_chance, chance
    at_baseline = (X.isclose(bound.certain, atol=0.0) | bound.certain.isnan()).all(-1)
    return log_chance.where(~at_baseline, 0.0), chance.where(~at_baseline, 1.0)


def _bound(models: Models, goal: Goal, row: int) -> Bound | None:
    if (found := models.of_constraint(goal, row)) is None:
        return None
    weights, bound = goal.A[row], goal.b[row]
    forecaster, factor = found
    used = models.used_by(weights)
    level = forecaster.units.standardize(bound / factor)
    lower = factor < 0  # whether the bound is one from below
    caution = max(model.caution(lower) for model in used)
    if goal.risk is not None and any(model.prior is None and model.varied for model in used):
        caution *= assumptions.COLD_CAUTION  # the search goes where the fitted kernel is too smooth
    slack = max(model.calibration.slack[lower] for model in used)
    if len(used) == 1 and (prior := used[0].prior) is not None:
        # No forecast lies far beyond the floor, so more slack than room would allow nothing.
        record = prior.outcome.training
        floor = bound.new_tensor(record.highest if lower else record.lowest)
        slack = min(slack, float((level - forecaster.units.standardize(floor)).abs()) / 4)
    fewest = min(used, key=lambda model: len(model.current))
    by_definition = goal.baseline_keeps is not None and goal.baseline_keeps[row]
    certain = models.baseline_settings(goal) if by_definition else None
    return Bound(forecaster, -1.0 if lower else 1.0, level, caution, slack, fewest, certain)


def _untried(model: OutcomeModel, X: Tensor) -> Tensor:
    """`n x 1`: 0 at a measured setting, and 1 a short step from all of them.

    Without it, slack would make even a safe trial's neighbours risky, and a search could not creep
    up to the constraint.
    """
    if not len(model.current):
        return X.new_ones(len(X), 1)
    gaps = model.space.distances(X, model.current).amin(-1, keepdim=True)
    return -(-(gaps / assumptions.SHORT_STEP).square()).expm1()


def broke(excess: Tensor, trials: Trials) -> Tensor:
    """Marks the trials that failed, or have an `excess` over any constraint."""
    return trials.having(Status.FAILED) | (excess > 0).any(-1)


def allowed_risk(goal: Goal, models: Models) -> float:
    """The goal's risk, tightened while the run has had more violations than its share.

    Each violation is a debt, and each trial pays off as much of it as the risk allows. A debt of
    one is free, since a single violation says little of a rate. Accidents come whatever the
    setting, so they always leave some of the risk to the search.
    """
    assert goal.risk is not None
    trials = models.record
    debt, violations = 0.0, broke(models.excess(goal, trials), trials)
    for violated in violations[violations | trials.having(*RAN_WELL)].tolist():
        debt = min(max(debt + violated - goal.risk, 0.0), assumptions.MOST_DEBT)
    avoidable = max(goal.risk - models.accidents, assumptions.LEFT_TO_THE_SEARCH * goal.risk)
    return models.accidents + avoidable * math.exp(-max(debt - 1, 0.0))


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
