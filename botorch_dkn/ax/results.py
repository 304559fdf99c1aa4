"""An experiment's arms as the trials of a run."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ax.core.base_trial import BaseTrial
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.trial_status import TrialStatus
from torch import Tensor

from botorch_dkn.ax.columns import Columns
from botorch_dkn.history.trials import ORIGINS, RAN_WELL, USER, Reading, Status, Trials, trials_of
from botorch_dkn.space import Space

Key = tuple[int, str]  # a trial's index and an arm's name
STATUSES = {  # Any other is running.
    TrialStatus.COMPLETED: Status.COMPLETED,
    TrialStatus.FAILED: Status.FAILED,
    TrialStatus.EARLY_STOPPED: Status.STOPPED,
    TrialStatus.ABANDONED: Status.CANCELLED,
    TrialStatus.STALE: Status.CANCELLED,
}


class Results(NamedTuple):
    """Every arm of every trial, in order.

    Attributes:
        keys: One for each arm that the search space can express.
        X: Their settings, with NaN for a condition that is not known.
        statuses: What Ax says became of them.
        origins: What suggested them.
        confirmed: Whether the user has vouched for their numbers.
        values: For each metric's signature, the mean and the variance of each arm that has it.
        readings: Likewise, the progression and the mean of each reading of each arm.
        baseline: The status quo's mean of each metric, over the times that it was measured.
    """

    keys: list[Key]
    X: Tensor
    statuses: list[Status]
    origins: list[str]
    confirmed: list[bool]
    values: dict[str, dict[Key, tuple[float, float]]]
    readings: dict[str, dict[Key, list[tuple[float, float]]]]
    baseline: dict[str, float]

    def trials(self, space: Space, metrics: Sequence[str], objectives: Sequence[str]) -> Trials:
        """The record of some metrics. A completed arm that lacks an objective still awaits it."""

        def status(key: Key, stated: Status) -> Status:
            found = [self.values.get(metric, {}).get(key) for metric in objectives]
            if stated != Status.COMPLETED:
                return stated
            if any(pair and math.isnan(pair[0]) for pair in found):
                return Status.FAILED
            return Status.COMPLETED if all(found) else Status.RUNNING

        blank = (math.nan, math.nan)
        pairs = [[self.values.get(m, {}).get(key, blank) for m in metrics] for key in self.keys]
        Y, Yvar = self.X.new_tensor(pairs).view(len(self.keys), len(metrics), 2).unbind(-1)
        statuses = map(status, self.keys, self.statuses)
        indices = [index for index, _ in self.keys]
        data = self.X, Y, Yvar
        trials = Trials(
            space, metrics, trials_of(data, statuses, self.origins, self.confirmed, indices)
        )
        return trials.with_readings(self._readings_of(key, metrics) for key in self.keys)

    def _readings_of(self, key: Key, metrics: Sequence[str]) -> Iterator[Reading]:
        for outcome, metric in enumerate(metrics):
            for progression, mean in self.readings.get(metric, {}).get(key, ()):
                yield Reading(progression, outcome, mean)


def results_of(
    experiment: Experiment,
    columns: Columns,
    data: Data | None = None,
    conditions: Sequence[str] = (),
) -> Results:
    """Reads the last value of each metric. Data with a progression are readings as well."""
    trials = [trial for _, trial in sorted(experiment.trials.items())]
    arms = {(t.index, arm.name): arm for t in trials for arm in t.arms}
    going_on = (t for t in trials if not t.status.is_abandoned)
    dropped = {(t.index, arm.name) for t in going_on for arm in t.abandoned_arms}
    statuses = {
        key: Status.CANCELLED if key in dropped else _status(experiment.trials[key[0]])
        for key in arms
    }
    values: dict[str, dict[Key, tuple[float, float]]] = defaultdict(dict)
    data = experiment.lookup_data() if data is None else data
    for row in data.df.itertuples():
        status = statuses.get(key := (row.trial_index, row.arm_name))
        final = math.isnan(getattr(row, "step", math.nan))
        if status in RAN_WELL or (status == Status.RUNNING and final):
            values[row.metric_signature][key] = float(row.mean), float(row.sem) ** 2
    quo, baseline = getattr(experiment.status_quo, "name", None), {}
    for metric, found in values.items():
        own = (key for key in found if key[1] == quo and statuses[key] != Status.STOPPED)
        if means := [found[key][0] for key in own if math.isfinite(found[key][0])]:
            baseline[metric] = sum(means) / len(means)
    X = columns.rows(arm.parameters for arm in arms.values())
    usable = columns.expressed(X)
    for name in conditions:
        X[:, columns.space.names.index(name)] = X.new_tensor(
            [_condition(experiment, columns, name, key, values) for key in arms]
        )
    keys = [key for key, flag in zip(arms, usable.tolist(), strict=True) if flag]
    origins = [_origin(experiment.trials[index]) for index, _ in keys]
    confirmed = [experiment.trials[index].run_metadata.get("measured") is True for index, _ in keys]
    stated = [statuses[key] for key in keys]
    readings = _readings(data)
    return Results(keys, X[usable], stated, origins, confirmed, dict(values), readings, baseline)


def _readings(data: Data) -> dict[str, dict[Key, list[tuple[float, float]]]]:
    found: dict[str, dict[Key, list[tuple[float, float]]]] = {}
    if data.has_step_column:
        names = ["metric_signature", "trial_index", "arm_name", "step", "mean"]
        columns = (data.full_df[name].tolist() for name in names)
        for metric, index, arm, step, mean in zip(*columns, strict=True):
            if 0 <= step < math.inf:
                found.setdefault(metric, {}).setdefault((index, arm), []).append((step, mean))
    return found


def _status(trial: BaseTrial) -> Status:
    """The Orchestrator abandons a trial that ran and broke, so that it is not tried again."""
    by_runner = trial.experiment.runner is not None or trial.run_metadata.keys() - {"measured"}
    if trial.status.is_abandoned and trial.time_run_started is not None and by_runner:
        return Status.FAILED
    return STATUSES.get(trial.status, Status.RUNNING)


def _condition(
    experiment: Experiment, columns: Columns, name: str, key: Key, values: Mapping[str, dict]
) -> float:
    """The metric of that name, or else the arm's value, unless that was only a stand-in."""
    signature = experiment.metrics[name].signature if name in experiment.metrics else name
    runs = experiment.trials[key[0]].generator_runs
    if key in values.get(signature, {}):
        value = values[signature][key][0]
    elif any(name in (run.gen_metadata or {}).get("unknown", ()) for run in runs):
        value = None
    else:
        value = experiment.arms_by_name[key[1]].parameters.get(name)
    return columns.partial({name: value})[name]


def _origin(trial: BaseTrial) -> str:
    found = (o for run in trial.generator_runs for o in (run.gen_metadata or {}).get("origins", ()))
    return next((origin for origin in found if origin in ORIGINS), USER)
