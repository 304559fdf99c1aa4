"""The one interface that builds every acquisition function, and the two built-in ones."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import listing
from botorch_dkn.decision import gains
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.situation import Objective, Situation
from botorch_dkn.history.trials import Status

NAMES = ("ei", "ucb")


class Gain(NamedTuple):
    """An acquisition function for one choice.

    Attributes:
        values: Maps `n x d` settings to `n` numbers. Larger is better.
        weighable: Whether those are logarithms that still lack the chance of being feasible.
            If not, only settings that are likely to be feasible qualify.
        candidates: The only settings that it can judge, if it had to search by itself.
    """

    values: gains.LogGain
    weighable: bool = True
    candidates: Tensor | None = None


class Acquisition(Protocol):
    """Says what a trial promises. `scoring` applies feasibility and the risk to any of them."""

    def check(self, goal: Goal) -> None:
        """Refuses a goal that it cannot serve."""

    def build(self, situation: Situation) -> Gain:
        """The function for the next trial. It draws from `situation.rng` only."""


class _BuiltIn(ABC):
    """Fills the space while nothing is known or on a plateau, and grows a front of objectives."""

    def check(self, goal: Goal) -> None:
        """Any goal will do."""
        return

    def build(self, situation: Situation) -> Gain:
        """The function that suits the number of objectives that have anything to go by."""
        objectives, trials = situation.objectives, situation.trials
        if not objectives or _on_a_plateau(situation):
            return Gain(gains.coverage(trials.space, trials.visited, situation.references))
        if len(objectives) == 1:
            return Gain(self._for_one(objectives[0], situation))
        floors = torch.stack([_floor(objective, situation) for objective in objectives])
        signed = [(objective.forecaster, objective.sign) for objective in objectives]
        return Gain(gains.hypervolume(signed, situation.incumbents, situation.references, floors))

    @abstractmethod
    def _for_one(self, objective: Objective, situation: Situation) -> gains.LogGain:
        """The function for a single objective."""


class ExpectedImprovement(_BuiltIn):
    """The expected improvement on the best feasible trial."""

    def _for_one(self, objective: Objective, situation: Situation) -> gains.LogGain:
        forecaster, sign, _ = objective
        if not len(situation.incumbents):
            return gains.opening(forecaster, sign, situation.references, situation.novelty)
        if not forecaster.mixed:
            return gains.improvement(forecaster, sign, _best_measured(objective, situation))
        best = _signed_means(objective, situation.incumbents).amax(0)
        return gains.improvement(forecaster, sign, best, situation.noisy, assumptions.EXPLORATION)


@dataclass(frozen=True)
class ConfidenceBound(_BuiltIn):
    """The lead of a bound that lies `sqrt(beta)` standard deviations from the mean."""

    beta: float

    def _for_one(self, objective: Objective, situation: Situation) -> gains.LogGain:
        if len(situation.incumbents):
            level = _signed_means(objective, situation.incumbents).amax(0)
        else:
            level = _signed_means(objective, situation.references).amin(0)
        return gains.confidence_bound(objective.forecaster, objective.sign, level, self.beta)


def built_in(name: str, beta: float) -> Acquisition:
    """The acquisition that `DKNOptimizer` calls `name`."""
    if name not in NAMES:
        raise ValueError(f"acquisition is {name!r}. Choose from {listing(NAMES)}.")
    if not 0 <= beta < math.inf:
        raise ValueError(f"beta is {beta}. Give a number, zero or more.")
    return ConfidenceBound(beta) if name == "ucb" else ExpectedImprovement()


def _on_a_plateau(situation: Situation) -> bool:
    """Whether the latest trial is one of several settings that measured exactly the best value.

    A model forecasts such readings perfectly, so it grows sure of itself and keeps the search on
    the plateau. One trial in the emptiest place shows it what it has missed.
    """
    trials, found = situation.trials, situation.found
    ran = ~trials.having(Status.CANCELLED)
    if len(situation.goal.objectives) > 1 or not found.any() or not found[ran][-1]:
        return False
    merits = situation.goal.merits(trials.Y[found])[:, 0]
    best = merits == merits.max()
    return bool(best[-1]) and len(trials.X[found][best].unique(dim=0)) >= assumptions.PLATEAU


def _signed_means(objective: Objective, X: Tensor) -> Tensor:
    """The `n x H` means of the objective's components, signed so that larger is better."""
    means, _ = objective.forecaster(X)
    return objective.sign * means


def _best_measured(objective: Objective, situation: Situation) -> Tensor:
    """The best value that was measured, or that is forecast for an unfinished trial."""
    forecaster, sign, weights = objective
    used = weights != 0
    Y = situation.trials.Y[situation.found][:, used]
    measured = Y[:, 0] if used.sum() == 1 else Y @ weights[used]
    values = sign * forecaster.units.standardize(measured)
    unfinished = situation.incumbents[len(measured) :]
    if len(unfinished):
        values = torch.cat([values, _signed_means(objective, unfinished)[:, 0]])
    return values.max()


def _floor(objective: Objective, situation: Situation) -> Tensor:
    """The tightest bound on an objective's bad side, in its signed standardised units, or NaN."""
    forecaster, sign, weights = objective
    used, goal = weights != 0, situation.goal
    levels = [
        sign * forecaster.units.standardize(bound / row[used][0])
        for row, bound in zip(goal.A, goal.b, strict=True)
        if used.sum() == 1 and torch.equal(row.sign(), -weights.sign())
    ]
    return torch.stack(levels).max() if levels else weights.new_tensor(torch.nan)
