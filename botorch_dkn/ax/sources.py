"""Past Ax experiments as source tasks."""

import copy
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from ax.core.auxiliary_source import AuxiliarySource
from ax.core.experiment import Experiment
from ax.core.parameter import FixedParameter
from ax.storage.json_store.decoder import generation_strategy_from_json, object_from_json

from botorch_dkn._util import as_list, listing, warn
from botorch_dkn.ax.columns import Columns, declared
from botorch_dkn.ax.internals.access import experiment_of, options_of, strategy_of
from botorch_dkn.ax.results import results_of
from botorch_dkn.capacity import MAX_TABLE_BYTES, check_limit
from botorch_dkn.history.as_task import task_of
from botorch_dkn.history.readings import screened_as_history
from botorch_dkn.history.renaming import Renaming
from botorch_dkn.history.task import SourceTask, outcome_names
from botorch_dkn.history.trials import Status
from botorch_dkn.prior.container import stated_format
from botorch_dkn.space.parameters import Categorical, Parameter, Real
from botorch_dkn.wording import RUN_AS_TASK


def tasks_from_experiments(
    experiments: Any,
    metric: str | Sequence[str] | None = None,
    *,
    context: Sequence[Mapping[str, Any] | None] | Mapping[str, Any] | None = None,
    failures: bool = False,
    conditions: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
) -> list[SourceTask]:
    """The completed and the early-stopped trials of past Ax experiments, ready for `meta_train`.

    Each task carries its experiment's parameters, standard errors, direction and learning curves.
    It has one row for each trial. That of a stopped trial holds its last readings.

    Args:
        experiments: One or a list of `Experiment`s, `Client`s, paths of their JSON snapshots, or
            such snapshots as dictionaries. An `AuxiliarySource` brings its choice of trials and
            metrics, and its maps of names.
        metric: The metric to learn, or a list of them. The default is the first experiment's only
            objective. List the constrained metrics too, or they get no prior.
        context: For each experiment in turn, what is known about its system. The default is the
            context that our strategy was given, if it made the experiment's trials.
        failures: Whether to include the trials marked as failed, so that the prior learns where
            trials fail. Leave it off if they failed for other reasons than their settings.
        conditions: The parameters or metrics that the world set anew for each trial.
        rename: New names for parameters and metrics, by their old ones, as `{"lr": "rate"}`. The
            other arguments take the new names.

    Returns:
        A task for each experiment that has a completed or a stopped trial.

    Raises:
        ValueError: If a snapshot cannot be read, or no completed trial has a metric.
    """
    single = isinstance(experiments, str | Mapping) or not isinstance(experiments, Iterable)
    sources = [experiments] if single else list(experiments)
    contexts = [context] if isinstance(context, Mapping) else list(context or [None] * len(sources))
    if len(contexts) != len(sources):
        raise ValueError(
            f"There are {len(sources)} experiments and {len(contexts)} contexts. Give a list with "
            "one dictionary for each, empty where none is known."
        )
    renaming = Renaming.of(rename)
    past = [
        each
        for i, pair in enumerate(zip(sources, contexts, strict=True))
        for each in _pasts(i, *pair, renaming)
    ]
    renaming.check_used({name for each in past for name in each.names})
    metrics = outcome_names(_only_objective(past) if metric is None else metric)
    tuned = {p.name: p for each in past for p in each.tuned}
    given = as_list(conditions)
    wanted = tuned | {name: _condition(name, past) for name in given if name not in tuned}
    tasks = [_task(each, metrics, wanted, given, failures) for each in past]
    for i, name in enumerate(metrics):
        if all(task.Y[:, i].isnan().all() for task in tasks):
            found = sorted({each.renaming.new(name) for each in past for name in each.metrics})
            raise ValueError(
                f"No completed trial has the metric {name!r}. The experiments have "
                f"{listing(found) or 'none'}: name one of them, or complete some trials."
            )
    if metric is None:
        _remark_on_constrained(past, metrics)
    if empty := [task.name for task in tasks if not task]:
        note = f"No completed {listing(metrics)} in {listing(empty)}."
        warn("Some experiments were left out:", [note])
    return [task for task in tasks if task]


