"""Treats one past task as a new system: predicts its rows from a few, and replays its tuning."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import spearmanr
from torch import Tensor

from botorch_dkn.history.sources import Log
from botorch_dkn.model import DKNModel
from botorch_dkn.model.baseline import standard_gp
from botorch_dkn.model.posterior import marginals
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.prior import DKNPrior

MOST_ROWS, DRAWS = 500, 2


class Scores(NamedTuple):
    """How one method did on one task."""

    error: float  # root mean square, over the task's standard deviation
    correlation: float
    z: np.ndarray  # each residual over its predicted standard deviation
    regret: np.ndarray  # after each replayed trial, as a share of the task's range


class Result(NamedTuple):
    """One held-out task. `agreement` is the prior's rank correlation with it before any trial."""

    name: str
    rows: int
    agreement: float
    dkn: Scores
    gp: Scores


def replay(prior: DKNPrior, log: Log, shots: int, trials: int, seed: int) -> Result:
    """Scores the prior and a cold GP on the same rows of a task that the prior has not seen."""
    rng = np.random.default_rng(seed)
    log = log.rows(torch.from_numpy(rng.permutation(len(log.y))[:MOST_ROWS]))
    X, Y, Yvar = log.X, log.y[:, None], log.Yvar[:, None]
    shots = min(shots, len(X) // 2)
    forecasts: dict[bool, list[tuple[float, float, np.ndarray]]] = {True: [], False: []}
    for _ in range(DRAWS):
        seen, rest = np.split(rng.permutation(len(X)), [shots])
        data = X[seen], Y[seen], Yvar[seen]
        for warm, found in forecasts.items():
            model = DKNModel(*data, prior=prior) if warm else standard_gp(prior.space, *data)
            mean, deviation = (t.numpy() for t in marginals(model, X[rest]))
            residual = log.y[rest].numpy() - mean
            error = float(np.sqrt(np.mean(residual**2)) / log.y.std())
            found.append((error, _correlation(mean, log.y[rest].numpy()), residual / deviation))

    def scores(warm: bool) -> Scores:
        errors, correlations, z = zip(*forecasts[warm], strict=True)
        optimizer = DKNOptimizer(
            prior if warm else None, space=prior.space, minimize=prior.minimize, seed=seed
        )
        regret = _regret(optimizer, X, -log.y if prior.minimize else log.y, Y, trials)
        return Scores(float(np.mean(errors)), float(np.mean(correlations)), np.hstack(z), regret)

    unseen = marginals(DKNModel(X[:0], Y[:0], prior=prior), X)[0].numpy()
    return Result(
        log.name, len(X), _correlation(unseen, log.y.numpy()), scores(True), scores(False)
    )


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(spearmanr(a, b).statistic) if np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


def _regret(
    optimizer: DKNOptimizer, X: Tensor, merit: Tensor, Y: Tensor, trials: int
) -> np.ndarray:
    untried, best, curve = torch.ones(len(X), dtype=torch.bool), merit.min(), []
    for _ in range(trials):
        if best < merit.max():
            x = optimizer.ask(candidates=X[untried])
            row = int(((x == X).all(-1) & untried).nonzero()[0])
            optimizer.tell(x, Y[row])
            untried[row], best = False, torch.maximum(best, merit[row])
        curve.append(float((merit.max() - best) / (merit.max() - merit.min())))
    return np.array(curve)
