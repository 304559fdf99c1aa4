"""Chooses the next trials. Ask-and-tell, Ax, the command line and the replays all come here."""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import warn
from botorch_dkn.capacity import MAX_BATCH, MAX_OBSERVATIONS, check_limit
from botorch_dkn.decision import search
from botorch_dkn.decision.acquisition import Acquisition, Gain
from botorch_dkn.decision.baseline import awaited
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.remarks import RISKY_BASELINE, remarks_on_baseline, remarks_on_risk
from botorch_dkn.decision.rounding import rounded
from botorch_dkn.decision.scoring import score_of, too_risky
from botorch_dkn.decision.situation import Situation
from botorch_dkn.decision.steps import last_setting, remarks_on_step, within_step
from botorch_dkn.history.trials import RAN_WELL, Trials
from botorch_dkn.model.forecasts import moments
from botorch_dkn.space.conditions import Conditions
from botorch_dkn.space.region import Region
from botorch_dkn.wording import option, worded

SURELY = 0.9  # a chance of being feasible that hardly changes the worth of a gain
RANDOM_START = 3  # trials that ran well before the standard GP is first fitted


class Exhausted(ValueError):
    """Every setting of a small space has failed or is running."""


@dataclass(frozen=True)
class Method:
    """How to choose.

    Attributes:
        acquisition: What a trial promises.
        seed: The same seed and trials give the same choice.
        fallback: Whether the target may be unrelated to the history.
        digits: The significant digits to round each setting to, if any.
    """

    acquisition: Acquisition
    seed: int = 0
    fallback: bool = True
    digits: int | None = None


def choose(
    models: Models,
    goal: Goal,
    trials: Trials,
    region: Region,
    method: Method,
    q: int = 1,
    pool: Tensor | None = None,
    today: Conditions | None = None,
) -> Trials:
    """The record with `q` more trials, from a region or from the rows of `pool` that lie in it.

    Each is chosen with those before it as running. The same arguments give the same result.
    `today` has the conditions that the trials may meet.
    """
    if not isinstance(q, Integral) or q < 1:
        raise ValueError(f"q is {q!r:.40}. Give 1 or more, and a pool as candidates=.")
    check_limit(q, MAX_BATCH, "settings at once", "Ask for fewer.")
    check_limit(len(trials) + q, MAX_OBSERVATIONS, "trials", "Running trials count too.")
    method.acquisition.check(goal)
    risks, steps = [], []
    for _ in range(q):
        with torch.inference_mode(False), torch.no_grad():
            situation = replace(_situation(models, goal, trials, region, method, pool), today=today)
            if goal.max_step is not None:
                situation = _out_of_a_dead_end(situation, pool)
            x, origin = _next(situation, method)
            if method.digits is not None:
                faults = partial(_faults, situation, origin != "baseline")
                x = rounded(x, situation.allowed, method.digits, faults, situation.rng)
            if origin == "baseline":
                warn(RISKY_BASELINE, remarks_on_baseline(situation, x))
            elif too_risky(situation, x):
                risks += remarks_on_risk(situation, x)
        if goal.max_step is not None and (last := last_setting(goal, trials)) is not None:
            steps += remarks_on_step(region, last, x[0], goal.max_step)
        offered = pool is not None and not region.contains(x, logged=True).all()
        trials = trials.started(x, origin, offered)
    warn(
        f"No setting keeps the risk of breaking a constraint or failing under {goal.risk}:",
        list(dict.fromkeys(risks))[:6],
    )
    heading = f"{option('max_step', goal.max_step)} cannot be kept as it stands:"
    warn(heading, list(dict.fromkeys(steps)))
    return trials


def _faults(situation: Situation, by_risk: bool, X: Tensor) -> Tensor:
    """Counts what speaks against some settings. A repeat of a failed or running one counts most."""
    repeats = situation.trials.space.among(X, situation.taken)
    return 2 * repeats + (too_risky(situation, X) & by_risk)


