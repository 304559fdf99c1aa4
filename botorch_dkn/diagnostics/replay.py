"""Replays a tuning run on a table of known outcomes. Diagnostics and benchmarks share this loop."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.run import Run

Picker = Callable[[list[int]], int]  # from the rows tried so far to the next row


@dataclass
class Replayer:
    """A picker that lets a run choose among the untried rows of `X`, and tells it those of `Y`."""

    run: Run
    X: Tensor
    Y: Tensor

    def __call__(self, tried: list[int]) -> int:
        """The next row, once the run knows the outcomes of the last one."""
        if tried:
            self.run = self.run.told(self.X[tried[-1:]], self.Y[tried[-1:]])
        untried = torch.ones(len(self.X), dtype=torch.bool)
        untried[tried] = False
        self.run = self.run.asked(candidates=self.X[untried])
        chosen = (self.run.trials.X[-1] == self.X).all(-1)
        return int((chosen & untried).nonzero()[0])


def picker(optimizer: DKNOptimizer, X: Tensor, Y: Tensor) -> Picker:
    """The same for the run that an optimiser has so far. The optimiser stays as it is."""
    return Replayer(optimizer._run, X, Y)


def regrets(merit: Tensor, allowed: Tensor) -> Tensor:
    """Each row's gap to the best allowed one, over the range. It is 1 for a row not allowed."""
    if not allowed.any():
        return torch.ones_like(merit)
    best, worst = merit[allowed].max(), merit[merit.isfinite()].min()
    return ((best - merit) / (best - worst).clamp_min(1e-300)).where(allowed, 1.0)


def replay(
    pick: Picker, regret: Tensor, trials: int, whole: bool = False
) -> tuple[np.ndarray, list[int]]:
    """The least regret after each trial, and the rows tried.

    A run stops once it has found the best row, unless it is to be `whole`.
    """
    tried: list[int] = []
    while len(tried) < min(trials, len(regret)) and (whole or not (regret[tried] == 0).any()):
        tried.append(pick(tried))
    return np.pad(regret[tried].cummin(0).values.numpy(), (0, trials - len(tried)), "edge"), tried
