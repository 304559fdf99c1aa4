"""The models of all outcomes of one target, after some trials."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from botorch_dkn._util import cached_property
from botorch_dkn.decision.goal import Goal
from botorch_dkn.history.trials import ENDED, Status, Trials
from botorch_dkn.model.averaging import AveragedOutcome
from botorch_dkn.model.extrapolation import Estimates, Extrapolator
from botorch_dkn.model.failure import FailureModel, failure_now
from botorch_dkn.model.forecasts import Forecaster, WeightedSum, moments
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.placement import Placement
from botorch_dkn.model.relative import Reference, RelativeForecaster
from botorch_dkn.prior.warp import Warp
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
        expected: Those that these models average over, if they do. Some may be held.
        scenarios: The rows that stand for them in that average.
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
        self.expected: Conditions | None = None
        self.scenarios: Scenarios | None = None
        self._estimates: dict[int, tuple[Tensor, Estimates]] = {}

    def averaged(self, expected: Conditions, searching: bool = False) -> "Models":
        """The models of the average over some conditions, by fewer rows if for `searching`."""
        view = copy.copy(self.each)
        view.expected, view.scenarios = expected, expected.few if searching else expected.many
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

    @property
    def accidents(self) -> float:
        """The share of trials that fail whatever their setting."""
        return 0.0 if self.each._failure_model is None else self.each._failure_model.accidents

    @cached_property
    def failure(self) -> LogChance | None:
        """The log chance that a trial runs, if any has ever failed, here or in the history."""
        each = self.each._failure_model
        return each if each is None or self.scenarios is None else _on_average(each, self.scenarios)

    @cached_property
    def _failure_model(self) -> FailureModel | None:
        trials, prior = self.record, self.placement.failure
        ended, failed = trials.having(*ENDED), trials.having(Status.FAILED)
        if prior is None and not failed.any():
            return None
        build = failure_now if self.drift else FailureModel
        history = self.placement.rows
        return build(prior, trials.space, trials.X[ended], failed[ended], history)

    def levelled(self, trials: Trials) -> Trials:
        """The record under equal conditions: usual ones, with each outcome as its average.

        `trials` are those of these models, and may have further running ones.
        """
        if self.scenarios is None or self.conditions is None:
            return trials
        Y = trials.reported.clone()
        for i, model in enumerate(self.outcomes):
            Y[~trials.Y[:, i].isnan(), i] = model.y[model.measured]
        rows = zip(trials.rows, self.conditions.settled(trials.X).tolist(), Y.tolist(), strict=True)
        return replace(
            trials, rows=tuple(row._replace(x=tuple(x), y=tuple(y)) for row, x, y in rows)
        )

    def as_if_completed(self, goal: Goal, trials: Trials) -> Trials:
        """The record in which the stopped trials have ended with their estimated final values."""
        Y = trials.reported.clone()
        for i, model in enumerate(self.outcomes):
            Y[self.estimates(i)[0].nonzero()[:, 0], i] = model.y[~model.measured]
        usable = ~goal.merits(Y).isnan().any(-1)
        return trials.changed(
            (n, trials.rows[n]._replace(y=tuple(Y[n].tolist()), status=Status.COMPLETED))
            for n in (trials.having(Status.STOPPED) & usable).nonzero()[:, 0].tolist()
        )

    def estimates(self, outcome: int) -> tuple[Tensor, Estimates]:
        """Marks the trials that have readings and no final value, and estimates those values."""
        if outcome not in self._estimates:
            trials, prior = self.record, self.placement.priors.get(self.record.outcomes[outcome])
            curves, finals = trials.learning_curves(outcome), trials.Y[:, outcome]
            unfinished = curves.present & finals.isnan()
            found = Estimates(*finals.new_empty(4, 0))
            if unfinished.any():
                U = trials.space.encode(trials.X)
                about = (Warp(), None, U) if prior is None else prior.on_learning_curves(trials.X)
                found = Extrapolator(curves, finals, U, *about).estimates(unfinished)
            self._estimates[outcome] = unfinished, found
        return self._estimates[outcome]

    def informing(self, outcome: int) -> Tensor:
        """Marks the trials behind the rows of one outcome's model."""
        return self.estimates(outcome)[0] | ~self.record.Y[:, outcome].isnan()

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
        return _summed(terms)

    def of_constraint(self, goal: Goal, row: int) -> tuple[Forecaster, float] | None:
        """Likewise for one constraint. Its bound may move with the baseline."""
        weights = goal.A[row]
        if goal.shares is None or goal.levels is None or not (share := goal.shares[row]):
            return self.forecaster(weights)
        x, places = self.baseline_settings(goal), weights.nonzero()[:, 0].tolist()
        terms: list[tuple[float, Forecaster]] = []
        for i in places:
            if (each := self.outcomes[i].forecaster()) is None:
                return None
            level = goal.levels[i]
            bound = goal.b[row] / weights[i] if len(places) == 1 else share * level
            relative = RelativeForecaster(each, Reference(x, share, level, bound))
            terms.append((float(weights[i]), relative))
        return _summed(terms)

    def baseline_settings(self, goal: Goal) -> Tensor:
        """The goal's baseline, with NaN for each condition."""
        assert goal.baseline is not None
        x = goal.baseline.clone()
        x[self.conditions.columns if self.conditions else []] = torch.nan
        return x

    @torch.no_grad()
    def at_baseline(self, goal: Goal, X: Tensor) -> Tensor | None:
        """The baseline's `n x m` outcomes under the conditions of `X`, if a bound needs them."""
        if self.conditions is None or goal.shares is None or goal.baseline is None or not len(X):
            return None
        x = self.baseline_settings(goal)
        settings = X.where(x.isnan(), x)
        Y = X.new_zeros(len(X), len(goal.outcomes))
        for i in goal.A[goal.shares != 0].any(0).nonzero()[:, 0].tolist():
            forecaster = self.each.outcomes[i].forecaster()
            assert forecaster is not None
            Y[:, i] = forecaster.units.restore(moments(forecaster, settings)[0])
        return Y

    def excess(self, goal: Goal, trials: Trials) -> Tensor:
        """By how much trials broke each constraint as measured, each under its own conditions."""
        if (at_baseline := self.at_baseline(goal, trials.X)) is not None:
            assert self.conditions is not None and goal.baseline is not None
            own = trials.space.among(self.conditions.settled(trials.X), goal.baseline[None])
            at_baseline[own] = trials.Y[own]
        return goal.excess(trials.Y, at_baseline)

    def trust(self, goal: Goal) -> float:
        """The least trust in the objectives' priors, or without any, in the constraints' priors."""
        for weights in (goal.objectives, goal.A):
            if found := [m.mixture.trust for m in self.used_by(weights) if m.prior is not None]:
                return min(found)
        return 0.0

    def leading(self, goal: Goal) -> OutcomeModel | None:
        """The first model that has a prior: of an objective, or else of any outcome."""
        models = [*self.used_by(goal.objectives), *self.outcomes]
        return next((model for model in models if model.prior is not None), None)

    def _model(self, outcome: int) -> OutcomeModel:
        trials, name = self.record, self.record.outcomes[outcome]
        given, prior = self.placement.given.get(name), self.placement.priors.get(name)
        (unfinished, estimates), rows = self.estimates(outcome), self.informing(outcome)
        y = trials.Y[:, outcome].masked_scatter(unfinished, estimates.y)
        Yvar = trials.Yvar[:, outcome].masked_scatter(unfinished, estimates.variance)
        data = trials.X, y, Yvar, self._retrain, self.drift, unfinished
        model = OutcomeModel(trials.space, given, prior, *data).rows(rows)
        unknown = trials.unknown[rows]
        if self.conditions is None or prior is None or not unknown.any():
            return model
        return replace(model, Yvar=_with_unknown_conditions(model, unknown, self.conditions.few))


def _summed(terms: Sequence[tuple[float, Forecaster]]) -> tuple[Forecaster, float]:
    return terms[0][::-1] if len(terms) == 1 else (WeightedSum(terms), 1.0)


def _on_average(log_chance: LogChance, scenarios: Scenarios) -> LogChance:
    def averaged(X: Tensor) -> Tensor:
        each = log_chance(scenarios.crossed(X).flatten(0, 1)).view(len(X), len(scenarios.rows))
        return (each + scenarios.weights.log()).logsumexp(-1)

    return averaged


@torch.no_grad()
def _with_unknown_conditions(model: OutcomeModel, unknown: Tensor, scenarios: Scenarios) -> Tensor:
    """The trials' noise variances. What an unknown condition may have done counts as noise."""
    lacking = unknown.any(-1)
    forecaster, X = model.rows(~lacking).forecaster(), model.X[lacking]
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
