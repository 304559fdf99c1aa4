"""A risk on a system that has no history, from a baseline that is safe."""

import warnings

import torch

from benchmarks.field import SYSTEMS
from botorch_dkn import DKNOptimizer

BATCHES = (1, 3)
TARGETS, TRIALS, RISK = 8, 18, 0.05
SURVEYED = 256  # settings, of which half keep the constraint, and an eighth beat the baseline in it


def study(system: str, batch: int, seed: int, quick: bool) -> dict:
    """Whether each suggestion was warned of, whether each other one broke, and each run's gain."""
    found = {"warned": [], "broke": [], "gain": []}
    for number in range(1 if quick else TARGETS):
        target = SYSTEMS[system].sample(own := 100 * (seed + 1) + number)
        X = target.space.sample(SURVEYED, own)
        Y = target.measure(X)
        X, Y = X[ran := Y.isfinite().all(-1)], Y[ran]
        bound, start = float(Y[:, 1].median()), Y[:, 1].argsort()[len(X) // 8]
        cost, limited = target.outcomes
        optimizer = DKNOptimizer(
            None,
            space=target.space,
            objective=f"-{cost}",
            constraints=[f"{limited} <= {bound}"],
            risk=RISK,
            baseline=X[start],
            seed=own,
        )
        least = at_baseline = float(Y[start, 0])
        for step in range(2 if quick else TRIALS // batch):
            with warnings.catch_warnings(record=True, action="always") as said:
                settings = optimizer.ask(batch)
            optimizer.tell(settings, results := target.measure(settings))
            kept = results.isfinite().all(-1) & (results[:, 1] <= bound)
            least = min(least, float(results[:, 0].where(kept, torch.inf).min()))
            warned = any("risk" in str(warning.message) for warning in said)
            if step:  # the first is the baseline, and nothing is known yet of its neighbours
                found["warned"] += [warned] * batch
                found["broke"] += [] if warned else (~kept).tolist()
        found["gain"].append(1 - least / at_baseline)
    return found
