"""Regret on the families, and how often the intervals hold the truth."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from benchmarks.families import Draw, Family, Target
from benchmarks.peers import METHODS
from botorch_dkn import DKNOptimizer, meta_train
from botorch_dkn.diagnostics.replay import replay

OBSERVATIONS = (0, 3, 10)
TRIALS, LONG_TRIALS, LONG_TARGETS = 20, 60, 3
LONG_FAMILIES, LONG_METHODS = ("pid", "building", "scrambled"), ("DKN", "SingleTaskGP")


def drawn(family: Family, seed: int, quick: bool) -> Draw:
    """One draw of a family, cut short if the run is only a check."""
    draw = family(seed)
    return replace(draw, sources=draw.sources[:2], targets=draw.targets[:1]) if quick else draw


def gaps(target: Target, y: Tensor) -> Tensor:
    """How far outcomes lie below the pool's best, over the pool's range. A failure counts as 1."""
    worst, best = target.y[target.y.isfinite()].aminmax()
    return ((best - y) / (best - worst)).nan_to_num(1.0)


def regret(family: Family, method: str, seed: int, quick: bool, long: bool = False) -> dict:
    """One method's curves on each target of one draw, or `long` ones on its first few."""
    draw, trials = drawn(family, seed, quick), 4 if quick else LONG_TRIALS if long else TRIALS
    draw = replace(draw, targets=draw.targets[: LONG_TARGETS if long else None])
    try:
        start = METHODS[method](draw, seed)
        pairs = enumerate(draw.targets, 100 * seed)
        runs = [replay(start(t, run), gaps(t, t.y), trials) for run, t in pairs]
        return {"curves": [curve.tolist() for curve, _ in runs]}
    except TimeoutError as reason:
        return {"gave up": str(reason)}


@torch.no_grad()
def coverage(family: Family, seed: int, quick: bool) -> dict:
    """For each number of random observations, each target's share inside the 90% interval."""
    draw, rng = drawn(family, seed, quick), np.random.default_rng(seed)
    prior, shares = meta_train(draw.sources, space=draw.space, seed=seed), {}
    for n in OBSERVATIONS:
        for target in draw.targets * 3:
            rows = rng.permutation(target.reading.isfinite().nonzero()[:, 0])
            seen, rest = rows[:n], rows[n:][:200]
            (optimizer := DKNOptimizer(prior)).tell(target.X[seen], target.reading[seen])
            _, lower, upper, _ = torch.tensor(optimizer.predict(target.X[rest]).to_numpy()).T
            inside = (lower <= target.reading[rest]) & (target.reading[rest] <= upper)
            shares.setdefault(str(n), []).append(float(inside.double().mean()))
    return shares
