"""A live Ax experiment as a `Run`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from ax.adapter.adapter_utils import extract_objective_weight_matrix
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.search_space import SearchSpace
from ax.core.types import ComparisonOp

from botorch_dkn._util import as_list, listing
from botorch_dkn.ax.columns import Columns
from botorch_dkn.ax.internals.access import seed_of
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.results import Key, results_of
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.decision.goal import Goal, Relative
from botorch_dkn.history.trials import Status
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.placement import by_outcome
from botorch_dkn.prior import DKNPrior
from botorch_dkn.run import Run, Setup
from botorch_dkn.run.setup import Terms
from botorch_dkn.space.expressions import names_in
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region

CONFIRMING = (
    "If such a value is a measurement, call update_run_metadata({'measured': True}) on the "
    "experiment's trial."
)


class Target:
    """An experiment at one moment. Metrics go by Ax's signatures, which are usually their names."""

    def __init__(self, experiment: Experiment, data: Data | None, options: Options) -> None:
        self.options, self._config = options, _config_of(experiment)
        self._experiment = experiment
        named = _by_metric(experiment, options.priors)
        self._priors = {experiment.metrics[name].signature: prior for name, prior in named.items()}
        self.columns = _columns(experiment.search_space, list(named.values()), options.constraints)
        conditions = {n for prior in named.values() for n in prior.conditions}
        conditions.update(options.conditions or ())
        self.conditions = [name for name in self.columns.space.names if name in conditions]
        self.results = results_of(experiment, self.columns, data, self.conditions)
        self.names = {metric.signature: name for name, metric in experiment.metrics.items()}
        quo = experiment.status_quo
        rows = self.columns.rows([] if quo is None else [quo.parameters])
        self._baseline = next((row for row in rows if self.columns.expressed(row)), None)
        self.run = self._run(self._goal(self._config))
        self.metrics = sorted({*self.run.goal.outcomes, *self._priors, *self.results.values})
        self._tracked: dict[str, Run] = {}

    @property
    def seed(self) -> int:
        """The strategy's own, or else Ax's at this moment."""
        return seed_of(self._experiment) if self.options.seed is None else self.options.seed

    def run_for(self, config: OptimizationConfig | None) -> Run:
        """The run under other objectives and constraints than the experiment's, if it has any."""
        if config is None or repr(config) == repr(self._config):
            return self.run
        return self._run(self._goal(config))

    def searched(self, config: OptimizationConfig | None = None) -> Run:
        """That run with fidelities and tasks at their targets. Its answer is always a trial."""
        run = self.run_for(config)
        region = replace(self.columns.searched(self.columns.search_space, {}), held=False)
        return run.within(region)

    def model(self, metric: str) -> tuple[OutcomeModel, list[Key]]:
        """Any metric's model, and the arms behind its rows."""
        run = self._run_with(metric)
        i = run.goal.outcomes.index(metric)
        return run.models.outcomes[i], _marked(self.results.keys, run.models.informing(i))

    def on_average(self, metric: str) -> tuple[OutcomeModel, Region]:
        """The model of its average over the conditions, and the settings to compare."""
        run = self._run_with(metric)
        view = run.whole()
        return view.models.outcomes[run.goal.outcomes.index(metric)], view.region

    def completed_row(self, row: torch.Tensor, trial: int | None) -> torch.Tensor:
        """An arm's row with the conditions that it lacks: its trial's, or else the usual ones."""
        indices = [index for index, _ in self.results.keys]
        if trial in indices:
            return row.where(~row.isnan(), self.run.trials.X[indices.index(trial)])
        return row.where(~row.isnan(), self.run.settled(row))

    @property
    def answering(self) -> list[Key]:
        """The arms that have a measurement of every objective, or else those that were stopped."""
        completed, stopped = map(self.run.trials.having, (Status.COMPLETED, Status.STOPPED))
        return _marked(self.results.keys, completed if completed.any() else stopped)

    def _goal(self, config: OptimizationConfig) -> Goal:
        """The objectives and constraints. The baseline is the status quo."""
        constrained = (s for each in config.all_constraints for s in each.metric_signatures)
        metrics = sorted({*config.objective.metric_signatures, *constrained})
        objectives = torch.tensor(extract_objective_weight_matrix(config.objective, metrics))
        rows, texts, relative, unresolved = [], list[str](), [], []
        for constraint in config.all_constraints:
            weights = [dict(constraint.metric_weights).get(metric, 0) for metric in metrics]
            bound, side = constraint.bound, 1 if constraint.op == ComparisonOp.LEQ else -1
            if constraint.relative and self._baseline is not None:  # it is a change in percent
                reference = torch.tensor(weights, dtype=torch.float64)
                relative.append(Relative(len(texts), reference, 1 + bound / 100, side))
                bound = 0.0
            elif constraint.relative and math.isnan(bound := self._measured_bound(constraint)):
                unresolved.append(constraint.expression)
                continue
            rows.append([side * value for value in (*weights, bound)])
            texts.append(constraint.expression)
        table = torch.tensor(rows, dtype=torch.float64).view(-1, len(metrics) + 1)
        goal = Goal(metrics, objectives.double(), table[:, :-1], table[:, -1], texts)
        return replace(goal, baseline=self._baseline, relative=relative, unresolved=unresolved)

    def _measured_bound(self, constraint: OutcomeConstraint) -> float:
        """A bound relative to a status quo that has no settings, or NaN until that has run."""
        measured = self.results.baseline
        level = sum(w * measured.get(metric, math.nan) for metric, w in constraint.metric_weights)
        return float(level + abs(level) * constraint.bound / 100)

    def _run_with(self, metric: str) -> Run:
        """A metric that the goal does not name is a run of its own, with no objective."""
        if metric in self.run.goal.outcomes:
            return self.run
        if metric not in self._tracked:
            none = torch.zeros(0, 1, dtype=torch.float64)
            self._tracked[metric] = self._run(Goal([metric], none, none, none[:, 0]), risk=None)
        return self._tracked[metric]

    def _run(self, goal: Goal, **changes: Any) -> Run:
        space, region = self.columns.space, self.columns.region(self.columns.search_space)
        stated: dict[str, Any] = self.options.of_the_run() | {"seed": self.seed} | changes
        setup = Setup(self._priors or None, space, terms=Terms(goal, region), **stated)
        objectives = [goal.outcomes[i] for i in goal.optimised]
        return Run.start(setup).with_record(self.results.trials(space, goal.outcomes, objectives))


