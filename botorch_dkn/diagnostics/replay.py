"""Replays a tuning run on a table of known outcomes. Diagnostics and benchmarks share this loop."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_dkn.optimizer import DKNOptimizer

Picker = Callable[[list[int]], int]  # from the rows tried so far to the next row


def picker(optimizer: DKNOptimizer, X: Tensor, Y: Tensor) -> Picker:
    """Lets an optimiser choose among the untried rows of `X`, and tells it those of `Y`."""

    def pick(tried: list[int]) -> int:
        if tried:
            optimizer.tell(X[tried[-1:]], Y[tried[-1:]])
        untried = torch.ones(len(X), dtype=torch.bool)
        untried[tried] = False
        x = optimizer.ask(candidates=X[untried])
        return int(((x == X).all(-1) & untried).nonzero()[0])

    return pick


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
