"""The regret of `recommend()` on buildings whose every trial has its own weather."""

import time
from functools import partial

import numpy as np
from torch import Tensor

from botorch_dkn import DKNOptimizer, DKNPrior, SourceTask, meta_train
from botorch_dkn.systems import BuildingInWeather, source_tasks

TARGETS, TRIALS, POOL, DAYS = 6, 12, 256, 40
SPACE, CONDITIONS = BuildingInWeather.space, BuildingInWeather.conditions


def _over_the_year(building: BuildingInWeather, pool: Tensor) -> Tensor:
    """Each setting's mean cost over the same days."""
    X = pool.repeat_interleave(DAYS, 0)
    X[:, -2:] = building.on_new_days(pool[:DAYS])[:, -2:].repeat(len(pool), 1)
    return building(X).view(len(pool), DAYS).mean(1)


def _priors(seed: int, quick: bool) -> tuple[DKNPrior, DKNPrior]:
    """One that knows the weather, and one from the same logs without it."""
    logs = source_tasks(BuildingInWeather, 2 if quick else 20, seed=seed)
    blind = [SourceTask(log.X[:, :-2], log.Y, space=SPACE[:-2], minimize=True) for log in logs]
    return meta_train(logs, seed=seed), meta_train(blind, seed=seed)


def _regret(optimizer: DKNOptimizer, number: int, trials: int) -> float:
    """The answer's gap to the pool's best setting, over the median setting's gap."""
    pool, columns = SPACE.sample(POOL, 0), len(optimizer.space)
    building = BuildingInWeather.sample(number)
    costs = _over_the_year(building, pool)
    for _ in range(trials):
        day = building.on_new_days(optimizer.ask(candidates=pool[:, :-2])[:, : len(SPACE) - 2])
        optimizer.tell(day[:, :columns], building(day))
    chosen = (pool[:, :-2] == optimizer.recommend()[0][: len(SPACE) - 2]).all(-1)
    return float((costs[chosen] - costs.min()) / (costs.median() - costs.min()))


def study(seed: int, quick: bool) -> dict:
    """Each method's regret on each target. All of them meet the same days."""
    prior, blind = _priors(seed, quick)
    cold = {"space": SPACE, "conditions": CONDITIONS, "minimize": True}
    methods = {
        "DKN with conditions": partial(DKNOptimizer, prior),
        "DKN without the weather": partial(DKNOptimizer, blind),
        "SingleTaskGP with conditions": partial(DKNOptimizer, None, **cold),
    }
    numbers = [1000 * (seed + 1) + i for i in range(1 if quick else TARGETS)]
    return {
        name: [[_regret(start(seed=n), n, 4 if quick else TRIALS)] for n in numbers]
        for name, start in methods.items()
    }


def timing(quick: bool) -> dict:
    """The median seconds of `ask` after 5 to 12 trials, with conditions and without."""
    found = {}
    for name, prior in zip(("with", "without"), _priors(0, quick), strict=True):
        optimizer, building, seconds = DKNOptimizer(prior), BuildingInWeather.sample(0), []
        for _ in range(2 if quick else TRIALS):
            began = time.perf_counter()
            X = optimizer.ask()
            seconds.append(time.perf_counter() - began)
            day = building.on_new_days(X[:, : len(SPACE) - 2])
            optimizer.tell(day[:, : len(prior.space)], building(day))
        found[f"ask {name} conditions"] = float(np.median(seconds[-7:]))
    return found
