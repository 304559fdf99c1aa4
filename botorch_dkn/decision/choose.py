"""Chooses the next trials. Ask-and-tell, Ax, the command line and the replays all come here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import listing, quiet, seeded, warn
from botorch_dkn.capacity import MAX_BATCH, MAX_OBSERVATIONS, check_limit
from botorch_dkn.decision import search
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.remarks import remarks_on_blends
from botorch_dkn.decision.rounding import rounded
from botorch_dkn.decision.scoring import Situation
from botorch_dkn.decision.steps import remarks_on_step, within_step
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.space.region import Region

ACQUISITIONS = ("ei", "ucb")
RANDOM_START = 3  # completed trials before the baseline fits its first GP
# A BoTorch function for these trials, built under this seed.
Factory = Callable[[Trials, int], AcquisitionFunction | None]


@dataclass(frozen=True)
class Method:
    """How to choose. `DKNOptimizer` describes the first four.

    Attributes:
        custom: Takes the place of `acquisition`.
        digits: The significant digits to round each setting to, if any.
    """

    seed: int = 0
    acquisition: str = "ei"
    beta: float = 4.0
    fallback: bool = True
    custom: Factory | None = None
    digits: int | None = None

    def __post_init__(self) -> None:
        if self.acquisition not in ACQUISITIONS:
            raise ValueError(
                f"acquisition is {self.acquisition!r}. Choose from {listing(ACQUISITIONS)}."
            )
        if not 0 <= self.beta < math.inf:
            raise ValueError(f"beta is {self.beta}. Give a number, zero or more.")


def choose(
    models: Models,
    goal: Goal,
    trials: Trials,
    region: Region,
    method: Method,
    q: int = 1,
    pool: Tensor | None = None,
) -> Trials:
    """The record with `q` more trials, from a region or from the rows of `pool` that lie in it.

    Each is chosen with those before it as running. The same arguments give the same result.
    """
    if not isinstance(q, Integral) or q < 1:
        raise ValueError(f"q is {q!r:.40}. Give 1 or more, and a pool as candidates=.")
    check_limit(q, MAX_BATCH, "settings at once", "Ask for fewer.")
    check_limit(len(trials) + q, MAX_OBSERVATIONS, "trials", "Running trials count too.")
    doubts, steps = [], []
    for _ in range(q):
        visited, within = trials.visited, region
        if goal.max_step is not None and len(visited):
            within = within_step(region, visited[-1], goal.max_step)
        seed = int(np.random.SeedSequence([method.seed % 2**63, len(visited)]).generate_state(1)[0])
        with torch.inference_mode(False), torch.no_grad():
            rows = _open_rows(trials, within, pool, models.drift)
            rng = torch.Generator().manual_seed(seed)
            situation = Situation(models, goal, trials, region, within, rows, rng, method.fallback)
            x, origin = _next(situation, method)
            if method.digits is not None:
                x = rounded(x, within, method.digits, situation.too_risky, rng)
            if situation.too_risky(x):
                safe = float(situation.feasibility(x).safe)
                doubts.append(f"The safest has about a {1 - safe:.0%} chance of doing so.")
        if goal.max_step is not None and len(visited):
            steps += remarks_on_step(region, visited[-1], x[0], goal.max_step)
        trials = trials.started(x, origin)
    warn(
        f"No setting keeps the risk of breaking a constraint or failing under {goal.risk}:",
        doubts[:5],
    )
    warn(f"max_step={goal.max_step} cannot be kept as it stands:", list(dict.fromkeys(steps)))
    if pool is None:  # whoever lists the candidates has said that each of them can be run
        notes = remarks_on_blends(trials.X[-q:], region, models.placement)
        warn("The history is of blends:", notes)
    return trials


def _next(situation: Situation, method: Method) -> tuple[Tensor, str]:
    """The best setting and its origin. If that is a useless repeat, the best one further away."""
    models, goal, trials = situation.models, situation.goal, situation.trials
    baseline = not any(m.prior for m in models.used_by(goal.rows))
    early = baseline and trials.having(Status.COMPLETED).sum() < RANDOM_START
    if early and (goal.risk is None or not trials.finished):
        return _at_random(situation, method.seed), "random"
    x = _best(situation, method)
    if situation.pool is None and situation.repeats(x):
        x = _best(situation, method, assumptions.APART)
    return x, _origin(situation, baseline)


def _origin(situation: Situation, baseline: bool) -> str:
    """Names what mostly made the trial: the history, a plain kernel, or the wish to fill space."""
    models, goal = situation.models, situation.goal
    if not situation.objectives:
        return "spread"
    if not baseline and (not situation.fallback or models.trust(goal) >= 0.5):
        return "dkn"
    objectives = models.used_by(goal.objectives)
    fitted = all(m.varied and len(m.y) >= assumptions.FEWEST_TO_FIT for m in objectives)
    return "gp" if baseline or fitted else "spread"


def _best(situation: Situation, method: Method, apart: float = 0.0) -> Tensor:
    trials, region, pool = situation.trials, situation.reach, situation.pool
    seed, custom = situation.rng.initial_seed(), None
    if method.custom is not None:
        custom = method.custom(trials, seed)
    if isinstance(custom, OneShotAcquisitionFunction):
        return _one_shot(custom, situation)

    def named(X: Tensor) -> Tensor:
        with quiet(), seeded(seed):
            return custom(X.unsqueeze(1))  # type: ignore[misc]

    beta = method.beta if method.acquisition == "ucb" else None
    score = situation.score(situation.gain(beta) if custom is None else named, custom is None)
    if pool is not None:
        return pool[search.ranks(score, pool, len(trials)).argmax(), None]
    taken = torch.cat([trials.failed, trials.pending])

    def closed(X: Tensor) -> Tensor:
        if apart:
            return trials.space.distances(X, trials.visited).amin(-1) < apart
        return trials.space.among(X, taken if situation.noisy else trials.visited)

    smooth = situation.goal.risk is None and situation.models.failure is None and not apart
    return search.best_in_region(score, region, trials.visited, closed, situation.rng, smooth)


def _one_shot(acquisition: OneShotAcquisitionFunction, situation: Situation) -> Tensor:
    """Such a function optimises its own fantasies too, so only BoTorch's search can serve it."""
    if situation.goal.risk is not None:
        raise ValueError("A one-shot acquisition function cannot keep a risk. Drop one of the two.")
    region = situation.reach
    with quiet(), seeded(situation.rng.initial_seed()), torch.enable_grad():
        x, _ = optimize_acqf(acquisition, region.box, 1, search.RESTARTS, search.SAMPLES // 4)
    return found if len(found := region.nearest(x.detach())) else region.any_setting()


def _at_random(situation: Situation, seed: int) -> Tensor:
    if (pool := situation.pool) is not None:
        return pool[torch.randint(len(pool), (1,), generator=situation.rng)]
    return situation.reach.sample(len(situation.trials.visited) + 1, seed % 2**63)[-1:]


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
    for closed in (trials.visited, torch.cat([trials.failed, trials.pending]))[drift:]:
        if len(rows := pool[~trials.space.among(pool, closed)]):
            return rows
    raise ValueError(
        "No candidate is left: each has failed or is running. Ask for fewer, give more "
        "candidates, or tell or cancel the running ones."
    )
