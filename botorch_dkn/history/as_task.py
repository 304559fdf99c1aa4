"""The record of a run, an experiment or a study as a past task."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from botorch_dkn.history.task import SourceTask
from botorch_dkn.history.trials import Status, Trials


def task_of(
    trials: Trials,
    numbers: Sequence[int],
    name: str | None,
    minimize: bool | None,
    context: Mapping[str, Any] | None,
    conditions: Sequence[str],
) -> SourceTask:
    """A row for each of some trials. Where one lacks a final value, it has its last reading."""
    rows, outcomes = torch.tensor(numbers, dtype=torch.long), list(trials.outcomes)
    failed = trials.having(Status.FAILED)
    told = trials.reported.where(~trials.reported.isnan(), trials.last_readings)
    Y = trials.Y.where(failed[:, None], told)
    task = SourceTask(
        trials.X.masked_fill(trials.unknown, torch.nan)[rows],
        Y[rows],
        None if trials.Yvar[rows].isnan().all() else trials.Yvar[rows],
        name,
        space=trials.space,
        outcome=outcomes,
        minimize=minimize,
        context=context,
        failed=failed[rows],
        conditions=conditions,
    )
    if len(trials.readings):
        task.stopped = trials.having(Status.STOPPED)[rows]
        task.curves = tuple(trials.learning_curves(i).rows(rows) for i in range(len(outcomes)))
    return task
