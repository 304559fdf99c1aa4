"""A live Ax experiment as what `decision` takes: models, a goal and trials."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from ax.adapter.adapter_utils import extract_objective_weight_matrix
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.optimization_config import OptimizationConfig
from ax.core.search_space import SearchSpace
from ax.core.types import ComparisonOp

from botorch_dkn._util import listing
from botorch_dkn.ax.columns import Columns
from botorch_dkn.ax.results import Key, results_of
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.context import Context
from botorch_dkn.history.reports import screened
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.placement import by_outcome, place
from botorch_dkn.prior import DKNPrior
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical


class Run(NamedTuple):
    """Some metrics' trials, and the models of them."""

    trials: Trials
    models: Models


class Target:
    """An experiment at one moment. Metrics go by Ax's signatures, which are usually their names."""

    def __init__(
        self,
        experiment: Experiment,
        data: Data | None,
        priors: Priors | None,
        context: Context,
        drift: bool = False,
    ) -> None:
        self.drift = drift
        self._config, named = experiment.optimization_config, _by_metric(experiment, priors)
        self.columns = _columns(experiment.search_space, [prior.space for prior in named.values()])
        signed = {experiment.metrics[name].signature: prior for name, prior in named.items()}
        self.placement = place(signed, self.columns.space, context)
        self.results = results_of(experiment, self.columns, data)
        self._runs: dict[tuple, Run] = {}
        self.penalties: list[str] = []
        self.optimised = self.goal().outcomes
        self.metrics = sorted({*self.optimised, *signed, *self.results.values})

    def goal(self, config: OptimizationConfig | None = None) -> Goal:
        """The objectives and constraints. One whose baseline has no result yet is left out."""
        config, baseline = config or self._config, self.results.baseline
        parts = (config.objective, *config.all_constraints)
        metrics = sorted({signature for part in parts for signature in part.metric_signatures})
        objectives = torch.tensor(extract_objective_weight_matrix(config.objective, metrics))
        rows, texts = [], []
        for constraint in config.all_constraints:
            if constraint.expression in self.unresolved(config):
                continue
            weights, bound = dict(constraint.metric_weights), constraint.bound
            if constraint.relative:  # its bound is a change in percent
                level = sum(weight * baseline[metric] for metric, weight in weights.items())
                bound = level + abs(level) * bound / 100
            side = 1 if constraint.op == ComparisonOp.LEQ else -1
            rows.append([side * value for value in (*(weights.get(m, 0) for m in metrics), bound)])
            texts.append(constraint.expression)
        table = torch.tensor(rows, dtype=torch.float64).view(-1, len(metrics) + 1)
        return Goal(metrics, objectives.double(), table[:, :-1], table[:, -1], texts)

    def unresolved(self, config: OptimizationConfig | None = None) -> list[str]:
        """The relative constraints whose baseline has no result yet."""
        return [
            each.expression
            for each in (config or self._config).all_constraints
            if each.relative and not set(each.metric_signatures) <= self.results.baseline.keys()
        ]

    def run(self, goal: Goal | None = None) -> Run:
        """The trials and models for a goal. The default is the experiment's own."""
        goal = goal or self.goal()
        return self._run(tuple(goal.outcomes), tuple(goal.signs.tolist()))

    def model(self, metric: str) -> tuple[OutcomeModel, list[Key]]:
        """Any metric's model, and the arms behind its rows."""
        tracked = metric not in self.optimised
        trials, models = self._run((metric,), (0.0,)) if tracked else self.run()
        i = 0 if tracked else self.optimised.index(metric)
        return models.outcomes[i], _marked(self.results.keys, ~trials.Y[:, i].isnan())

    @property
    def completed(self) -> list[Key]:
        """The arms that have a measurement of every objective."""
        return _marked(self.results.keys, self.run().trials.having(Status.COMPLETED))

    def _run(self, metrics: tuple[str, ...], signs: tuple[float, ...]) -> Run:
        if (metrics, signs) not in self._runs:
            objectives = [metric for metric, sign in zip(metrics, signs, strict=True) if sign]
            stated = self.results.trials(self.columns.space, metrics, objectives)
            sizes = self.placement.sizes(metrics)
            trials, notes = screened(stated, sizes.new_tensor(signs), sizes)
            self.penalties += notes
            self._runs[metrics, signs] = Run(
                trials, Models(self.placement, trials, drift=self.drift)
            )
        return self._runs[metrics, signs]


def _marked(keys: list[Key], marks: torch.Tensor) -> list[Key]:
    return [key for key, marked in zip(keys, marks.tolist(), strict=True) if marked]


def _columns(search_space: SearchSpace, known: list[Space]) -> Columns:
    wanted = {name for space in known for name in space.names}
    categorical = {p.name for space in known for p in space if isinstance(p, Categorical)}
    names = list(search_space.parameters)
    for space in known:  # for a prior without names, fixed and derived parameters hold a place too
        if space.positional and len(space) == len(names) and not wanted & set(names):
            wanted.update(names)
            categorical.update(
                n for n, p in zip(names, space, strict=True) if p.name in categorical
            )
    return Columns(search_space, wanted, categorical)


def _by_metric(experiment: Experiment, priors: Priors | None) -> dict[str, DKNPrior]:
    if (config := experiment.optimization_config) is None:
        raise ValueError("The experiment has no objective. Call configure_optimization first.")
    if priors is None:
        return {}
    if isinstance(priors, Mapping):
        if unknown := [name for name in priors if name not in experiment.metrics]:
            raise ValueError(
                f"There is a prior for {listing(unknown)}, but the experiment's metrics are "
                f"{listing(experiment.metrics)}. Use the same names in both."
            )
        return by_outcome({name: loaded(prior) for name, prior in priors.items()})
    prior, objectives = loaded(priors), config.objective.metric_names
    if named := [name for name in prior.outcomes if name in experiment.metrics]:
        return {name: each for name, each in by_outcome(prior).items() if name in named}
    if len(objectives) > 1 or len(prior.outcomes) > 1:
        raise ValueError(
            f"The objective has the metrics {listing(objectives)}, and the prior has the outcomes "
            f"{listing(prior.outcomes) or 'without names'}. Say which it is for: "
            f"dkn_generation_strategy({{{objectives[0]!r}: prior}})."
        )
    return {objectives[0]: prior}