def _marked(keys: list[Key], marks: torch.Tensor) -> list[Key]:
    return [key for key, marked in zip(keys, marks.tolist(), strict=True) if marked]


def _columns(
    search_space: SearchSpace, priors: list[DKNPrior], constraints: Iterable[str] | None
) -> Columns:
    known = [prior.space for prior in priors]
    wanted = {name for space in known for name in space.names}
    categorical = {p.name for space in known for p in space if isinstance(p, Categorical)}
    names = list(search_space.parameters)
    for space in known:  # for a prior without names, fixed and derived parameters hold a place too
        if space.positional and len(space) == len(names) and not wanted & set(names):
            wanted.update(names)
            categorical.update(
                n for n, p in zip(names, space, strict=True) if p.name in categorical
            )
    wanted.update(name for text in as_list(constraints) for name in names_in(text, names))
    conditions = {p.name: p for prior in priors for p in prior.space if p.name in prior.conditions}
    measured = [p for name, p in conditions.items() if name not in names]
    return Columns(search_space, wanted, categorical, known, measured)


def _config_of(experiment: Experiment) -> OptimizationConfig:
    if experiment.optimization_config is None:
        raise ValueError("The experiment has no objective. Call configure_optimization first.")
    return experiment.optimization_config


def _by_metric(experiment: Experiment, priors: Priors | None) -> dict[str, DKNPrior]:
    if priors is None:
        return {}
    if isinstance(priors, Mapping):
        if unknown := [name for name in priors if name not in experiment.metrics]:
            raise ValueError(
                f"There is a prior for {listing(unknown)}, but the experiment's metrics are "
                f"{listing(experiment.metrics)}. Use the same names in both."
            )
        return by_outcome({name: loaded(prior) for name, prior in priors.items()})
    prior, objectives = loaded(priors), _config_of(experiment).objective.metric_names
    if named := [name for name in prior.outcomes if name in experiment.metrics]:
        return {name: each for name, each in by_outcome(prior).items() if name in named}
    if len(objectives) > 1 or len(prior.outcomes) > 1:
        raise ValueError(
            f"The objective has the metrics {listing(objectives)}, and the prior has the outcomes "
            f"{listing(prior.outcomes) or 'without names'}. Say which it is for: "
            f"dkn_generation_strategy({{{objectives[0]!r}: prior}})."
        )
    return {objectives[0]: prior}
