"""The models of all outcomes of one target, after some trials."""

from functools import cached_property

import torch
from torch import Tensor

from botorch_dkn.decision.goal import Goal
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.failure import FailureModel, failure_now
from botorch_dkn.model.forecasts import Forecaster, WeightedSum
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.placement import Placement


class Models:
    """A model of each of the trials' outcomes. Nothing is fitted before it is needed, or twice."""

    def __init__(
        self, placement: Placement, trials: Trials, retrain: bool = False, drift: bool = False
    ) -> None:
        space, given, priors = trials.space, placement.given, placement.priors
        self.placement, self.drift, self._trials = placement, drift, trials
        self.outcomes = [
            OutcomeModel(
                space, given.get(name), priors.get(name), *trials.measured(i), retrain, drift
            )
            for i, name in enumerate(trials.outcomes)
        ]

    @cached_property
    def failure(self) -> FailureModel | None:
        """The chance that a trial runs, if any has ever failed, here or in the history."""
        trials, prior = self._trials, self.placement.failure
        ended, failed = trials.having(Status.COMPLETED, Status.FAILED), trials.having(Status.FAILED)
        if prior is None and not failed.any():
            return None
        build = failure_now if self.drift else FailureModel
        return build(prior, trials.space, trials.X[ended], failed[ended])

    def used_by(self, weights: Tensor) -> list[OutcomeModel]:
        """The models of the outcomes that have a weight in any row."""
        used = torch.atleast_2d(weights).any(0)
        return [model for model, flag in zip(self.outcomes, used, strict=True) if flag]

    def forecaster(
        self, weights: Tensor, pending: Tensor | None = None, related: bool = False
    ) -> tuple[Forecaster, float] | None:
        """Forecasts of `weights @ y` over a factor, and that factor; None if a part has none."""
        terms = []
        for weight, model in zip(weights[weights != 0], self.used_by(weights), strict=True):
            if (found := model.forecaster(pending, related)) is None:
                return None
            terms.append((float(weight), found))
        return terms[0][::-1] if len(terms) == 1 else (WeightedSum(terms), 1.0)

    def trust(self, goal: Goal) -> float:
        """The least trust in the objectives' priors, or without any, in the constraints' priors."""
        for weights in (goal.objectives, goal.A):
            if found := [m.mixture.trust for m in self.used_by(weights) if m.prior is not None]:
                return min(found)
        return 0.0
