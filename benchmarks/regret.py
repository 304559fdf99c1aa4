"""Regret on the families, and how often the intervals hold the truth."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from benchmarks.families import Draw, Family, Target
from benchmarks.peers import METHODS, Picker
from botorch_dkn import DKNModel, meta_train
from botorch_dkn._util import Z90
from botorch_dkn.model.posterior import marginals

OBSERVATIONS = (0, 3, 10)


def _draw(family: Family, seed: int, quick: bool) -> Draw:
    draw = family(seed)
    return replace(draw, sources=draw.sources[:2], targets=draw.targets[:1]) if quick else draw


def gaps(target: Target, y: Tensor) -> Tensor:
    """How far outcomes lie below the pool's best, over the pool's range. A failure counts as 1."""
    worst, best = target.y[target.y.isfinite()].aminmax()
    return ((best - y) / (best - worst)).nan_to_num(1.0)


def curve(pick: Picker, target: Target, trials: int) -> list[float]:
    """After each trial, the least gap so far."""
    regrets, tried = gaps(target, target.y), list[int]()
    while len(tried) < trials and not (regrets[tried] == 0).any():
        tried.append(pick(target.X, tried, target.reading[tried]))
    return regrets[tried].cummin(0).values.tolist() + [0.0] * (trials - len(tried))


def regret(family: Family, method: str, seed: int, quick: bool) -> dict:
    """One method's curves on each target of one draw."""
    draw, trials = _draw(family, seed, quick), 4 if quick else 20
    try:
        start = METHODS[method](draw, seed)
        pairs = enumerate(draw.targets, 100 * seed)
        return {"curves": [curve(start(run), target, trials) for run, target in pairs]}
    except TimeoutError as reason:
        return {"gave up": str(reason)}


@torch.no_grad()
def coverage(family: Family, seed: int, quick: bool) -> dict:
    """For each number of random observations, each target's share inside the 90% interval."""
    draw, rng = _draw(family, seed, quick), np.random.default_rng(seed)
    prior, shares = meta_train(draw.sources, space=draw.space, seed=seed), {}
    for n in OBSERVATIONS:
        for target in draw.targets * 3:
            rows = rng.permutation(target.reading.isfinite().nonzero()[:, 0])
            seen, rest = rows[:n], rows[n:][:200]
            model = DKNModel(target.X[seen], target.reading[seen, None], prior=prior)
            mean, deviation = marginals(model, target.X[rest])
            inside = (mean - target.reading[rest]).abs() < Z90 * deviation
            shares.setdefault(str(n), []).append(float(inside.double().mean()))
    return shares