def _situation(
    models: Models, goal: Goal, trials: Trials, region: Region, method: Method, pool: Tensor | None
) -> Situation:
    visited, allowed = trials.visited, region
    if goal.max_step is not None and (last := last_setting(goal, trials)) is not None:
        allowed = within_step(region, last, goal.max_step)
    rows = _open_rows(trials, allowed, pool, models.drift)
    seeds = np.random.SeedSequence([method.seed % 2**63, len(visited)])
    rng = torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))
    return Situation(models, goal, trials, region, allowed, rows, rng, method.fallback)


def _next(situation: Situation, method: Method) -> tuple[Tensor, str]:
    """The best setting and its origin. If that is a useless repeat, the best one further away."""
    models, goal, trials = situation.models, situation.goal, situation.trials
    cold = not any(model.prior for model in models.used_by(goal.rows))
    ran = int(trials.having(*RAN_WELL).sum())
    unguided = goal.risk is not None and not ran and (cold or situation.feasibility.unjudged)
    if (x := _awaited_baseline(situation, unguided)) is not None:
        return x, "baseline"
    if unguided and goal.baseline is not None:
        return _at_random(_beside(situation, goal.baseline), method.seed), "random"
    early = cold and ran < RANDOM_START
    if early and (goal.risk is None or not trials.finished):
        return _at_random(situation, method.seed), "random"
    gain = method.acquisition.build(situation)
    x = _best(situation, gain)
    if situation.pool is None and _teaches_nothing(situation, x):
        x = _best(situation, gain, assumptions.APART)
    return x, _origin(situation, cold)


def _beside(situation: Situation, x: Tensor) -> Situation:
    """The situation with only the settings near `x` open. Each failure widens that a little."""
    step = assumptions.SHORT_STEP * (1 + len(situation.trials.failed))
    trials, allowed, pool = situation.trials, situation.allowed, situation.pool
    if pool is None:
        regions = within_step(allowed, x, step), allowed
        pool = torch.cat([region.sample(search.SAMPLES, 0) for region in regions])
        tried = trials.space.among(pool, trials.visited)
        pool = pool if tried.all() else pool[~tried]
    gaps = trials.space.distances(pool, x[None])[:, 0]
    return replace(situation, pool=pool[gaps <= gaps.min().clamp_min(step)])


def _awaited_baseline(situation: Situation, as_a_start: bool) -> Tensor | None:
    """The baseline, if its result is needed and this trial may take it."""
    x, pool = awaited(situation.goal, situation.trials, as_a_start), situation.pool
    if x is None or not situation.allowed.contains(x, logged=True):
        return None
    return x if pool is None or situation.trials.space.among(x, pool) else None


def _origin(situation: Situation, cold: bool) -> str:
    """Names what mostly made the trial: the history, a plain kernel, or the wish to fill space."""
    models, goal = situation.models, situation.goal
    if not situation.objectives:
        return "spread"
    if not cold and (not situation.fallback or models.trust(goal) >= 0.5):
        return "dkn"
    objectives = models.used_by(goal.objectives)
    fitted = all(m.varied and len(m.y) >= assumptions.FEWEST_TO_FIT for m in objectives)
    return "gp" if cold or fitted else "spread"


def _best(situation: Situation, gain: Gain, apart: float = 0.0) -> Tensor:
    """The `1 x d` setting with the best score, if possible at least `apart` from every trial."""
    if situation.of_the_trial is not situation.feasibility:
        # The chance of being feasible on average costs much, and a risk mostly keeps it near 1. If
        # it is so at the best setting without that factor, no other can be much better with it.
        x = _best_by(score_of(gain, situation, apart, weighed=False), situation, gain, apart)
        if too_risky(situation, x) or situation.feasibility(x).log_likely > math.log(SURELY):
            return x
    return _best_by(score_of(gain, situation, apart), situation, gain, apart)


