"""Whether the rest of a running trial's cost is better spent on a new trial.

A trial *wins* if it ends within the constraints, and no feasible completed trial is as good on
every objective. The less of it is left, the less a stop saves, so it is stopped if:

    P(it wins) < WORTH_FINISHING (1 - passed)
"""

import math
from numbers import Real

import torch
from scipy.special import stdtrit
from torch import Generator, Tensor

from botorch_dkn import assumptions
from botorch_dkn.decision import answers
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.paths import Paths
from botorch_dkn.prior.warp import Warp
from botorch_dkn.space.region import Region

DRAWS = 1000


def check_min_progression(progression: float, what: str) -> None:
    """Refuses a warm-up that is no progression."""
    if not (isinstance(progression, Real) and 0 <= progression < math.inf):
        raise ValueError(f"{what} is {progression!r:.40}. Give a number, zero or more.")


@torch.no_grad()
def should_stop(models: Models, goal: Goal, trials: Trials, region: Region, number: int) -> bool:
    """The verdict on one trial. Without readings that whole curves can judge, it goes on."""
    row = trials.rows[number]
    silent = not row.readings and trials.Y[number].isnan().all()
    if row.status != Status.RUNNING or silent:
        return False
    if row.void:  # it has diverged
        return True
    is_baseline = goal.baseline is not None and trials.space.among(
        trials.X[number, None], goal.baseline[None]
    )
    if is_baseline or (passed := _passed(models.each, goal, number)) is None:
        return False
    chance = chance_of_winning(models, goal, trials, region, number)
    return chance < assumptions.WORTH_FINISHING * (1 - passed)


def chance_of_winning(
    models: Models, goal: Goal, trials: Trials, region: Region, number: int
) -> float:
    """The share of draws of the trial's final values in which it wins."""
    Y = _draws(models, goal, trials, number)
    broken = (goal.excess(Y) > 0).any(-1)
    rivals = goal.merits(_rivals(models, goal, trials, region))
    beaten = (rivals[:, None] >= goal.merits(Y)).all(-1).any(0)
    return float((~broken & ~beaten).double().mean())


def _passed(models: Models, goal: Goal, number: int) -> float | None:
    """The share of a trial that has passed, or None if nothing that matters can be judged yet."""
    shares = []
    for i in goal.rows.any(0).nonzero()[:, 0].tolist():
        unfinished, estimates = models.estimates(i)
        if not models.record.Y[number, i].isnan():
            shares.append(0.0)
        elif unfinished[number] and estimates.grounded[place := unfinished[:number].sum()]:
            shares.append(float(estimates.passed[place]))
    return max(shares, default=None)


def _draws(models: Models, goal: Goal, trials: Trials, number: int) -> Tensor:
    """`draws x m` final values of the trial, NaN where nothing is known.

    An outcome that it has readings of is judged by those, and any other by its setting.
    """
    Y, rng = trials.Y[number].repeat(DRAWS, 1), torch.Generator().manual_seed(0)
    for i in (goal.rows.any(0) & trials.Y[number].isnan()).nonzero()[:, 0].tolist():
        model, rows = models.outcomes[i], models.informing(i)
        if rows[number]:
            Y[:, i] = _about_the_estimate(model, int(rows[:number].sum()), rng)
        elif model.informed and (forecaster := model.forecaster()) is not None:
            Y[:, i] = Paths(forecaster, trials.X[number, None], DRAWS, rng).values[:, 0]
    return Y


def _about_the_estimate(model: OutcomeModel, row: int, rng: Generator) -> Tensor:
    """Student-t draws in warped units."""
    warp = Warp() if model.prior is None else model.prior.outcome.units.warp
    y, shares = model.y[row], torch.rand(DRAWS, generator=rng, dtype=torch.float64)
    standard = torch.from_numpy(stdtrit(assumptions.DOF, shares.numpy()))
    return warp.inverse(warp(y) + model.Yvar[row].sqrt() * warp.slope(y) * standard)


def _rivals(models: Models, goal: Goal, trials: Trials, region: Region) -> Tensor:
    """The outcomes of the feasible settings that were completed, as far as they still hold."""
    try:
        X, Y = answers.feasible(goal, trials, region)
    except answers.NoAnswer:
        return trials.Y[:0]
    for model in models.used_by(goal.objectives):
        current = trials.space.among(X, model.current)
        X, Y = X[current], Y[current]
    return Y