@dataclass(frozen=True)
class _Past:
    """One experiment, the `metrics` of it that may be used, and the new names for its own."""

    experiment: Experiment
    name: str
    context: Mapping[str, Any] | None
    metrics: list[str]
    renaming: Renaming

    @property
    def names(self) -> list[str]:
        return [*self.experiment.search_space.parameters, *self.metrics]

    @property
    def tuned(self) -> list[Parameter]:
        space = self.experiment.search_space
        return [
            self.renaming.parameter(declared(p, space)) for p in space.tunable_parameters.values()
        ]

    @property
    def constrained(self) -> list[str]:
        config = self.experiment.optimization_config
        constraints = config.outcome_constraints if config else []
        names = (name for each in constraints for name in each.metric_names)
        return [self.renaming.new(name) for name in names if name in self.metrics]

    def own(self, name: str) -> str:
        """What this experiment calls a new name. Its own metric of that name may be another."""
        return self.renaming.old(name, sorted(self.names, key=lambda own: own not in self.renaming))


def _pasts(place: int, source: Any, context: Any, renaming: Renaming) -> list[_Past]:
    """One for a source, or one for each metric if an `AuxiliarySource` maps several to one."""
    experiment = opened(source)[0]
    name = experiment.name if experiment.has_name else f"experiment {place}"
    if context is None:
        context = (options_of(experiment) or {}).get("context")
    past = _Past(experiment, name, context, list(experiment.metrics), renaming)
    if not isinstance(source, AuxiliarySource):
        return [past]
    past = replace(past, metrics=list(source.metric_names or past.metrics))
    parameters = {old: new for new, old in source.transfer_param_config.items()}
    choices = {new: sorted(old) for new, old in source.transfer_metric_config.items() if old}
    found = []
    for k in range(max(map(len, choices.values()), default=1)):
        metrics = {olds[min(k, len(olds) - 1)]: new for new, olds in choices.items()}
        own = Renaming(renaming | parameters | metrics)
        found.append(replace(past, name=name if not k else f"{name} ({k + 1})", renaming=own))
    return found


def _only_objective(past: list[_Past]) -> str:
    config = past[0].experiment.optimization_config if past else None
    if config is None or len(config.objective.metric_names) != 1:
        raise ValueError("There is no single objective to learn. Name a metric with metric=.")
    return past[0].renaming.new(config.objective.metric_names[0])


def _remark_on_constrained(past: list[_Past], learned: list[str]) -> None:
    """Says if the default choice of metrics leaves a constraint without a prior."""
    constrained = dict.fromkeys(name for each in past for name in each.constrained)
    if left := [name for name in constrained if name not in learned]:
        note = (
            f"The experiments constrain {listing(left)}. To keep such a constraint from the first "
            f"trial on, give metric={[*learned, *left]}."
        )
        warn("Only the objective is learned:", [note])


def _condition(name: str, past: list[_Past]) -> Parameter:
    """A condition that arrived as a metric, over the range of its values."""
    frames = ((each.experiment.lookup_data().df, each.own(name)) for each in past)
    values = [x for df, own in frames for x in df["mean"][df["metric_name"] == own]]
    if not (values := [x for x in values if math.isfinite(x)]):
        raise ValueError(
            f"No experiment has a tunable parameter or a metric {name!r}. Name one as a condition."
        )
    return Real(name, min(values), max(values))


