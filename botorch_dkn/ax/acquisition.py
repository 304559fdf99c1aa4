"""Builds the BoTorch acquisition function that a user named with `botorch_acqf_class`."""

import inspect
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.models import ModelListGP
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated

from botorch_dkn._util import quiet, seeded
from botorch_dkn.assumptions import FEWEST_TO_FIT
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import Status, Trials


def named_acquisition(
    kind: type[AcquisitionFunction],
    options: dict[str, Any],
    models: Models,
    goal: Goal,
    fallback: bool,
    trials: Trials,
    seed: int,
) -> AcquisitionFunction | None:
    """That function, or None until a trial is complete. Standard GPs replace distrusted priors."""
    complete = trials.having(Status.COMPLETED) & ~trials.Y.isnan().any(-1)
    if not complete.any():
        return None
    cold = fallback and models.trust(goal) < 0.5 and int(complete.sum()) >= FEWEST_TO_FIT
    parts = [each.gp if cold or each.prior is None else each.dkn for each in models.outcomes]
    X, Y = trials.X[complete], trials.Y[complete]
    names = {"feature_names": trials.space.names, "outcome_names": list(goal.outcomes)}
    given: dict[str, Any] = {
        "model": parts[0] if len(parts) == 1 else ModelListGP(*parts),
        "training_data": SupervisedDataset(X, Y, **names),
        "X_baseline": X,
        "X_pending": trials.pending if len(trials.pending) else None,
        "bounds": [tuple(pair) for pair in trials.space.bounds.T.tolist()],
    }
    if len(goal.b):
        given["constraints"] = [
            partial(_excess, *limit) for limit in zip(goal.A, goal.b, strict=True)
        ]
    if len(goal.objectives) > 1:
        merits = goal.merits(Y)
        given["objective"] = GenericMCMultiOutputObjective(lambda Y, X=None: Y @ goal.objectives.T)
        given["ref_point"] = infer_reference_point(merits[is_non_dominated(merits)])
    elif len(goal.b):
        given["objective"] = LinearMCObjective(goal.objectives[0])
    else:
        given["posterior_transform"] = ScalarizedPosteriorTransform(goal.objectives[0])
    construct = get_acqf_input_constructor(kind)
    accepted = inspect.signature(construct).parameters
    running = None if "X_pending" in accepted else given.pop("X_pending")
    with quiet(), seeded(seed), torch.enable_grad():
        function = kind(**construct(**given | options))
        if running is not None and not isinstance(function, AnalyticAcquisitionFunction):
            function.set_X_pending(running)
    return function


def _excess(weights: torch.Tensor, bound: torch.Tensor, Y: torch.Tensor) -> torch.Tensor:
    return Y @ weights - bound
