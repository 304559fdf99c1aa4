"""Fits the regression of curves on context, and lets held-out tasks say how far to trust it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.prior.context import ContextRegression, shape_scores
from botorch_dkn.prior.fitting import most_probable
from botorch_dkn.prior.kernel import cholesky, whiten
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.prior.variables import Variables

COMPONENTS, FITTED_TASKS, MOST_TASKS, ITERATIONS = 16, 128, 512, 40  # all bound the time


def regress(
    prior: OutcomePrior, variables: Variables, inputs: Tensor, U: Tensor, F: Tensor, scales: Tensor
) -> ContextRegression:
    """The regression of `T` tasks' curves on their context.

    Args:
        prior: Its sources' shapes give the components.
        variables: How the context is encoded.
        inputs: The `T x D` encoded contexts.
        U: `n` encoded settings.
        F: The tasks' `T x n` standardised curves there.
        scales: Their `T` scales.
    """
    sources, curves = prior.sources, prior(U)[0]
    deviations = sources.shares.sqrt()[:, None] * (sources.shapes - sources.average)
    values = deviations @ curves.T
    left, sizes, _ = torch.linalg.svd(values - values.mean(1, keepdim=True), full_matrices=False)
    components = (left.T @ deviations)[: min(COMPONENTS, int((sizes > 1e-4 * sizes[0]).sum()))]
    fitted = shape_scores(curves, components, F / scales[:, None] - curves @ sources.average)
    scores = torch.cat([fitted[:, :1] * scales[:, None], scales.log()[:, None], fitted[:, 1:]], 1)
    center, spread = scores.mean(0), scores.std(0, correction=0).clamp_min(1e-9)

    start = {
        "log_inverse_lengths": F.new_full((2, len(variables)), -0.5 * math.log(4 * len(variables))),
        "log_variances": F.new_tensor([[0.0], [-1.0], [-2.0]]).repeat(1, len(center)),
    }
    data = inputs, (scores - center) / spread, center, spread, components.contiguous()
    (lengths, variances), unset = start.values(), (F.new_zeros(()), F.new_zeros(len(variables)))
    model = ContextRegression(variables, *data, lengths, variances, *unset)
    some = replace(model, inputs=inputs[:FITTED_TASKS], scores=model.scores[:FITTED_TASKS])

    def loss(values: dict[str, Tensor]) -> Tensor:
        L = cholesky(_with_kernel(some, **values).gram())
        misfit = whiten(L, some.scores.T.unsqueeze(-1)).square().sum()
        return 0.5 * misfit + L.diagonal(dim1=-2, dim2=-1).log().sum()

    spreads = {"log_inverse_lengths": 1.5, "log_variances": 2.0}
    model = _with_kernel(model, **most_probable(loss, start, spreads, ITERATIONS))
    importance = torch.cat([F.new_zeros(2), (curves @ components.T).var(0) * spread[2:] ** 2])
    importance[0] = 0.05 * spread[0].clamp_max(1) ** 2  # a level does little for a search
    return replace(model, weight=_weight(model), relevance=_relevance(model, importance))


def _with_kernel(
    model: ContextRegression, log_inverse_lengths: Tensor, log_variances: Tensor
) -> ContextRegression:
    return replace(model, log_inverse_lengths=log_inverse_lengths, log_variances=log_variances)


def _held_out(model: ContextRegression) -> tuple[Tensor, Tensor]:
    """The `T x C` errors and variances of each task's scores, predicted from all other tasks."""
    variances = 1 / model.precision.diagonal(dim1=1, dim2=2)
    errors = variances * (model.precision @ model.scores.T.unsqueeze(-1)).squeeze(-1)
    return errors.T, variances.T


def _weight(model: ContextRegression) -> Tensor:
    """The likeliest share of tasks that the regression predicts better than no context does."""
    errors, variances = _held_out(model)
    odds = 0.5 * (model.scores**2 - errors**2 / variances - variances.log()).sum(-1)
    weight = odds.new_tensor(0.5)
    for _ in range(100):  # expectation-maximisation
        weight = (odds + weight.logit()).sigmoid().mean().clamp(1e-3, assumptions.MOST_CONTEXT)
    return weight


def _relevance(model: ContextRegression, importance: Tensor) -> Tensor:
    model = replace(model, inputs=model.inputs[:FITTED_TASKS], scores=model.scores[:FITTED_TASKS])

    def error(hidden: int) -> Tensor:
        inputs = model.inputs * (model.variables.owners != hidden)
        return _held_out(replace(model, inputs=inputs))[0].square().mean(0) @ importance

    without = torch.stack([error(i) for i in range(len(model.variables))])
    return (1 - error(-1) / without).nan_to_num(0, 0, 0)