def _task(
    past: _Past,
    metrics: list[str],
    tuned: dict[str, Parameter],
    conditions: list[str],
    failures: bool,
) -> SourceTask:
    """The experiment is read under its own names, and then gets the new ones."""
    experiment, name, context = past.experiment, past.name, past.context
    metrics, conditions = list(map(past.own, metrics)), list(map(past.own, conditions))
    tuned = {past.own(key): replace(p, name=past.own(key)) for key, p in tuned.items()}
    # What this experiment held constant or derived is still a setting, if another one tuned it.
    categorical = [key for key, p in tuned.items() if isinstance(p, Categorical)]
    held = [key for key in categorical if key in experiment.search_space.nontunable_parameters]
    measured = [tuned[key] for key in conditions if key not in experiment.search_space.parameters]
    columns = Columns(experiment.search_space, tuned, held, measured=measured)
    results, known = results_of(experiment, columns, None, conditions), experiment.metrics
    signatures = [known[metric].signature if metric in past.metrics else "" for metric in metrics]
    directions = {metric: _minimized(experiment, metric) for metric in metrics}
    trials = replace(results.trials(columns.space, signatures, ()), outcomes=metrics)
    stopped = trials.having(Status.STOPPED)
    trials = screened_as_history(trials, directions[metrics[0]])
    failed = torch.tensor(
        [experiment.trials[index].status.is_failed for index, _ in results.keys], dtype=torch.bool
    )
    diverged = stopped & torch.tensor([bool(row.void) for row in trials.rows], dtype=torch.bool)
    rows = trials.having(Status.COMPLETED) & ~trials.reported.isnan().all(-1)
    rows |= trials.having(Status.STOPPED)
    rows |= (diverged | failed & failures) & rows.any()
    numbers = rows.nonzero()[:, 0].tolist()
    task = task_of(trials, numbers, name, directions[metrics[0]], context, conditions)
    task.minimizes = {name: flag for name, flag in directions.items() if flag is not None}
    fixed = experiment.search_space.nontunable_parameters.values()
    task.constants = {
        p.name: p.value for p in fixed if isinstance(p, FixedParameter) and p.value is not None
    }
    return past.renaming.task(task)


def _minimized(experiment: Experiment, name: str) -> bool | None:
    """Whether less of a metric is better, by the objective or else by the metric itself."""
    if (metric := experiment.metrics.get(name)) is None:
        return None
    config = experiment.optimization_config
    weight = None if config is None else dict(config.objective.metric_weights).get(metric.signature)
    return metric.lower_is_better if weight is None else weight < 0


def opened(source: Any, with_strategy: bool = False) -> tuple[Experiment, Any]:
    """The experiment of a client or a snapshot and, if it is wanted and there, its strategy."""
    if (experiment := experiment_of(source)) is not None:
        return experiment, strategy_of(source)
    is_path = isinstance(source, str | os.PathLike)
    if is_path:
        source = Path(source).expanduser()
        check_limit(Path(source).stat().st_size, MAX_TABLE_BYTES, f"bytes in {source}", "Split it.")
        if stated_format(source) == "run":
            raise ValueError(f"{source} is a run file, and not an Ax experiment. {RUN_AS_TASK}")
    try:
        snapshot = json.loads(Path(source).read_bytes()) if is_path else copy.deepcopy(source)
        described = snapshot.get("experiment", snapshot)
        experiment = object_from_json(described | {"trials": in_order(described.get("trials", {}))})
        if not isinstance(experiment, Experiment):
            raise ValueError("it holds no experiment")
        stored = with_strategy and snapshot.get("generation_strategy")
        strategy = generation_strategy_from_json(stored, experiment) if stored else None
    except Exception as error:  # Ax's decoder raises whatever a foreign file provokes
        raise ValueError(
            f"{source if is_path else type(source).__name__} is not an Ax experiment "
            f"({error!s:.200}). Give an Experiment, a Client, or a file from save_to_json_file."
        ) from error
    return experiment, strategy


def in_order(trials: dict[str, Any]) -> dict[str, Any]:
    """A snapshot's trials by their numbers. Ax fails if trial 10 stands before trial 2."""
    return dict(sorted(trials.items(), key=lambda item: int(item[0])))
