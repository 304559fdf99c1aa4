"""A BoTorch acquisition function that a user named, behind the library's own interface."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    AnalyticAcquisitionFunction,
    MCAcquisitionFunction,
    OneShotAcquisitionFunction,
)
from botorch.acquisition.multi_objective.base import MultiObjectiveMCAcquisitionFunction
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from botorch_dkn._util import count, plain, quiet, seeded
from botorch_dkn.assumptions import FEWEST_TO_FIT
from botorch_dkn.decision import search
from botorch_dkn.decision.acquisition import ExpectedImprovement, Gain
from botorch_dkn.decision.botorch_classes import AcquisitionClass, arguments_of, constructed
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.situation import Situation
from botorch_dkn.history.trials import Status
from botorch_dkn.model.outcome import believing


@dataclass(frozen=True)
class BoTorchAcquisition:
    """An acquisition class with its options. It takes over once a trial has its outcomes."""

    kind: AcquisitionClass
    options: Mapping[str, Any]

    def check(self, goal: Goal) -> None:
        """Refuses a goal that the class cannot serve."""
        name, several = self.kind.__name__, len(goal.objectives) > 1
        if issubclass(self.kind, OneShotAcquisitionFunction):
            if len(goal.b):
                raise ValueError(
                    f"{name} is a one-shot acquisition function, and would ignore the constraint "
                    f"{goal.texts[0]!r}. Use another, such as the default."
                )
            if goal.risk is not None:
                raise ValueError(f"{name} cannot keep a risk. Drop one of the two.")
        for_a_front = {"ref_point", "scalarization_weights"} & set(arguments_of(self.kind))
        if several != bool(for_a_front):
            suitable = "qLogNoisyExpected" + "Hypervolume" * several + "Improvement"
            raise ValueError(
                f"{name} is not for {count(len(goal.objectives), 'objective')}. Use one that is, "
                f"such as {suitable}."
            )
        self._direction(self._narrowed(goal)[1])

    def build(self, situation: Situation) -> Gain:
        """The function on BoTorch models of the outcomes."""
        trials, seed = situation.trials, situation.rng.initial_seed()
        used, goal = self._narrowed(situation.goal)
        rows = trials.having(Status.COMPLETED) & ~trials.Y[:, used].isnan().any(-1)
        if len(situation.goal.b) and not len(goal.b):  # it would improve on an infeasible trial
            rows &= situation.found
        if not rows.any():
            return ExpectedImprovement().build(situation)
        models = _models(situation, used, int(rows.sum()))
        with quiet(), seeded(seed), torch.enable_grad():
            function = self._function(
                models, goal, situation, trials.X[rows], trials.Y[rows][:, used]
            )
        if isinstance(function, OneShotAcquisitionFunction):
            return _one_shot(function, situation)

        def values(X: Tensor) -> Tensor:
            with quiet(), seeded(seed):
                return function(X.unsqueeze(1)).reshape(len(X))

        return Gain(values, weighable=False)

    def _narrowed(self, goal: Goal) -> tuple[Tensor, Goal]:
        """The part of a goal that the class can weigh, and a mark on the outcomes in that part."""
        takes = arguments_of(self.kind)
        weighs = issubclass(self.kind, MCAcquisitionFunction | MultiObjectiveMCAcquisitionFunction)
        kept = slice(None if weighs and "constraints" in takes else 0)
        used = torch.cat([goal.objectives, goal.A[kept]]).any(0)
        names = list(compress(goal.outcomes, used))
        return used, Goal(names, goal.objectives[:, used], goal.A[kept][:, used], goal.b[kept])

    def _direction(self, goal: Goal) -> dict[str, Any]:
        """The objectives, in whichever way the class can be told of them."""
        takes, weights = arguments_of(self.kind), goal.objectives
        if torch.equal(weights, torch.eye(weights.shape[1], dtype=weights.dtype)):
            return {}
        ways: dict[str, Any] = {
            "objective": GenericMCMultiOutputObjective(partial(_merits, weights))
        }
        if len(weights) == 1:
            ways = {"objective": LinearMCObjective(weights[0])}
            ways |= {"maximize": bool(weights > 0)} if weights.numel() == 1 else {}
            transform = {"posterior_transform": ScalarizedPosteriorTransform(weights[0])}
            # These two kinds derive `best_f` and their inner value from the transformed posterior.
            first = issubclass(self.kind, AnalyticAcquisitionFunction | OneShotAcquisitionFunction)
            ways = transform | ways if first else ways | transform
        for name in ways:
            if name in takes:
                return {name: ways[name]}
        raise ValueError(
            f"{self.kind.__name__} cannot be told to {' and '.join(goal.described())}: it takes "
            "neither posterior_transform nor objective. Use a class that does."
        )

    def _function(
        self, models: list[SingleTaskGP], goal: Goal, situation: Situation, X: Tensor, Y: Tensor
    ) -> AcquisitionFunction:
        pending, space = situation.trials.pending, situation.trials.space
        analytic = issubclass(self.kind, AnalyticAcquisitionFunction)
        if len(pending) and analytic:  # it has no X_pending, so those come out as forecast
            models = [believing(model, pending) for model in models]
            expected = torch.cat([model.posterior(pending).mean.detach() for model in models], 1)
            X, Y = torch.cat([X, pending]), torch.cat([Y, expected])
        data = SupervisedDataset(X, Y, feature_names=space.names, outcome_names=[*goal.outcomes])
        given = self._direction(goal) | _levels(goal, Y)
        given |= {
            "model": models[0] if len(models) == 1 else ModelListGP(*models),
            "training_data": data,
            "X_baseline": X,
            "candidate_set": torch.cat([X, situation.references]),
            "bounds": [tuple(pair) for pair in space.bounds.T.tolist()],
        }
        if len(goal.b):
            given["constraints"] = [
                partial(_excess, a, b) for a, b in zip(goal.A, goal.b, strict=True)
            ]
        function = constructed(self.kind, given, copied(self.options))
        if len(pending) and not analytic:
            function.set_X_pending(pending)
        return function


def copied(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options that are safe to change. A sampler, for one, keeps the draws of its last use."""

    def own(value: Any) -> Any:
        if isinstance(value, np.generic):
            return plain(value)
        return value.detach().clone() if isinstance(value, Tensor) else copy.deepcopy(value)

    return {name: own(value) for name, value in options.items()}


