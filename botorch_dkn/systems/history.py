"""Logs of past tuning runs on simulated systems."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_dkn._util import unknown_name
from botorch_dkn.history.task import SourceTask, outcome_names
from botorch_dkn.prior.kernel import matern
from botorch_dkn.systems.base import System

BATCH, CANDIDATES = 5, 512


def source_tasks(
    family: type[System],
    n_tasks: int = 20,
    n_trials: int = 50,
    *,
    noise: float = 0.0,
    seed: int = 0,
    outcome: str | Sequence[str] | None = None,
    context: bool = False,
) -> list[SourceTask]:
    """Tunes random members of a family and returns their logs, ready for `meta_train`.

    The first half of each log is random search and the rest is Bayesian optimisation.

    Args:
        family: `PaperSystem`, `PIDLoop`, `CartPole`, `Building` or `BuildingInWeather`.
        n_tasks: The number of systems.
        n_trials: The number of trials on each.
        noise: The standard deviation of the noise on each outcome.
        seed: The same seed gives the same logs.
        outcome: Which of `family.outcomes` to log. The default is the first.
        context: Whether each log states its system's context.

    Returns:
        A task for each system.
    """
    if n_tasks < 1 or n_trials < 1:
        raise ValueError(f"n_tasks is {n_tasks} and n_trials {n_trials}. Give at least 1 of each.")
    rng = np.random.default_rng([seed, 2])
    space, tasks = family.space, []
    names = outcome_names(outcome or family.outcome)
    if unknown := [name for name in names if name not in family.outcomes]:
        raise unknown_name("outcome", unknown[0], family.outcomes)
    logged = [family.outcomes.index(name) for name in names]
    minimize = family.minimize or logged[0] > 0
    log = partial(
        SourceTask, space=space, outcome=names, minimize=minimize, conditions=family.conditions
    )
    for number in range(1, n_tasks + 1):
        system = family.sample(int(rng.integers(2**62)), noise=noise)
        U = torch.from_numpy(rng.random(((n_trials + 1) // 2, len(space))))
        X = system.on_new_days(space.from_unit(U))
        Y = system.measure(X)
        while len(U) < n_trials:
            merit = -Y[:, 0] if family.minimize else Y[:, 0]
            batch = _upper_confidence(U, merit, min(BATCH, n_trials - len(U)), rng)
            new = system.on_new_days(space.from_unit(batch))
            U, X, Y = (
                torch.cat([U, batch]),
                torch.cat([X, new]),
                torch.cat([Y, system.measure(new)]),
            )
        stated = system.context if context else None
        tasks.append(log(X, Y[:, logged], name=f"system {number}", context=stated))
    return tasks


def _upper_confidence(U: Tensor, merit: Tensor, q: int, rng: np.random.Generator) -> Tensor:
    """A batch by GP-UCB. The kernel is fixed, since a history needs hundreds of these steps."""
    n, d = U.shape
    ranks = merit.argsort().argsort().double()  # a fallen system's infinity is just the worst rank
    y = (ranks - ranks.mean()) / (ranks.std(correction=0) + 1e-9)
    near = U[merit.argmax()] + 0.15 * torch.from_numpy(rng.standard_normal((CANDIDATES // 2, d)))
    pool = torch.cat(
        [1 - (1 - near.abs()).abs(), torch.from_numpy(rng.random((CANDIDATES // 2, d)))]
    )
    scaled = torch.cat([U, pool]) / (0.25 * d**0.5)
    seen = list(range(n))
    for _ in range(q):
        cross = matern(scaled[seen], scaled)
        weights = torch.linalg.solve(cross[:, seen] + 1e-3 * torch.eye(len(seen)), cross)
        if len(seen) == n:
            mean = y @ weights
        score = mean + 2 * (1 - (weights * cross).sum(0)).clamp_min(0).sqrt()
        score[seen] = -torch.inf
        seen.append(int(score.argmax()))
    return pool[torch.tensor(seen[n:]) - n]
