"""The models of all outcomes of one target, after some trials."""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from botorch_dkn._util import cached_property
from botorch_dkn.decision.goal import Goal
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.averaging import AveragedOutcome
from botorch_dkn.model.failure import FailureModel, failure_now
from botorch_dkn.model.forecasts import Forecaster, WeightedSum, moments
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.placement import Placement
from botorch_dkn.space.conditions import Conditions, Scenarios

LogChance = Callable[[Tensor], Tensor]


class Models:
    """A model of each of the trials' outcomes. Nothing is fitted before it is needed, or twice.

    They forecast one trial, under the conditions that its row has. `averaged` gives the models of
    a setting's average outcome, which every decision is about.

    Attributes:
        record: The trials as they were measured.
        each: The models of one trial. They are these models, unless these are averaged.
        conditions: Those to expect, if there are any.
        scenarios: The rows of them that these models average over, if they do.
    """

    def __init__(
        self,
        placement: Placement,
        trials: Trials,
        retrain: bool = False,
        drift: bool = False,
        conditions: Conditions | None = None,
    ) -> None:
        self.placement, self.drift, self.record = placement, drift, trials
        self.each, self.conditions, self._retrain = self, conditions, retrain
        self.scenarios: Scenarios | None = None

    def averaged(self, scenarios: Scenarios) -> "Models":
        """The models of the average over some rows of conditions."""
        view = copy.copy(self.each)
        view.scenarios = scenarios
        for cached in ("outcomes", "failure"):
            vars(view).pop(cached, None)
        return view

    @cached_property
    def outcomes(self) -> list[OutcomeModel]:
        """In the order of the trials' outcomes."""
        if self.scenarios is None:
            return [self._model(i) for i in range(len(self.record.outcomes))]
        assert self.conditions is not None
        settled = self.conditions.settled
        return [AveragedOutcome.of(m, self.scenarios, settled(m.X)) for m in self.each.outcomes]

    @cached_property
    def failure(self) -> LogChance | None:
        """The log chance that a trial runs, if any has ever failed, here or in the history."""
        if self.scenarios is not None:
            return self.each.failure and _on_average(self.each.failure, self.scenarios)
        trials, prior = self.record, self.placement.failure
        ended, failed = trials.having(Status.COMPLETED, Status.FAILED), trials.having(Status.FAILED)
        if prior is None and not failed.any():
            return None
        build = failure_now if self.drift else FailureModel
        return build(prior, trials.space, trials.X[ended], failed[ended])

    def levelled(self, trials: Trials) -> Trials:
        """The record under equal conditions: usual ones, with each outcome as its average.

        `trials` are those of these models, and may have further running ones.
        """
        if self.scenarios is None or self.conditions is None:
            return trials
        Y = trials.reported.clone()
        for i, model in enumerate(self.outcomes):
            Y[~trials.Y[:, i].isnan(), i] = model.y
        rows = zip(trials.rows, self.conditions.settled(trials.X).tolist(), Y.tolist(), strict=True)
        return replace(
            trials, rows=tuple(row._replace(x=tuple(x), y=tuple(y)) for row, x, y in rows)
        )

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

    def _model(self, outcome: int) -> OutcomeModel:
        trials, name = self.record, self.record.outcomes[outcome]
        given, prior = self.placement.given.get(name), self.placement.priors.get(name)
        data = trials.measured(outcome)
        model = OutcomeModel(trials.space, given, prior, *data, self._retrain, self.drift)
        unknown = trials.unknown[~trials.Y[:, outcome].isnan()]
        if self.conditions is None or prior is None or not unknown.any():
            return model
        return replace(model, Yvar=_with_unknown_conditions(model, unknown, self.conditions.few))


def _on_average(log_chance: LogChance, scenarios: Scenarios) -> LogChance:
    def averaged(X: Tensor) -> Tensor:
        each = log_chance(scenarios.crossed(X).flatten(0, 1)).view(len(X), len(scenarios.rows))
        return (each + scenarios.weights.log()).logsumexp(-1)

    return averaged


@torch.no_grad()
def _with_unknown_conditions(model: OutcomeModel, unknown: Tensor, scenarios: Scenarios) -> Tensor:
    """The trials' noise variances. What an unknown condition may have done counts as noise."""
    lacking = unknown.any(-1)
    sure = replace(model, X=model.X[~lacking], y=model.y[~lacking], Yvar=model.Yvar[~lacking])
    forecaster, X = sure.forecaster(), model.X[lacking]
    assert forecaster is not None
    possible = scenarios.crossed(X).where(unknown[lacking, None], X[:, None])
    means, _ = moments(forecaster, torch.cat([X[:, None], possible], dim=1).flatten(0, 1))
    values = forecaster.units.restore(means).view(len(X), -1)
    spread = (values[:, 1:] - values[:, :1]).square() @ scenarios.weights
    usual_noise = forecaster.log_weights.exp() @ forecaster.noise
    noise = usual_noise / forecaster.units.slope(model.y[lacking]) ** 2
    Yvar = model.Yvar.clone()
    Yvar[lacking] = spread + Yvar[lacking].where(~Yvar[lacking].isnan(), noise)
    return Yvar
