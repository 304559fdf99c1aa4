"""Regresses the sources' curves on their context."""

import torch

from botorch_dkn.prior.context import ContextRegression
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.prior.regression import MOST_TASKS, regress
from botorch_dkn.prior.variables import Variables
from botorch_dkn.training.batches import Dataset
from botorch_dkn.training.summarize import task_curves

PROBES, FEWEST_TASKS = 256, 3


@torch.no_grad()
def train_context(
    prior: OutcomePrior, variables: Variables, data: Dataset
) -> ContextRegression | None:
    """The regression on those tasks that state any context, or None if too few do."""
    tasks = torch.tensor([i for i, log in enumerate(data.logs) if log.context], dtype=torch.long)
    if len(tasks) < FEWEST_TASKS:
        return None
    tasks = tasks[torch.randperm(len(tasks), generator=data.rng)[:MOST_TASKS]]
    inputs = torch.stack([variables.encode(data.logs[i].context).values for i in tasks])
    U, F, scales = task_curves(prior.network, data, tasks, PROBES)
    F, scales = (F.T - prior.units.center) / prior.units.scale, scales / prior.units.scale
    return regress(prior, variables, inputs, U, F, scales)
