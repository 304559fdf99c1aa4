"""An experiment's trials as tensors. Their state comes from the experiment, not from their data."""

import math
from typing import NamedTuple

import torch
from ax.core.data import Data
from ax.core.experiment import Experiment
from torch import Tensor

from botorch_dkn.ax.columns import Columns

Key = tuple[int, str]  # a trial's index and an arm's name


class Results(NamedTuple):
    """The arms that have ended, and the settings of those that have not.

    Attributes:
        keys: One for each ended arm.
        X: Their settings.
        failed: Marks those whose trial Ax has as failed.
        values: For each metric's signature, `n x 2` means and variances. They are NaN unless the
            trial completed and the arm was not abandoned.
        running: The other settings.
    """

    keys: list[Key]
    X: Tensor
    failed: Tensor
    values: dict[str, Tensor]
    running: Tensor

    def outcomes(self, metrics: list[str]) -> tuple[Tensor, Tensor]:
        """The `n x m` means and variances of some metrics."""
        blank = self.X.new_full((len(self.X), 2), torch.nan)
        both = torch.stack([self.values.get(metric, blank) for metric in metrics], dim=-1)
        return both[:, 0], both[:, 1]


def results_of(experiment: Experiment, columns: Columns, data: Data | None = None) -> Results:
    """Reads the last value of each metric. Arms that `columns` cannot express are left out."""
    arms = [(t, arm) for _, t in sorted(experiment.trials.items()) for arm in t.arms]
    X = columns.rows(arm.parameters for _, arm in arms)
    dropped = {(t.index, a.name) for t in experiment.trials.values() for a in t.abandoned_arms}
    usable = X.isfinite().all(-1)
    ended = usable & torch.tensor(
        [t.status.is_terminal or (t.index, arm.name) in dropped for t, arm in arms],
        dtype=torch.bool,
    )
    keys = [(t.index, arm.name) for (t, arm), flag in zip(arms, ended, strict=True) if flag]
    statuses = [experiment.trials[index].status for index, _ in keys]
    places = {k: i for i, k in enumerate(keys) if statuses[i].is_completed and k not in dropped}
    values: dict[str, list[tuple[float, float]]] = {}
    for row in (experiment.lookup_data() if data is None else data).df.itertuples():
        if (i := places.get((row.trial_index, row.arm_name))) is not None:
            if row.metric_signature not in values:
                values[row.metric_signature] = [(math.nan, math.nan)] * len(keys)
            values[row.metric_signature][i] = float(row.mean), float(row.sem) ** 2
    failed = torch.tensor([status.is_failed for status in statuses], dtype=torch.bool)
    tensors = {metric: X.new_tensor(pairs) for metric, pairs in values.items()}
    return Results(keys, X[ended], failed, tensors, X[usable & ~ended])