def _best_by(score: search.Score, situation: Situation, gain: Gain, apart: float) -> Tensor:
    goal, trials, space = situation.goal, situation.trials, situation.trials.space
    pool = situation.pool if gain.candidates is None else gain.candidates
    if pool is not None:
        return pool[search.ranks(score, pool, len(trials)).argmax(), None]

    def closed(X: Tensor) -> Tensor:
        return space.among(X, situation.taken if situation.noisy else trials.visited)

    gated = goal.risk is not None or situation.models.failure is not None
    gated |= not gain.weighable and bool(len(goal.b))
    smooth = not gated and not apart
    return search.best_in_region(
        score, situation.allowed, trials.visited, closed, situation.rng, smooth
    )


def _teaches_nothing(situation: Situation, x: Tensor) -> bool:
    """Whether `x` is next to an exact measurement, and is not forecast to improve on the trials."""
    trials = situation.trials
    measured = trials.X[trials.having(*RAN_WELL)]
    if not len(measured):
        return False
    gap, nearest = trials.space.distances(x, measured)[0].min(0)
    if gap > assumptions.REPEAT or situation.noisy:
        return False
    rivals = measured[nearest, None]
    if len(situation.objectives) == 1:
        rivals = torch.cat([rivals, trials.X[situation.found]])
    for forecaster, sign, _ in situation.objectives:
        merits = sign * moments(forecaster, torch.cat([x, rivals]))[0]
        if gap > 1e-6 and merits[0] - merits[1:].max() > 1e-10:
            return False
    return True


def _out_of_a_dead_end(situation: Situation, pool: Tensor | None) -> Situation:
    """If every setting within a step has been measured exactly, only the way out stays open."""
    trials, region, near = situation.trials, situation.region, situation.pool
    if near is None or situation.noisy or not trials.space.among(near, trials.visited).all():
        return situation
    others = region.everything() if pool is None else pool
    if others is None:
        others = region.sample(search.SAMPLES, 0)
    others = others[region.contains(others, bounded=False, logged=True)]
    others = others[~trials.space.among(others, trials.visited)]
    others = others[~too_risky(situation, others)] if len(others) else others
    near = near[~too_risky(situation, near)]
    if not len(others) or not len(near):
        return situation
    gaps = trials.space.distances(near, others).amin(-1)
    return replace(situation, pool=near[gaps <= gaps.min() + 1e-9])


def _at_random(situation: Situation, seed: int) -> Tensor:
    if (pool := situation.pool) is not None:
        return pool[torch.randint(len(pool), (1,), generator=situation.rng)]
    space, visited = situation.trials.space, situation.trials.visited
    X = situation.allowed.sample(len(visited) + 1, seed % 2**63)[-1:]
    if space.among(X, visited).any():  # it may differ only where it does not apply
        others = situation.allowed.sample(len(visited) + search.SAMPLES, seed % 2**63)
        X = torch.cat([others[~space.among(others, visited)], X])[:1]
    return X


def _open_rows(trials: Trials, region: Region, pool: Tensor | None, drift: bool) -> Tensor | None:
    """The rows to choose from, or None if they are endless.

    Measured ones are open only when no others are left, or if the target may have changed since.
    """
    if pool is None:
        if (pool := region.everything()) is None:
            return None
    elif not len(pool := pool[region.contains(pool, bounded=False, logged=True)]):
        raise ValueError(
            "No candidate meets the parameter constraints, the fixed values and max_step. Give "
            "more candidates, or loosen one of those."
        )
    taken = torch.cat([trials.failed, trials.pending])
    for closed in [taken] if drift else [trials.visited, taken]:
        if len(rows := pool[~trials.space.among(pool, closed)]):
            return rows
    remedy = worded("give more candidates, or tell or cancel", "or finish")
    raise Exhausted(
        "No candidate is left: each has failed or is running. Ask for fewer, "
        f"{remedy} the running ones."
    )