def _models(situation: Situation, used: Tensor, trials: int) -> list[SingleTaskGP]:
    """A model of each outcome in use. Standard GPs take the place of priors that are distrusted."""
    models = situation.models
    distrusted = situation.fallback and models.trust(situation.goal) < 0.5
    standard = distrusted and trials >= FEWEST_TO_FIT
    return [m.gp if standard or m.prior is None else m.dkn for m in models.used_by(used)]


def _levels(goal: Goal, Y: Tensor) -> dict[str, Tensor]:
    """What an improvement is measured from."""
    merits = goal.merits(Y)
    if len(goal.objectives) > 1:
        return {"ref_point": infer_reference_point(merits[is_non_dominated(merits)])}
    feasible = (goal.excess(Y) <= 0).all(-1)
    return {"best_f": merits[feasible].max() if feasible.any() else merits.min()}


def _merits(weights: Tensor, Y: Tensor, X: Tensor | None = None) -> Tensor:
    return Y @ weights.T


def _excess(weights: Tensor, bound: Tensor, Y: Tensor) -> Tensor:
    return Y @ weights - bound


def _one_shot(function: OneShotAcquisitionFunction, situation: Situation) -> Gain:
    """Such a function optimises its own fantasies too, so only BoTorch's search can serve it."""
    region = situation.allowed
    with quiet(), seeded(situation.rng.initial_seed()), torch.enable_grad():
        x, _ = optimize_acqf(function, region.box, 1, search.RESTARTS, search.SAMPLES // 4)
    valid = region.nearest(x.detach())
    candidates = valid if len(valid) else region.any_setting()
    if (pool := situation.pool) is not None:
        candidates = pool[region.space.distances(candidates, pool).argmin(-1)]
    return Gain(lambda X: X.new_zeros(len(X)), weighable=False, candidates=candidates)
