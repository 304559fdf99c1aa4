"""A BoTorch acquisition function that a user named, behind the library's own interface."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    AnalyticAcquisitionFunction,
    OneShotAcquisitionFunction,
)
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.models import ModelListGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from botorch_dkn._util import quiet, seeded, warn
from botorch_dkn.assumptions import FEWEST_TO_FIT
from botorch_dkn.decision import search
from botorch_dkn.decision.acquisition import ExpectedImprovement, Gain
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.situation import Situation
from botorch_dkn.history.trials import Status


@dataclass(frozen=True)
class BoTorchAcquisition:
    """An acquisition class with its options. It takes over once a trial has every outcome."""

    kind: type[AcquisitionFunction]
    options: Mapping[str, Any]

    def build(self, situation: Situation) -> Gain:
        """The function on BoTorch models of the outcomes. It weighs the constraints by itself."""
        trials, seed = situation.trials, situation.rng.initial_seed()
        if len(situation.goal.b) and issubclass(self.kind, OneShotAcquisitionFunction):
            raise ValueError(
                f"{self.kind.__name__} is a one-shot acquisition function, and would ignore the "
                f"constraint {situation.goal.texts[0]!r}. Use another, such as the default."
            )
        complete = trials.having(Status.COMPLETED) & ~trials.Y.isnan().any(-1)
        if not complete.any():
            return ExpectedImprovement().build(situation)
        function = self._constructed(situation, trials.X[complete], trials.Y[complete])
        if isinstance(function, OneShotAcquisitionFunction):
            return _one_shot(function, situation)

        def values(X: Tensor) -> Tensor:
            with quiet(), seeded(seed):
                return function(X.unsqueeze(1))

        return Gain(values, weighable=False)

    def _constructed(self, situation: Situation, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        goal, space, pending = situation.goal, situation.trials.space, situation.trials.pending
        data = SupervisedDataset(X, Y, feature_names=space.names, outcome_names=[*goal.outcomes])
        given = _goal_arguments(goal, Y) | {
            "model": _model(situation, len(X)),
            "training_data": data,
            "X_baseline": X,
            "bounds": [tuple(pair) for pair in space.bounds.T.tolist()],
        }
        construct = get_acqf_input_constructor(self.kind)
        takes = inspect.signature(construct).parameters
        if len(goal.b) and "constraints" not in takes:
            note = f"{self.kind.__name__} takes none, so they bind only the answer and any risk."
            warn("The search ignores the outcome constraints:", [note])
        takes_pending = "X_pending" in takes
        if takes_pending:
            given["X_pending"] = pending if len(pending) else None
        with quiet(), seeded(situation.rng.initial_seed()), torch.enable_grad():
            function = self.kind(**construct(**given | dict(self.options)))
            analytic = isinstance(function, AnalyticAcquisitionFunction)
            if len(pending) and not takes_pending and not analytic:
                function.set_X_pending(pending)
        return function


def _model(situation: Situation, trials: int) -> Model:
    """A model of each outcome. Standard GPs take the place of priors that are distrusted."""
    models = situation.models
    distrusted = situation.fallback and models.trust(situation.goal) < 0.5
    standard = distrusted and trials >= FEWEST_TO_FIT
    parts = [each.gp if standard or each.prior is None else each.dkn for each in models.outcomes]
    return parts[0] if len(parts) == 1 else ModelListGP(*parts)


def _goal_arguments(goal: Goal, Y: Tensor) -> dict[str, Any]:
    """The objectives and the constraints, as BoTorch's input constructors take them."""
    given: dict[str, Any] = {}
    if len(goal.b):
        given["constraints"] = [partial(_excess, *row) for row in zip(goal.A, goal.b, strict=True)]
    if len(goal.objectives) > 1:
        merits = goal.merits(Y)
        given["objective"] = GenericMCMultiOutputObjective(lambda Y, X=None: Y @ goal.objectives.T)
        given["ref_point"] = infer_reference_point(merits[is_non_dominated(merits)])
    elif len(goal.b):
        given["objective"] = LinearMCObjective(goal.objectives[0])
    else:
        given["posterior_transform"] = ScalarizedPosteriorTransform(goal.objectives[0])
    return given


def _excess(weights: Tensor, bound: Tensor, Y: Tensor) -> Tensor:
    return Y @ weights - bound


def _one_shot(function: OneShotAcquisitionFunction, situation: Situation) -> Gain:
    """Such a function optimises its own fantasies too, so only BoTorch's search can serve it."""
    if situation.goal.risk is not None:
        raise ValueError("A one-shot acquisition function cannot keep a risk. Drop one of the two.")
    region = situation.allowed
    with quiet(), seeded(situation.rng.initial_seed()), torch.enable_grad():
        x, _ = optimize_acqf(function, region.box, 1, search.RESTARTS, search.SAMPLES // 4)
    valid = region.nearest(x.detach())
    candidates = valid if len(valid) else region.any_setting()
    return Gain(lambda X: X.new_zeros(len(X)), weighable=False, candidates=candidates)
