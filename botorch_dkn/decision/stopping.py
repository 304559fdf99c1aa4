"""The chance that no feasible setting beats the recommended one by more than a tolerance."""

import math
from numbers import Real

import torch
from torch import Generator, Tensor

from botorch_dkn.decision import answers, search
from botorch_dkn.decision.feasibility import Feasibility
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import Trials
from botorch_dkn.space.region import Region

PATHS, POINTS = 1000, 192  # joint draws, and the settings that they pass through


def check_tolerance(tolerance: float) -> None:
    """Refuses a tolerance that is no positive number."""
    if not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
        raise ValueError(
            f"tolerance is {tolerance!r:.40}. Give the least gain that is worth another trial, as "
            "a positive number in the objective's own units."
        )


@torch.no_grad()
def chance_near_optimum(
    models: Models,
    goal: Goal,
    trials: Trials,
    region: Region,
    tolerance: float,
    seed: int = 0,
    pool: Tensor | None = None,
) -> float:
    """The share of joint paths, in a region or on a pool, that have no such setting."""
    check_tolerance(tolerance)
    if len(goal.objectives) > 1:
        raise ValueError(
            "With several objectives there is no single optimum to be near. Keep one, and turn the "
            "others into constraints."
        )
    rng = torch.Generator().manual_seed(seed % 2**63)
    if pool is None:
        pool = region.everything()
    elif not len(pool := pool[region.contains(pool, bounded=False, logged=True)]):
        raise ValueError("No candidate meets the parameter constraints. Give some that do.")
    used = goal.rows.any(0)
    if not all(model.informed for model in models.used_by(goal.objectives)):
        return 0.0  # nothing says yet how far the objective varies
    try:
        answer = answers.recommend(models, goal, trials, region)[0]
    except answers.NoAnswer:
        return 0.0
    X = _contenders(models, goal, trials, region, answer, tolerance, pool, rng)
    Y = X.new_zeros(PATHS, len(X) + 1, len(used))
    for i in used.nonzero()[:, 0].tolist():
        if (forecaster := models.outcomes[i].forecaster()) is None:
            return 0.0
        Y[..., i] = forecaster.units.restore(
            forecaster.paths(torch.cat([answer[None], X]), PATHS, rng)
        )
    merits = goal.merits(Y)[..., 0]
    beats = (merits[:, 1:] > merits[:, :1] + tolerance) & (goal.excess(Y[:, 1:]) <= 0).all(-1)
    if models.failure is not None:  # one draw for each path: failures come in whole regions
        beats &= torch.rand(PATHS, 1, generator=rng, dtype=X.dtype) < models.failure(X).exp()
    return 1 - float(beats.any(-1).double().mean())


def _contenders(
    models: Models,
    goal: Goal,
    trials: Trials,
    region: Region,
    answer: Tensor,
    tolerance: float,
    pool: Tensor | None,
    rng: Generator,
) -> Tensor:
    """Settings drawn by their own chance of beating `answer`, which leaves no likely place out."""
    found, feasibility = models.forecaster(goal.objectives[0]), Feasibility(models, goal)
    assert found is not None
    (forecaster, factor), units = found, found[0].units
    level = units.standardize(units.restore(forecaster(answer[None])[0]) + tolerance / factor)

    def log_chance(X: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = forecaster(X)
        each = torch.special.log_ndtr(math.copysign(1, factor) * (mean - level) / deviation)
        total = (each + forecaster.log_weights).logsumexp(-1)
        return total + feasibility(X).log_likely if feasibility else total, X.new_zeros(len(X))

    def drawn(X: Tensor, count: int) -> Tensor:
        if len(X := X[~trials.space.among(X, trials.failed)]) <= count:
            return X
        gumbel = -X.new_empty(len(X)).exponential_(generator=rng).log()
        return X[(search.ranks(log_chance, X, len(trials)) + gumbel).topk(count).indices]

    if pool is not None:
        return drawn(pool, POINTS)
    X = drawn(search.starts(region, trials.visited, rng), POINTS // 2)
    peaks = X
    for radius in search.RADII[:3]:  # in many dimensions, samples alone miss the likely places
        peaks = torch.cat([peaks, search.moved(region, peaks.repeat(4, 1), radius, rng)])
        peaks = drawn(peaks, POINTS // 2)
    return torch.cat([X, peaks])
