"""The regret of `recommend()` on PID loops whose plants change during the run."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from torch import Tensor

from benchmarks.families import FAMILIES, target_system
from benchmarks.regret import drawn
from botorch_dkn import DKNOptimizer, DKNPrior, meta_train
from botorch_dkn.diagnostics.replay import regrets
from botorch_dkn.systems import PIDLoop

TRIALS, SCORED_FROM, NOISE, POOL = 30, 10, 0.02, PIDLoop.space.sample(512, 0)
PATHS: dict[str, Callable[[int], float]] = {  # how far a plant has become another one, by trial
    "steady": lambda trial: 0.0,
    "jump": lambda trial: float(trial >= TRIALS // 2),
    "ramp": lambda trial: trial / (TRIALS - 1),
}
METHODS = {  # whether drift is allowed for, and how many trials are kept
    "drift=True": (True, TRIALS),
    "every trial": (False, TRIALS),
    "the last 8 trials": (False, 8),
}


@cache
def _merits(seed: int, number: int, share: float) -> Tensor:
    first, last = (target_system(PIDLoop, seed, n).context for n in (number, 500 + number))
    plant = PIDLoop(**{name: first[name] ** (1 - share) * last[name] ** share for name in first})
    return -plant(POOL).log()[:, 0]


def _regret(prior: DKNPrior, method: str, truths: list[Tensor], seed: int) -> float:
    def row(x: Tensor) -> int:
        return int((x == POOL).all(-1).nonzero()[0])

    (drift, kept), rng = METHODS[method], np.random.default_rng(seed)
    fresh = partial(DKNOptimizer, prior, drift=drift)
    optimizer, rows, readings, found = fresh(), [], [], []
    for truth in truths:
        rows.append(row(optimizer.ask(candidates=POOL)))
        readings.append([float(truth[rows[-1]]) + NOISE * rng.standard_normal()])
        (optimizer := fresh()).tell(POOL[rows[-kept:]], readings[-kept:])
        found.append(float(regrets(truth, truth.isfinite())[row(optimizer.recommend()[0])]))
    return float(np.mean(found[min(SCORED_FROM, len(found) - 1) :]))


def study(path: str, seed: int, quick: bool) -> dict:
    """Each method's regret on each target, on the plant as it is at the time."""
    draw = drawn(FAMILIES["pid"], seed, quick)
    prior, found = meta_train(draw.sources, space=draw.space, seed=seed), {}
    for number in range(len(draw.targets)):
        truths = [_merits(seed, number, PATHS[path](t)) for t in range(4 if quick else TRIALS)]
        for method in METHODS:
            found.setdefault(method, []).append([_regret(prior, method, truths, number)])
    return found
