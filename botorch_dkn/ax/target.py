"""A live Ax experiment as what `decision` takes: models, a goal and trials."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from ax.adapter.adapter_utils import extract_objective_weight_matrix, extract_outcome_constraints
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.optimization_config import OptimizationConfig
from ax.core.search_space import SearchSpace

from botorch_dkn._util import listing
from botorch_dkn.ax.columns import Columns
from botorch_dkn.ax.results import Key, results_of
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models, normal_sizes
from botorch_dkn.history.context import Context
from botorch_dkn.history.trials import Trials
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
        self, experiment: Experiment, data: Data | None, priors: Priors | None, context: Context
    ) -> None:
        self._config, named = experiment.optimization_config, _by_metric(experiment, priors)
        self.columns = _columns(experiment.search_space, [prior.space for prior in named.values()])
        signed = {experiment.metrics[name].signature: prior for name, prior in named.items()}
        self.placement = place(signed, self.columns.space, context)
        self.results = results_of(experiment, self.columns, data)
        self._runs: dict[tuple, Run] = {}
        self.optimised = goal_of(self._config).outcomes
        self.metrics = sorted({*self.optimised, *signed, *self.results.values})

    def run(self, goal: Goal | None = None) -> Run:
        """The trials and models for a goal. The default is the experiment's own."""
        goal = goal or goal_of(self._config)
        return self._run(tuple(goal.outcomes), tuple(goal.signs.tolist()))

    def model(self, metric: str) -> tuple[OutcomeModel, list[Key]]:
        """Any metric's model, and the arms behind its rows."""
        tracked = metric not in self.optimised
        trials, models = self._run((metric,), (0.0,)) if tracked else self.run()
        i = 0 if tracked else self.optimised.index(metric)
        return models.outcomes[i], _marked(self.results.keys, ~trials.values[:, i].isnan())

    @property
    def failed(self) -> list[Key]:
        """The arms that ended without a measurement."""
        return _marked(self.results.keys, ~self.run().trials.ok)

    def _run(self, metrics: tuple[str, ...], signs: tuple[float, ...]) -> Run:
        if (metrics, signs) not in self._runs:
            found, sizes = self.results, normal_sizes(self.placement, metrics)
            data = found.X, *found.outcomes(list(metrics)), found.running
            trials = Trials(self.columns.space, sizes.new_tensor(signs), sizes, *data)
            self._runs[metrics, signs] = Run(trials, Models(self.placement, metrics, trials))
        return self._runs[metrics, signs]


def _marked(keys: list[Key], marks: torch.Tensor) -> list[Key]:
    return [key for key, marked in zip(keys, marks.tolist(), strict=True) if marked]


def goal_of(config: OptimizationConfig) -> Goal:
    """The objectives and limits. One that is still relative to a baseline cannot bind yet."""
    parts = (config.objective, *config.all_constraints)
    metrics = sorted({signature for part in parts for signature in part.metric_signatures})
    weights = torch.tensor(extract_objective_weight_matrix(config.objective, metrics)).double()
    goal = Goal(metrics, weights, weights[:0], weights[0, :0])
    if absolute := [limit for limit in config.all_constraints if not limit.relative]:
        A, b = map(weights.new_tensor, extract_outcome_constraints(absolute, metrics))
        return replace(goal, A=A, b=b[:, 0])
    return goal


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
