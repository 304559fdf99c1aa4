"""Acquisition functions for what Ax's own do not cover: no data yet, and the prior's hypotheses."""

from typing import NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_dkn.decision.acquisition import uses_mixture
from botorch_dkn.decision.mixture import MixtureImprovement, opening_merit
from botorch_dkn.decision.spread import REFERENCES, Coverage
from botorch_dkn.history.trials import Trials
from botorch_dkn.model import DKNModel


class Problem(NamedTuple):
    """An optimisation over `m` outcomes. A model is None while nothing is known about its own.

    Attributes:
        models: One for each outcome.
        objectives: `k x m` weights, each row to be maximised.
        A: `c x m` weights of the constraints, which are `A @ outcomes <= b`.
        b: Their `c` limits.
    """

    models: list[Model | None]
    objectives: Tensor
    A: Tensor
    b: Tensor

    def log_feasibility(self, X: Tensor) -> Tensor:
        """The log probability that each of `... x 1 x d` settings meets every constraint."""
        total = X.new_zeros(X.shape[:-2])
        for weights, limit in zip(self.A, self.b, strict=True):
            terms = [(w, model) for w, model in zip(weights, self.models, strict=True) if w]
            posteriors = [(w, model.posterior(X)) for w, model in terms if model is not None]
            if len(posteriors) == len(terms):
                mean = sum(w * p.mean[..., 0, 0] for w, p in posteriors)
                variance = sum(w**2 * p.variance[..., 0, 0] for w, p in posteriors)
                total = total + torch.special.log_ndtr((limit - mean) / variance**0.5)
        return total


class Constrained(AcquisitionFunction):
    """A score on a log scale, plus the log probability of meeting the constraints."""

    def __init__(self, inner: AcquisitionFunction, problem: Problem) -> None:
        super().__init__(inner.model)
        self.inner, self.problem = inner, problem

    def forward(self, X: Tensor) -> Tensor:
        return self.inner(X) + self.problem.log_feasibility(X)


class Opening(AcquisitionFunction):
    """Before any outcome: the priors' merits, weighted anew each trial, and spread apart."""

    def __init__(self, problem: Problem, trials: Trials) -> None:
        spread = coverage(trials)
        super().__init__(spread.model)
        shares = torch.ones_like(problem.objectives[:, 0])
        if len(trials):
            shares = shares.exponential_()
        weights = (shares / shares.sum()) @ (
            problem.objectives / problem.objectives.abs().sum(-1, keepdim=True)
        )
        pairs = zip(weights, problem.models, strict=True)
        self.terms = [(w, m) for w, m in pairs if w and isinstance(m, DKNModel)]
        self.spread, self.spread_weight = spread, 1.0 if len(trials) else 1e-6

    def forward(self, X: Tensor) -> Tensor:
        flat = X.flatten(0, -2)
        merit = sum(opening_merit(m.covar_module.basis, float(w), flat) for w, m in self.terms)
        return (self.spread_weight * self.spread(flat.unsqueeze(1)) + merit).view(X.shape[:-2])


def coverage(trials: Trials) -> Coverage:
    """The space-filling score."""
    return Coverage(trials.space, trials.visited, trials.space.sample(REFERENCES, len(trials)))


def own_acquisition(
    problem: Problem, trials: Trials, has_data: bool, default: bool
) -> AcquisitionFunction | None:
    """This package's acquisition for the problem, or None where Ax's should be used.

    Args:
        problem: What is optimised.
        trials: The run so far.
        has_data: Whether any trial has measured every outcome that matters.
        default: Whether the user left the choice of acquisition to us.
    """
    used = problem.objectives.nonzero()
    model = problem.models[int(used[0, 1])]
    if len(used) == 1 and uses_mixture(model, len(trials)) and (default or not has_data):
        assert isinstance(model, DKNModel)
        with torch.no_grad():
            feasible = problem.log_feasibility(model.train_inputs[0].unsqueeze(1)).exp() > 0.5
        sign = float(problem.objectives.sum().sign())
        return Constrained(MixtureImprovement(model, sign, trials.pending, feasible), problem)
    return None if has_data else Constrained(Opening(problem, trials), problem)
