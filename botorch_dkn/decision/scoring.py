"""Applies feasibility, the risk and the distance from other trials, to any acquisition function.

    worth(x) = asinh(log gain(x) + log P(x is feasible)) - crowding(x)

A setting qualifies if its chance of being feasible keeps the risk. Without a risk, it qualifies if
it is nearly as likely to run as the safest setting is. A gain that cannot be weighed by the chance
of being feasible must also be more likely than not to be so, or nearly as likely as any setting.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.decision.acquisition import Gain
from botorch_dkn.decision.feasibility import Chances, allowed_risk
from botorch_dkn.decision.search import Score
from botorch_dkn.decision.situation import REFERENCES, Situation
from botorch_dkn.space import Space

ENOUGH = 16  # settings that qualify: more than any search keeps
TOO_NEAR = 1e3  # more than any difference in worth, and less than the cost of not qualifying


def score_of(gain: Gain, situation: Situation, apart: float = 0.0, weighed: bool = True) -> Score:
    """Each setting's worth, and by how much it fails to qualify.

    A setting that is less than `apart` from a trial loses worth in proportion. So if the step or
    the risk allow none at that distance, the furthest one that they do allow is the best.
    Unless it is `weighed`, the gain is not multiplied by the chance of being feasible.
    """
    feasibility, taken = situation.feasibility, situation.taken
    crowding = _crowding(situation.trials.space, taken)
    shortfall = _gate(situation, feasible=not gain.weighable and bool(feasibility.bounds))

    def score(X: Tensor) -> tuple[Tensor, Tensor]:
        if not feasibility:
            return worth_of(X, X.new_zeros(len(X))), X.new_zeros(len(X))
        miss = shortfall(chances := situation.of_the_trial(X))
        # Among many settings that qualify, the worth of the others is of no interest.
        rows = (miss == 0) | bool((miss == 0).sum() < ENOUGH or X.requires_grad)
        weights = torch.zeros_like(miss[rows])
        if gain.weighable and weighed:
            same = situation.of_the_trial is feasibility
            weights = chances.log_likely[rows] if same else feasibility(X[rows]).log_likely
        return torch.zeros_like(miss).masked_scatter(rows, worth_of(X[rows], weights)), miss

    def worth_of(X: Tensor, log_weights: Tensor) -> Tensor:
        worth = gain.values(X) + log_weights
        worth = worth.asinh()  # a log improvement can fall by thousands, and drown any penalty
        if len(taken):
            worth = worth - crowding(X)
        if apart:
            gaps = situation.trials.space.distances(X, situation.trials.visited).amin(-1)
            worth = worth - TOO_NEAR * (1 - gaps / apart).clamp_min(0)
        return worth

    return score


def too_risky(situation: Situation, X: Tensor) -> Tensor:
    """Marks the settings that do not keep the goal's risk."""
    if situation.goal.risk is None:
        return torch.zeros(len(X), dtype=torch.bool)
    return situation.of_the_trial(X).safe < 1 - situation.goal.risk


def _gate(situation: Situation, feasible: bool) -> Callable[[Chances], Tensor]:
    """Maps chances to how far they fall short of what a trial must have: 0 if they do not."""
    goal, trials, failure = situation.goal, situation.trials, situation.models.failure
    if goal.risk is not None:
        allowed = allowed_risk(goal, situation.models)
        return lambda chances: ((1 - chances.safe).clamp_min(1e-300) / allowed).log().clamp_min(0)
    if failure is None and not feasible:
        return lambda chances: torch.zeros_like(chances.runs)
    settings = torch.cat([situation.references, trials.visited[-REFERENCES:]])
    least_running = 0.0
    if failure is not None:
        least_running = assumptions.LIKELY_TO_RUN * float(failure(settings).max().exp())
    least_feasible = -math.inf
    if feasible:
        most = float(situation.feasibility(settings).log_likely.max())
        least_feasible = min(math.log(0.5), math.log(assumptions.LIKELY_TO_RUN) + most)

    def shortfall(chances: Chances) -> Tensor:
        of_running = (least_running - chances.runs).clamp_min(0)
        return of_running + (least_feasible - chances.log_likely).clamp_min(0).log1p()

    return shortfall


def _crowding(space: Space, taken: Tensor) -> Callable[[Tensor], Tensor]:
    """A penalty that is infinite at a failed or running setting `t`, and soon fades.

    crowding(x) = log(1 + sum_t (radius / |x - t|)^4)
    """
    others = space.encode(taken)
    squared_radius = assumptions.PENDING_RADIUS**2 * len(space)

    def penalty(X: Tensor) -> Tensor:
        squared = torch.cdist(space.encode(X), others).square() + 1e-30
        return (squared_radius / squared).square().sum(-1).log1p()

    return penalty
