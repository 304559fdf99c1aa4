"""The stopping signal and the gain over a baseline, on continuous spaces of 3 to 12 gains.

A line has one, two or four PID loops, and its outcome is the mean of their log costs. So its true
optimum can be found loop by loop.
"""

import numpy as np
import torch
from torch import Tensor

from botorch_dkn import DKNOptimizer, Real, SourceTask, meta_train
from botorch_dkn.systems import PIDLoop

GAINS = (3, 6, 12)
SOURCES, ROWS, TARGETS, TRIALS = 20, 60, 8, 40
TOLERANCE, CONFIDENCE = 0.05, 0.9  # the tolerance is a share of the median's gap to the optimum


class Line:
    """Loops whose gains are given in the unit cube, three columns for each."""

    def __init__(self, gains: int, rng: np.random.Generator) -> None:
        self.loops = [PIDLoop.sample(int(rng.integers(2**31))) for _ in range(gains // 3)]

    def __call__(self, U: Tensor) -> Tensor:
        """The `n x 1` outcomes."""
        pairs = zip(self.loops, U.split(3, dim=1), strict=True)
        return torch.stack([_log_cost(loop, part) for loop, part in pairs]).mean(0)

    def optimum(self, rng: np.random.Generator) -> float:
        """The least outcome, by a random search of each loop that narrows in five rounds."""
        least = []
        for loop in self.loops:
            U = torch.from_numpy(rng.random((1000, 3)))
            for radius in (0.1, 0.05, 0.02, 0.01):
                U = _near(U[_log_cost(loop, U).argmin()], radius, 200, rng)
            least.append(float(_log_cost(loop, U).min()))
        return float(np.mean(least))


def _log_cost(loop: PIDLoop, U: Tensor) -> Tensor:
    return loop(PIDLoop.space.from_unit(U)).log()


def _near(center: Tensor, radius: float, count: int, rng: np.random.Generator) -> Tensor:
    moves = torch.from_numpy(rng.normal(0, radius, (count, len(center))))
    moves[0] = 0
    return (center + moves).clamp(0, 1)


def _log(line: Line, gains: int, rng: np.random.Generator) -> SourceTask:
    """Half random search, and half local search."""
    U = torch.from_numpy(rng.random((ROWS // 2, gains)))
    for _ in range(3):
        U = torch.cat([U, _near(U[line(U).argmin()], 0.12, ROWS // 6 + 1, rng)[1:]])
    return SourceTask(U, line(U))


def study(gains: int, seed: int, quick: bool) -> dict:
    """For each target, its stop as in `stopping`, and whether the gain's interval was right."""
    rng, space = np.random.default_rng([seed, gains]), [Real(f"g{i}", 0, 1) for i in range(gains)]
    logs = [_log(Line(gains, rng), gains, rng) for _ in range(2 if quick else SOURCES)]
    prior = meta_train(logs, space=space, minimize=True, seed=seed)
    today, runs, covered = torch.full((1, gains), 0.4, dtype=torch.float64), [], []
    bounded, stated = [], []
    for number in range(1 if quick else TARGETS):
        line = Line(gains, rng)
        optimum = line.optimum(rng)
        tolerance = TOLERANCE * (float(line(prior.space.sample(256, 0)).median()) - optimum)
        optimizer, stop = DKNOptimizer(prior, seed=number, baseline=today), None
        for trial in range(1, 3 if quick else TRIALS + 1):
            X = optimizer.ask()
            optimizer.tell(X, line(X))
            value = float(line(optimizer.recommend()[0][None]))
            if optimizer.chance_near_optimum(tolerance) >= CONFIDENCE:
                stop = trial, value - optimum <= tolerance
                break
        lower, upper = optimizer.compare_to_baseline().iloc[0, -2:]
        runs.append(stop)
        if stop is None:
            prospects = optimizer._run.prospects()
            amount = prospects.gain_at(CONFIDENCE)
            stated.append(prospects.chance_within(amount))
            bounded.append(value - optimum <= amount)
        covered.append(bool(lower <= value - float(line(today)) <= upper))
    return {"runs": runs, "covered": covered, "bounded": bounded, "stated": stated}
