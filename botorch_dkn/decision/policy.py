"""Decides whether the prior, a plain GP or a space-filling rule makes the next trial.

The decision is a function of the trials alone, so a resumed run goes on as it would have.
"""

import math

import torch

from botorch_dkn import assumptions
from botorch_dkn.decision.acquisition import coverage, nearest_gaps
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.limits import broke
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.scoring import REFERENCES, Situation
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.outcome import OutcomeModel

GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill the unit interval evenly, so deal out turns
RANDOM_START = 3  # measured trials before the baseline fits its first GP


def trust(models: Models, goal: Goal) -> float:
    """The least trust in the objectives' priors, or if they have none, in the limits' priors."""
    return min((model.trust for model in _judged(models, goal)), default=0.0)


def _judged(models: Models, goal: Goal) -> list[OutcomeModel]:
    objectives, limits = (
        [model for model in models.used_by(weights) if model.prior is not None]
        for weights in (goal.objectives, goal.A)
    )
    return objectives or limits


def origin(situation: Situation, fallback: bool) -> str:
    """Whose turn it is: `"dkn"`, `"gp"`, `"spread"` or, for the baseline, `"random"`."""
    models, goal, trials = situation.models, situation.goal, situation.trials
    if not (judged := _judged(models, goal)):
        if trials.having(Status.COMPLETED).sum() >= RANDOM_START:
            return "gp"
        return "spread" if goal.risk is not None and len(trials.finished) else "random"
    if not fallback or not all(model.can_doubt for model in judged):
        return "dkn"
    unknown = [model for model in models.used_by(goal.objectives) if model.prior is None]
    if len(trials.visited) % 2 and any(len(model.y) < assumptions.SURVEY for model in unknown):
        return "spread"  # an objective without a prior needs its cold start too
    if (
        len(trials.finished) >= 2
        and not trials.having(Status.COMPLETED).any()
        and models.failure is None
    ):
        return "spread"  # the history did not foresee these failures, and nothing is known yet
    trusted = trust(models, goal)
    surprised = any(model.rescaled for model in judged) or _behind(judged[0], goal)
    reassured = len(trials.visited) >= assumptions.SURVEY and trusted > assumptions.SURE
    if surprised and not reassured and _unsurveyed(situation):
        return "spread"
    if trusted < assumptions.LEAD:
        own = len(trials.visited) * GOLDEN % 1 < trusted and len(trials.visited) > 2
    else:
        own = len(trials.visited) % assumptions.TURNS > 0 or not _stalled(goal, trials)
    return "dkn" if own else without_prior(situation)


def _behind(model: OutcomeModel, goal: Goal) -> bool:
    """Whether the outcomes stay clearly behind every source's best."""
    if len(goal.b) or (goal.objectives != 0).sum() > 1 or len(model.y) < assumptions.GRACE:
        return False  # under limits, the sources' best settings may be of no use
    return model.shortfall(float(goal.signs.sum())) > assumptions.BEHIND


def without_prior(situation: Situation) -> str:
    """A plain GP needs a few outcomes that differ, from all over the space."""
    models = situation.models.used_by(situation.goal.objectives)
    ready = all(model.varied and len(model.y) >= assumptions.SURVEY for model in models)
    return "gp" if ready and not _unsurveyed(situation) else "spread"


def _unsurveyed(situation: Situation) -> bool:
    """Whether one space-filling trial would still bring the average setting much nearer to one."""
    space, visited, references = (
        situation.trials.space,
        situation.trials.visited,
        situation.region.sample(REFERENCES, 0),
    )
    if len(visited) >= 2 * assumptions.SURVEY:
        return False
    gain = coverage(space, visited, references)(references).max().exp()
    return bool(gain > assumptions.UNSURVEYED * nearest_gaps(space, visited, references).mean())


def _stalled(goal: Goal, trials: Trials) -> bool:
    """Whether the latest trials have all brought no gain worth the name, on any objective."""
    merits = goal.merits(trials.Y).masked_fill(broke(goal, trials)[:, None], torch.nan)
    merits = merits[trials.finished]
    if len(merits) <= assumptions.PATIENCE:
        return False
    best = merits.nan_to_num(-torch.inf).cummax(0).values
    spread = best[-1] + (-merits).nan_to_num(-torch.inf).amax(0)
    return not (best[-1] - best[-1 - assumptions.PATIENCE] > assumptions.LEAST_GAIN * spread).any()
