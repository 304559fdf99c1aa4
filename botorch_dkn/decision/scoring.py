"""Puts a gain, the limits and the earlier trials together into one score for the next trial."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.decision import acquisition
from botorch_dkn.decision.acquisition import Gain
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.limits import Limits, allowed_risk, broke
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.search import Score
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.forecasts import Forecaster, Mixture, moments
from botorch_dkn.model.outcome import MOST_PENDING
from botorch_dkn.space.region import Region

REFERENCES = 512
MOST_OBJECTIVES = 4  # at a time: the cost of a hypervolume is exponential in their number


@dataclass(frozen=True, eq=False)
class Situation:
    """Everything that one choice depends on.

    Attributes:
        region: The valid settings.
        reach: Those of them that this trial may take.
        pool: Those that are still open, if they can be listed.
    """

    models: Models
    goal: Goal
    trials: Trials
    region: Region
    reach: Region
    pool: Tensor | None
    seed: int

    @cached_property
    def limits(self) -> Limits:
        """The chances of staying within the limits."""
        return Limits(self.models, self.goal)

    @cached_property
    def noisy(self) -> bool:
        """Whether a repeat could teach anything about an objective or a limit."""
        weights = torch.cat([self.goal.objectives, self.goal.A])
        return any(model.noisy for model in self.models.used_by(weights))

    def gain(self, origin: str, beta: float | None) -> Gain:
        """What a setting promises to the prior, to a plain GP, or to the space-filling rule.

        The last two lean towards the sources' average curve as far as the trials have agreed with
        it, and away if they have contradicted it. They know nothing else of an untried category.
        """
        own, leanings = self._own_gain(origin, beta), []
        for sign, model in zip(self.goal.signs, self.models.outcomes, strict=True):
            if origin != "dkn" and sign and model.prior is not None and model.agreement:
                leanings.append((sign * model.agreement * assumptions.LEAN, model.prior.trend))
        return lambda X: (
            own(X) + sum(weight * trend(X) / len(leanings) for weight, trend in leanings)
        )

    def _own_gain(self, origin: str, beta: float | None) -> Gain:
        objectives, rows, pending = [], [], self.trials.pending
        chosen = torch.randperm(len(self.goal.objectives))[:MOST_OBJECTIVES].sort().values
        for weights in self.goal.objectives[chosen] if origin != "spread" else ():
            if found := self.models.forecaster(weights, pending, origin == "gp", beta is not None):
                objectives.append((found[0], math.copysign(1, found[1])))
                rows.append(weights)
        if not objectives:
            return acquisition.coverage(self.trials.space, self.trials.visited, self.references)
        if len(objectives) > 1:
            floors = torch.stack(
                [self._floor(*pair) for pair in zip(rows, objectives, strict=True)]
            )
            return acquisition.hypervolume(objectives, self._rivals, self.references, floors)
        (forecaster, sign), model = objectives[0], self.models.used_by(rows[0])[0]
        if beta is not None:
            settings = self._rivals if len(self._rivals) else self.references
            means = sign * forecaster(settings)[0]
            best = means.amax(0) if len(self._rivals) else means.amin(0)
            return acquisition.confidence_bound(forecaster, sign, best, beta)
        if not len(self._rivals):
            newness = model.prior.newness if model.prior else lambda X: X.new_zeros(len(X))
            return acquisition.opening(forecaster, sign, self.references, newness)
        if isinstance(forecaster, Mixture):
            best = (sign * forecaster(self._rivals)[0]).amax(0)
            greed = assumptions.GREED * model.calibration.greed
            return acquisition.improvement(forecaster, sign, best, greed)
        return acquisition.improvement(
            forecaster, sign, self._observed(rows[0], forecaster, sign), 1.0
        )

    def score(self, gain: Gain, weighed: bool) -> Score:
        """The gain, if `weighed` times the chance of keeping the limits, and what is demanded."""
        trials, limits, risk = self.trials, self.limits, self.goal.risk
        crowded = len(trials.failed) + len(trials.pending) > 0
        penalty = acquisition.crowding(
            trials.space, trials.X[trials.having(Status.COMPLETED)], trials.failed, trials.pending
        )
        allowed = None if risk is None else allowed_risk(self.goal, trials)

        def score(X: Tensor) -> tuple[Tensor, Tensor]:
            worth, miss = gain(X), X.new_zeros(len(X))
            if limits:
                chances = limits(X)
                worth = worth + chances.log_likely if weighed else worth
                if allowed is None:
                    miss = (assumptions.LIKELY_TO_RUN - chances.runs).clamp_min(0)
                else:
                    miss = ((1 - chances.safe).clamp_min(1e-300) / allowed).log().clamp_min(0)
            # A log improvement can fall by thousands, which would drown any penalty.
            return worth.asinh() - penalty(X) if crowded else worth.asinh(), miss

        return score

    def repeats(self, x: Tensor, cold: bool) -> bool:
        """Whether `x` is as good as a setting that was measured, so that it can teach nothing."""
        measured = self.trials.X[self.trials.having(Status.COMPLETED)]
        if not len(measured):
            return False
        gap, nearest = self.trials.space.distances(x, measured)[0].min(0)
        if gap > assumptions.REPEAT or self.noisy:
            return False
        for weights in self.goal.objectives:
            if found := self.models.forecaster(weights, cold=cold):
                new, old = moments(found[0], torch.cat([x, measured[nearest, None]]))[0]
                if gap > 1e-6 and math.copysign(1, found[1]) * (new - old) > 1e-10:
                    return False
        return True

    @cached_property
    def references(self) -> Tensor:
        """Settings all over the region."""
        if self.pool is None:
            return self.region.sample(REFERENCES, 0)
        return self.pool[torch.randperm(len(self.pool))[:REFERENCES]]

    @cached_property
    def _found(self) -> Tensor:
        """Marks the finished trials that are valid answers today."""
        trials = self.trials
        found = trials.having(Status.COMPLETED) & ~broke(self.goal, trials)
        found &= self.region.contains(trials.X, logged=True)
        unmeasured = found & self.goal.excess(trials.Y).isnan().any(-1)
        found[unmeasured] = self._likely(trials.X[unmeasured])
        return found

    @cached_property
    def _rivals(self) -> Tensor:
        """The settings to improve on: those found, and running ones that should do as well."""
        pending = self.trials.pending[-MOST_PENDING:]
        return torch.cat([self.trials.X[self._found], pending[self._likely(pending)]])

    def _likely(self, X: Tensor) -> Tensor:
        if not len(X) or not self.limits:
            return torch.ones(len(X), dtype=torch.bool)
        return self.limits(X).log_likely > math.log(0.5)

    def _observed(self, weights: Tensor, forecaster: Forecaster, sign: float) -> Tensor:
        """The best value that was measured, or that is forecast for a running trial."""
        used = weights != 0
        y = self.trials.Y[self._found][:, used]
        y = y[:, 0] if used.sum() == 1 else y @ weights[used]
        running = self._rivals[len(y) :]
        believed = forecaster(running)[0][:, 0] if len(running) else y[:0]
        return (sign * torch.cat([forecaster.units.standardize(y), believed])).max()

    def _floor(self, weights: Tensor, objective: tuple[Forecaster, float]) -> Tensor:
        """A limit on the bad side of an objective, in its signed standardised units, or NaN."""
        (forecaster, sign), used = objective, weights != 0
        levels = [
            sign * forecaster.units.standardize(bound / row[used][0])
            for row, bound in zip(self.goal.A, self.goal.b, strict=True)
            if used.sum() == 1 and torch.equal(row.sign(), -weights.sign())
        ]
        return torch.stack(levels).max() if levels else weights.new_tensor(torch.nan)
