"""The chance that a trial stays within the limits, and how much of it a risk demands."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.forecasts import Forecaster, chance_below
from botorch_dkn.model.outcome import OutcomeModel


class _Limit(NamedTuple):
    forecaster: Forecaster
    side: float  # 1 for an upper limit, and -1 for a lower one
    level: Tensor  # standardised
    caution: float
    slack: float
    measured: OutcomeModel  # its settings vouch for their neighbourhood


class Chances(NamedTuple):
    """For each of `n` settings, about all limits and failure together."""

    log_likely: Tensor  # under the models as they are, which is what a gain is weighed by
    safe: Tensor  # with calibrated, heavy tails, which is what a risk is judged by
    runs: Tensor  # of not failing, alone


class Limits:
    """The goal's limits and failure, as far as there is a prior or data to judge them by.

    Attributes:
        unjudged: Whether any limit has neither.
    """

    def __init__(self, models: Models, goal: Goal) -> None:
        self._limits, self._fails, self.unjudged = list[_Limit](), False, False
        for weights, bound in zip(goal.A, goal.b, strict=True):
            if (found := models.forecaster(weights)) is None:
                self.unjudged = True
                continue
            forecaster, factor = found
            self._add(forecaster, bound / factor, factor < 0, models.used_by(weights))
        if models.failure is not None and (failure := models.failure.forecaster()) is not None:
            self._add(failure, goal.b.new_tensor(0.5), False, [models.failure])
            self._fails = True

    def _add(
        self, forecaster: Forecaster, bound: Tensor, lower: bool, models: list[OutcomeModel]
    ) -> None:
        caution = max(model.calibration.caution[lower] for model in models)
        slack = max(model.calibration.slack[lower] for model in models)
        level = forecaster.units.standardize(bound)
        if len(models) == 1 and (prior := models[0].prior) is not None:
            # No forecast lies far beyond the floor, so more slack than room would shut the gate.
            floor = forecaster.units.standardize(bound.new_tensor(prior.extremes[lower]))
            slack *= min(float((level - floor).abs()), 1.0)
        side, fewest = -1.0 if lower else 1.0, min(models, key=lambda model: len(model.X))
        self._limits.append(_Limit(forecaster, side, level, caution, slack, fewest))

    def __bool__(self) -> bool:
        return bool(self._limits) or self.unjudged

    def __call__(self, X: Tensor) -> Chances:
        """The chances of `n x d` settings. Outcomes are taken to be independent."""
        total = kept = X.new_zeros(len(X))
        safe = total + (0.5 if self.unjudged else 1.0)
        for forecaster, side, level, caution, slack, measured in self._limits:
            mean, deviation = forecaster(X)
            room, variance = side * (level - mean), deviation.square() + forecaster.noise
            each = torch.special.log_ndtr((room / variance.sqrt()).clamp_min(-1e4))
            likely = (each + forecaster.log_weights).logsumexp(-1)
            doubt = slack**2 * _untried(measured, X) if slack else 0.0
            tails = chance_below(room / (caution**2 * variance + doubt).sqrt())
            kept = tails @ forecaster.log_weights.exp()
            total, safe = total + likely, safe * kept
        return Chances(total, safe, kept if self._fails else torch.ones_like(kept))


def _untried(model: OutcomeModel, X: Tensor) -> Tensor:
    """`n x 1`: 0 at a measured setting, and 1 a short step from all of them.

    Without it, slack would make even a safe trial's neighbours risky, and a search could not creep
    up to the limit.
    """
    if not len(model.X):
        return X.new_ones(len(X), 1)
    gaps = model.space.distances(X, model.X).amin(-1, keepdim=True)
    return -(-(gaps / assumptions.SHORT_STEP).square()).expm1()


def broke(goal: Goal, trials: Trials) -> Tensor:
    """Marks the trials that failed or were measured beyond a limit."""
    return trials.having(Status.FAILED) | (goal.excess(trials.Y) > 0).any(-1)


def allowed_risk(goal: Goal, trials: Trials) -> float:
    """The goal's risk, tightened while the run has had more violations than its share.

    Each violation is a debt, and each trial pays off as much of it as the risk allows.
    """
    assert goal.risk is not None
    debt = 0.0
    for violated in broke(goal, trials)[
        ~trials.Y.isnan().all(-1) | trials.having(Status.FAILED)
    ].tolist():
        debt = min(max(debt + violated - goal.risk, 0.0), assumptions.MOST_DEBT)
    return goal.risk * math.exp(-assumptions.TIGHTENING * debt)
