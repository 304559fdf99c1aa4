"""The models of all outcomes of one target, after some trials."""

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.forecasts import Forecaster, WeightedSum
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.placement import Placement


class Models:
    """Nothing is fitted before it is needed, or more than once.

    Attributes:
        outcomes: A model of each.
        failure: The model of an outcome that is 1 where a trial failed, if any ever did.
    """

    def __init__(
        self, placement: Placement, outcomes: Sequence[str], trials: Trials, retrain: bool = False
    ) -> None:
        space, given, priors = trials.space, placement.given, placement.priors
        self.outcomes = [
            OutcomeModel(space, given.get(name), priors.get(name), *trials.measured(i), retrain)
            for i, name in enumerate(outcomes)
        ]
        self.placement, ended = placement, trials.having(Status.COMPLETED, Status.FAILED)
        y = trials.having(Status.FAILED)[ended].double()
        failure = OutcomeModel(space, None, placement.failure, trials.X[ended], y, y * torch.nan)
        self.failure = failure if placement.failure is not None or failure.varied else None

    def used_by(self, weights: Tensor) -> list[OutcomeModel]:
        """The models of the outcomes that have a weight in any row."""
        used = torch.atleast_2d(weights).any(0)
        return [model for model, flag in zip(self.outcomes, used, strict=True) if flag]

    def forecaster(
        self,
        weights: Tensor,
        pending: Tensor | None = None,
        cold: bool = False,
        single: bool = False,
    ) -> tuple[Forecaster, float] | None:
        """Forecasts of `weights @ y` over a factor, and that factor; None if a part has none."""
        terms = []
        for weight, model in zip(weights[weights != 0], self.used_by(weights), strict=True):
            if (found := model.forecaster(pending, cold, single)) is None:
                return None
            terms.append((float(weight), found))
        return terms[0][::-1] if len(terms) == 1 else (WeightedSum(terms), 1.0)
