"""Treats one past task as a new system: predicts its rows from a few, and replays its tuning."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import spearmanr

from botorch_dkn import assumptions
from botorch_dkn._util import silenced
from botorch_dkn.decision.feasibility import broke
from botorch_dkn.diagnostics.replay import picker, regrets, replay
from botorch_dkn.history.logs import History, Log, OutcomeLog
from botorch_dkn.model.averaging import AveragedOutcome
from botorch_dkn.model.forecasts import moments
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.optimizer import optimizer_of
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.run import Run, Setup
from botorch_dkn.space.conditions import Conditions, Table, table_of

MOST_ROWS, DRAWS = 500, 2
TOLERANCE, STOP_TRIALS = 0.05, 12  # of the replayed stops: a share of a task's range, and a budget


class Scores(NamedTuple):
    """How one method did on one task's first outcome."""

    error: float  # root mean square, over the task's standard deviation
    correlation: float
    z: np.ndarray  # each residual over its predicted standard deviation, in warped units
    regret: np.ndarray  # after each replayed trial, as a share of the task's range
    agreement: float  # the rank correlation before any trial


class Result(NamedTuple):
    """One held-out task.

    Attributes:
        blind: The prior's scores without the task's context, if it has any.
        broken: For replayed trials with a risk and without, whether each was infeasible or failed.
        stop: Whether the advice to stop was right, or None if the replay never got that advice.
    """

    name: str
    rows: int
    dkn: Scores
    gp: Scores
    blind: Scores | None
    broken: tuple[list[bool], list[bool]]
    stop: bool | None

    @property
    def agreement(self) -> float:
        """The prior's rank correlation with the task before any trial."""
        return self.dkn.agreement


class Safety(NamedTuple):
    """The constraints and the risk that replays are to keep, and if the user chose the former."""

    constraints: Sequence[str]
    risk: float
    stated: bool = True


def score_task(
    prior: DKNPrior,
    history: History,
    log: Log,
    shots: int,
    trials: int,
    safety: Safety | None,
    seed: int,
) -> Result:
    """Scores the prior and a standard GP on the same rows of a task that the prior has not seen."""
    log = log.rows(torch.from_numpy(np.random.default_rng(seed).permutation(len(log))[:MOST_ROWS]))
    log, usual = _under_usual_conditions(prior, log)
    setup = partial(
        Setup, space=prior.space, seed=seed, conditions=(*usual,), expected_conditions=usual
    )
    first_log, first = history.outcome_log(log, 0), prior[learned_by(prior).labels[0]]
    facts = {name: value for name, value in log.context.items() if name in prior.context}
    score = partial(
        _scores, first_log, history.minimize, min(shots, len(first_log) // 2), trials, seed
    )
    with silenced():  # a held-out task is often new in some way
        dkn = score(setup(first, context=facts))
        blind = score(setup(first)) if facts else None
        gp = score(setup(None, minimize=prior.minimize))
        stop = _stop(setup(first, context=facts), first_log, history.minimize)
        broken: tuple[list[bool], list[bool]] = [], []
        if safety is not None and (safety.constraints or learned_by(prior).failure is not None):
            outcomes = log.Y.clone()
            outcomes[log.failed, 0] = torch.nan
            usable = log.failed | ~outcomes[:, 0].isnan()
            for risk, found in zip((safety.risk, None), broken, strict=True):
                constraints = tuple(safety.constraints)
                run = Run.start(setup(prior, context=facts, constraints=constraints, risk=risk))
                valid = usable & run.region.contains(log.X, bounded=False, logged=True)
                if valid.sum() < 2:
                    break
                X, Y = log.X[valid], outcomes[valid]
                # Half the rows at most, or the search would be forced onto the unsafe ones.
                _, rows = replay(
                    picker(optimizer_of(run), X, Y), X[:, 0] * 0 + 1, min(trials, len(X) // 2)
                )
                run = run.told(X[rows], Y[rows])
                found += broke(run.excess, run.trials).tolist()
    return Result(log.name, len(first_log), dkn, gp, blind, broken, stop)


def _under_usual_conditions(prior: DKNPrior, log: Log) -> tuple[Log, Table]:
    """A log as if every trial had run on the usual day, and that day.

    A standard GP of the whole log makes the correction, so it does not favour the prior.
    """
    if not prior.conditions:
        return log, {}
    conditions = Conditions.of(prior.space, prior.conditions, [learned_by(prior).conditions])
    day = replace(conditions, rows=conditions.usual[None]).few
    X, Y = conditions.settled(log.X), log.Y.clone()
    for y, variance in zip(Y.T, log.Yvar.T, strict=True):
        rows = ~y.isnan()
        model = OutcomeModel(prior.space, None, None, log.X[rows], y[rows], variance[rows])
        y[rows] = AveragedOutcome.of(model, day, X[rows]).y
    return replace(log, X=X, Y=Y), table_of(prior.space, X[:1], prior.conditions)


def _stop(setup: Setup, task: OutcomeLog, minimize: bool) -> bool | None:
    """Replays a task until the advice is to stop, and says whether the answer was good enough."""
    run, merit = Run.start(setup), -task.y if minimize else task.y
    tolerance = TOLERANCE * float(merit.max() - merit.min())
    untried = torch.ones(len(task), dtype=torch.bool)
    for _ in range(min(STOP_TRIALS, len(task) // 2)):
        run = run.asked(candidates=task.X[untried])
        row = int(((run.trials.X[-1] == task.X).all(-1) & untried).nonzero()[0])
        untried[row] = False
        run = run.told(task.X[row], task.y[row], task.Yvar[row])
        if run.chance_near_optimum(tolerance, task.X) >= assumptions.CONFIDENT:
            chosen = (run.recommend()[0] == task.X).all(-1)
            return bool(merit.max() - merit[chosen].max() <= tolerance)
    return None


@torch.no_grad()
def _scores(
    task: OutcomeLog,
    minimize: bool,
    shots: int,
    trials: int,
    seed: int,
    setup: Setup,
) -> Scores:
    rng, errors, correlations, z = np.random.default_rng(seed), [], [], []
    run = Run.start(setup)
    for _ in range(DRAWS):
        seen, rest = np.split(rng.permutation(len(task)), [shots])
        told = run.told(task.X[seen], task.y[seen], task.Yvar[seen])
        forecaster = told.models.outcomes[0].forecaster(task.X[:0])  # the one that chooses trials
        assert forecaster is not None
        (mean, deviation), y = moments(forecaster, task.X[rest]), task.y[rest]
        residual = y - forecaster.units.restore(mean)
        errors.append(float(residual.square().mean().sqrt() / task.y.std()))
        correlations.append(_correlation(mean.numpy(), y.numpy()))
        variance = deviation.square() + forecaster.log_weights.exp() @ forecaster.noise
        z.append((forecaster.units.standardize(y) - mean) / (forecaster.width * variance.sqrt()))
    unseen = run.predict(task.X).iloc[:, 0].fillna(0).to_numpy()
    regret = regrets(-task.y if minimize else task.y, task.y.isfinite())
    curve, _ = replay(picker(optimizer_of(run), task.X, task.y), regret, trials)
    figures = float(np.mean(errors)), float(np.mean(correlations))
    return Scores(*figures, torch.cat(z).numpy(), curve, _correlation(unseen, task.y.numpy()))


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(spearmanr(a, b).statistic) if np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0
