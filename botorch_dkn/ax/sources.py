"""Past Ax experiments as source tasks."""

import copy
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from ax.core.experiment import Experiment
from ax.storage.json_store.decoder import object_from_json

from botorch_dkn._util import listing, warn
from botorch_dkn.ax.coordinates import declared, fixed_values
from botorch_dkn.ax.internals import experiment_of
from botorch_dkn.ax.target import completed_results
from botorch_dkn.capacity import MAX_TABLE_BYTES, check_limit
from botorch_dkn.history.task import SourceTask
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, Parameter


def tasks_from_experiments(experiments: Any, metric: str | None = None) -> list[SourceTask]:
    """The completed trials of past Ax experiments, ready for `meta_train`.

    Each task carries its experiment's parameters, standard errors and direction.

    Args:
        experiments: One or a list of `Experiment`s, `Client`s, paths of their JSON snapshots, or
            such snapshots as dictionaries.
        metric: The metric to learn. The default is the first experiment's only objective.

    Raises:
        ValueError: If a snapshot cannot be read, or no completed trial has the metric.
    """
    single = isinstance(experiments, str | Mapping) or not isinstance(experiments, Iterable)
    past = [_experiment(source) for source in ([experiments] if single else experiments)]
    if metric is None:
        config = past[0].optimization_config if past else None
        if config is None or len(config.objective.metric_names) != 1:
            raise ValueError("There is no single objective to learn. Name a metric with metric=.")
        metric = config.objective.metric_names[0]
    tuned = {p.name: declared(p) for e in past for p in e.search_space.tunable_parameters.values()}
    names = [e.name if e.has_name else f"experiment {i}" for i, e in enumerate(past)]
    tasks = [_task(e, name, metric, tuned) for e, name in zip(past, names, strict=True)]
    if not any(tasks):
        found = sorted({name for e in past for name in e.metrics})
        raise ValueError(
            f"No completed trial has the metric {metric!r}. The experiments have "
            f"{listing(found) or 'none'}: name one of them, or complete some trials."
        )
    if empty := [name for name, task in zip(names, tasks, strict=True) if not task]:
        warn("Some experiments were left out:", [f"No completed {metric!r} in {listing(empty)}."])
    return [task for task in tasks if task]


def _task(
    experiment: Experiment, name: str, metric: str, tuned: dict[str, Parameter]
) -> SourceTask | None:
    if metric not in experiment.metrics:
        return None
    parameters = [declared(p) for p in experiment.search_space.tunable_parameters.values()]
    # What this experiment held constant is still a setting, if another experiment tuned it.
    for key, value in fixed_values(experiment.search_space).items():
        if key in tuned:
            is_choice = isinstance(tuned[key], Categorical)
            parameters.append(Categorical(key, [value]) if is_choice else tuned[key])
    space, signature = Space(parameters), experiment.metrics[metric].signature
    rows, outcomes = [], []
    for (_, arm), result in completed_results(experiment, signature).items():
        try:
            rows.append(space.from_dicts([experiment.arms_by_name[arm].parameters]))
        except (ValueError, TypeError):  # a status quo, or an arm from an earlier search space
            continue
        outcomes.append(result)
    if not rows:
        return None
    Y, Yvar = torch.tensor(outcomes, dtype=torch.float64).T
    config = experiment.optimization_config
    weight = None if config is None else dict(config.objective.metric_weights).get(signature)
    minimize = experiment.metrics[metric].lower_is_better if weight is None else weight < 0
    known = None if Yvar.isnan().all() else Yvar
    return SourceTask(
        torch.cat(rows), Y, known, name, space=space, outcome=metric, minimize=minimize
    )


def _experiment(source: Any) -> Experiment:
    if (experiment := experiment_of(source)) is not None:
        return experiment
    is_path = isinstance(source, str | os.PathLike)
    if is_path:
        check_limit(Path(source).stat().st_size, MAX_TABLE_BYTES, f"bytes in {source}", "Split it.")
    try:
        snapshot = json.loads(Path(source).read_bytes()) if is_path else copy.deepcopy(source)
        experiment = object_from_json(snapshot.get("experiment", snapshot))
        if not isinstance(experiment, Experiment):
            raise ValueError("it holds no experiment")
    except Exception as error:  # Ax's decoder raises whatever a foreign file provokes
        raise ValueError(
            f"{source if is_path else type(source).__name__} is not an Ax experiment "
            f"({error!s:.200}). Give an Experiment, a Client, or a file from save_to_json_file."
        ) from error
    return experiment
