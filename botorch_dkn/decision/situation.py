"""What is known when one trial is chosen. Every acquisition is built from it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import cached_property
from botorch_dkn.decision.feasibility import (
    Feasibility,
    OfOneTrial,
    broke,
    mostly_failed,
    valid_today,
)
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.forecasts import Forecaster
from botorch_dkn.model.outcome import MOST_PENDING
from botorch_dkn.space.conditions import Conditions
from botorch_dkn.space.region import Region

REFERENCES = 256
MOST_OBJECTIVES = 4  # at a time: the cost of a hypervolume is exponential in their number


class Objective(NamedTuple):
    """One objective, which is `weights @ y`. A larger `sign` times its forecast is better."""

    forecaster: Forecaster
    sign: float
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Situation:
    """Everything that one choice depends on.

    Attributes:
        region: The valid settings.
        allowed: Those of them that this trial may take.
        pool: Those that are still open, if they can be listed.
        rng: The source of this choice's randomness.
        fallback: Whether the target may be unrelated to the history.
        today: The conditions that this trial may meet, if there are any.
    """

    models: Models
    goal: Goal
    trials: Trials
    region: Region
    allowed: Region
    pool: Tensor | None
    rng: torch.Generator
    fallback: bool
    today: Conditions | None = None

    @cached_property
    def feasibility(self) -> Feasibility:
        """The chances of running and of keeping the constraints."""
        return Feasibility(self.models, self.goal)

    @cached_property
    def of_the_trial(self) -> Feasibility:
        """Those of the trial itself, which a risk is about. The former are of its average."""
        if self.today is None or self.goal.risk is None:
            return self.feasibility
        return OfOneTrial(self.models, self.goal, self.today)

    @cached_property
    def noisy(self) -> bool:
        """Whether a repeat could teach anything about an objective or a constraint."""
        return self.models.drift or any(each.noisy for each in self.models.used_by(self.goal.rows))

    @cached_property
    def objectives(self) -> list[Objective]:
        """The objectives that have a prior, or values that differ."""
        shuffled = torch.randperm(len(self.goal.objectives), generator=self.rng)
        chosen = shuffled[:MOST_OBJECTIVES].sort().values
        found = []
        for weights in self.goal.objectives[chosen]:
            if all(model.informed for model in self.models.used_by(weights)):
                pair = self.models.forecaster(weights, self.trials.pending, not self.fallback)
                assert pair is not None
                forecaster, factor = pair
                found.append(Objective(forecaster, math.copysign(1, factor), weights))
        return found

    @cached_property
    def references(self) -> Tensor:
        """Settings all over the region."""
        if self.pool is None:
            return self.region.sample(REFERENCES, 0)
        shuffled = torch.randperm(len(self.pool), generator=self.rng)
        return self.pool[shuffled[: 2 * REFERENCES]]

    @cached_property
    def found(self) -> Tensor:
        """Marks the completed trials that are valid answers today."""
        trials = self.trials
        found = trials.having(Status.COMPLETED) & ~broke(self.goal.excess(trials.Y), trials)
        found &= valid_today(trials, self.region)
        found &= ~mostly_failed(trials) | self.models.drift
        # Where a constrained outcome is missing, or may have changed since, the forecast decides.
        missing = self.goal.excess(trials.Y).isnan().any(-1)
        doubtful = found & (missing | self.models.drift)
        found[doubtful] = self._likely_feasible(trials.X[doubtful])
        return found

    @cached_property
    def incumbents(self) -> Tensor:
        """The settings to improve on: those `found`, then unfinished ones that seem feasible."""
        trials = self.trials
        stopped = trials.having(Status.STOPPED)
        if stopped.any():
            stopped &= valid_today(trials, self.region)
        unfinished = torch.cat([trials.X[stopped], trials.pending[-MOST_PENDING:]])
        return torch.cat([trials.X[self.found], unfinished[self._likely_feasible(unfinished)]])

    @property
    def taken(self) -> Tensor:
        """The settings that failed or are running. No trial is to repeat one."""
        return torch.cat([self.trials.failed, self.trials.pending])

    def novelty(self, X: Tensor) -> Tensor:
        """How far each setting lies outside what the objectives' priors have seen: 0 within."""
        for model in self.models.used_by(self.goal.objectives):
            if model.prior and model.prior.mapping.novel:
                return model.prior.mapping(X)[1][:, 0]
        return X.new_zeros(len(X))

    def _likely_feasible(self, X: Tensor) -> Tensor:
        if not len(X) or not self.feasibility:
            return torch.ones(len(X), dtype=torch.bool)
        return self.feasibility(X).log_likely > math.log(0.5)
