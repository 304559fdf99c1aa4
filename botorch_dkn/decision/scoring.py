"""The acquisition function of the next trial: a gain, weighed by the chance of being feasible."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.decision import acquisition
from botorch_dkn.decision.acquisition import Gain
from botorch_dkn.decision.feasibility import Feasibility, allowed_risk, broke
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.search import Score
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.forecasts import Forecaster, MixtureForecaster, moments
from botorch_dkn.model.outcome import MOST_PENDING
from botorch_dkn.space.region import Region

REFERENCES = 256
MOST_OBJECTIVES = 4  # at a time: the cost of a hypervolume is exponential in their number


@dataclass(frozen=True, eq=False)
class Situation:
    """Everything that one choice depends on.

    Attributes:
        region: The valid settings.
        reach: Those of them that this trial may take.
        pool: Those that are still open, if they can be listed.
        rng: The source of this choice's randomness.
        fallback: Whether the target may be unrelated to the history.
    """

    models: Models
    goal: Goal
    trials: Trials
    region: Region
    reach: Region
    pool: Tensor | None
    rng: torch.Generator
    fallback: bool

    @cached_property
    def feasibility(self) -> Feasibility:
        """The chances of running and of keeping the constraints."""
        return Feasibility(self.models, self.goal)

    @cached_property
    def noisy(self) -> bool:
        """Whether a repeat could teach anything about an objective or a constraint."""
        return self.models.drift or any(each.noisy for each in self.models.used_by(self.goal.rows))

    @cached_property
    def objectives(self) -> list[tuple[Forecaster, float, Tensor]]:
        """The forecaster, direction and weights of each objective that has anything to go by."""
        order = torch.randperm(len(self.goal.objectives), generator=self.rng)
        found = []
        for weights in self.goal.objectives[order[:MOST_OBJECTIVES].sort().values]:
            if all(m.prior is not None or m.varied for m in self.models.used_by(weights)):
                pair = self.models.forecaster(weights, self.trials.pending, not self.fallback)
                assert pair is not None
                found.append((pair[0], math.copysign(1, pair[1]), weights))
        return found

    def gain(self, beta: float | None) -> Gain:
        """The expected improvement of a setting, or with `beta` its confidence bound."""
        if not self.objectives:
            return acquisition.coverage(self.trials.space, self.trials.visited, self.references)
        if len(self.objectives) > 1:
            floors = torch.stack([self._floor(*objective) for objective in self.objectives])
            pairs = [objective[:2] for objective in self.objectives]
            return acquisition.hypervolume(pairs, self._incumbents, self.references, floors)
        ((forecaster, sign, weights),) = self.objectives
        if beta is not None:
            means = (
                sign * forecaster(self._incumbents if len(self._incumbents) else self.references)[0]
            )
            best = means.amax(0) if len(self._incumbents) else means.amin(0)
            return acquisition.confidence_bound(forecaster, sign, best, beta)
        if not len(self._incumbents):
            return acquisition.opening(forecaster, sign, self.references, self._novelty)
        if isinstance(forecaster, MixtureForecaster):
            best = (sign * forecaster(self._incumbents)[0]).amax(0)
            return acquisition.improvement(
                forecaster, sign, best, self.noisy, assumptions.EXPLORATION
            )
        return acquisition.improvement(forecaster, sign, self._observed(forecaster, sign, weights))

    def score(self, gain: Gain, weighed: bool) -> Score:
        """The gain, if `weighed` times the chance of being feasible, and what is demanded of it."""
        trials, feasibility = self.trials, self.feasibility
        taken = torch.cat([trials.failed, trials.pending])
        penalty = acquisition.crowding(trials.space, taken)
        allowed = None if self.goal.risk is None else allowed_risk(self.goal, trials)
        least = 0.0
        if allowed is None and self.models.failure is not None:
            settings = torch.cat([self.references, trials.visited[-REFERENCES:]])
            least = assumptions.LIKELY_TO_RUN * float(self.models.failure(settings).max().exp())

        def score(X: Tensor) -> tuple[Tensor, Tensor]:
            worth, miss = gain(X), X.new_zeros(len(X))
            if feasibility:
                chances = feasibility(X)
                worth = worth + chances.log_likely if weighed else worth
                if allowed is None:
                    miss = (least - chances.runs).clamp_min(0)
                else:
                    miss = ((1 - chances.safe).clamp_min(1e-300) / allowed).log().clamp_min(0)
            # A log improvement can fall by thousands, which would drown any penalty.
            return worth.asinh() - penalty(X) if len(taken) else worth.asinh(), miss

        return score

    def too_risky(self, X: Tensor) -> Tensor:
        """Marks the settings that do not keep the goal's risk."""
        if self.goal.risk is None:
            return torch.zeros(len(X), dtype=torch.bool)
        return self.feasibility(X).safe < 1 - self.goal.risk

    def repeats(self, x: Tensor) -> bool:
        """Whether `x` is as good as a setting that was measured, so that it can teach nothing."""
        measured = self.trials.X[self.trials.having(Status.COMPLETED)]
        if not len(measured):
            return False
        gap, nearest = self.trials.space.distances(x, measured)[0].min(0)
        if gap > assumptions.REPEAT or self.noisy:
            return False
        for forecaster, sign, _ in self.objectives:
            new, old = moments(forecaster, torch.cat([x, measured[nearest, None]]))[0]
            if gap > 1e-6 and sign * (new - old) > 1e-10:
                return False
        return True

    @cached_property
    def references(self) -> Tensor:
        """Settings all over the region."""
        if self.pool is None:
            return self.region.sample(REFERENCES, 0)
        return self.pool[torch.randperm(len(self.pool), generator=self.rng)[: 2 * REFERENCES]]

    @cached_property
    def _found(self) -> Tensor:
        """Marks the completed trials that are valid answers today."""
        trials = self.trials
        found = trials.having(Status.COMPLETED) & ~broke(self.goal, trials)
        found &= self.region.contains(trials.X, logged=True)
        unmeasured = found & (self.goal.excess(trials.Y).isnan().any(-1) | self.models.drift)
        found[unmeasured] = self._likely(trials.X[unmeasured])
        return found

    @cached_property
    def _incumbents(self) -> Tensor:
        """The settings to improve on: those found, and running ones that should be feasible."""
        pending = self.trials.pending[-MOST_PENDING:]
        return torch.cat([self.trials.X[self._found], pending[self._likely(pending)]])

    def _likely(self, X: Tensor) -> Tensor:
        if not len(X) or not self.feasibility:
            return torch.ones(len(X), dtype=torch.bool)
        return self.feasibility(X).log_likely > math.log(0.5)

    def _novelty(self, X: Tensor) -> Tensor:
        priors = (model.prior for model in self.models.used_by(self.goal.objectives))
        mapping = next((prior.mapping for prior in priors if prior and prior.mapping.notes), None)
        return X.new_zeros(len(X)) if mapping is None else mapping(X)[1][:, 0]

    def _observed(self, forecaster: Forecaster, sign: float, weights: Tensor) -> Tensor:
        """The best value that was measured, or that is forecast for a running trial."""
        used = weights != 0
        y = self.trials.Y[self._found][:, used]
        y = y[:, 0] if used.sum() == 1 else y @ weights[used]
        running = self._incumbents[len(y) :]
        believed = forecaster(running)[0][:, 0] if len(running) else y[:0]
        return (sign * torch.cat([forecaster.units.standardize(y), believed])).max()

    def _floor(self, forecaster: Forecaster, sign: float, weights: Tensor) -> Tensor:
        """A bound on the bad side of an objective, in its signed standardised units, or NaN."""
        used = weights != 0
        levels = [
            sign * forecaster.units.standardize(bound / row[used][0])
            for row, bound in zip(self.goal.A, self.goal.b, strict=True)
            if used.sum() == 1 and torch.equal(row.sign(), -weights.sign())
        ]
        return torch.stack(levels).max() if levels else weights.new_tensor(torch.nan)
