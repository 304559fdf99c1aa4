"""Builds the function that ranks settings, from a model and the trials so far."""

import torch
from botorch import acquisition as stock
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP

from botorch_dkn.decision.guard import Guarded
from botorch_dkn.decision.mixture import MOST_TRIALS, MixtureImprovement
from botorch_dkn.history.trials import Trials
from botorch_dkn.model import DKNModel

ACQUISITIONS = ("ei", "ucb")


def uses_mixture(model: object, trials: int) -> bool:
    """Whether `MixtureImprovement` suits this model after so many trials."""
    return isinstance(model, DKNModel) and model.has_hypotheses and trials <= MOST_TRIALS


def acquisition_for(
    model: SingleTaskGP, trials: Trials, kind: str, beta: float
) -> stock.AcquisitionFunction:
    """Expected improvement or an upper confidence bound, for one more trial."""
    if kind == "ei" and uses_mixture(model, len(trials)):
        return MixtureImprovement(model, trials.sign, trials.pending)
    # Scores are in units of the outcome's spread, so that BoTorch's tolerances suit them.
    weight = trials.sign / model.outcome_transform.stdvs.view(1)
    offset = -float(weight * model.outcome_transform.means)
    shared = {"model": model, "posterior_transform": ScalarizedPosteriorTransform(weight, offset)}
    Y = trials.measured[1]
    if len(trials.pending):
        shared["X_pending"] = trials.pending
    if kind == "ucb":
        bound = stock.qUpperConfidenceBound if len(trials.pending) else stock.UpperConfidenceBound
        return bound(beta=beta, **shared)
    if not len(Y):
        return (stock.qSimpleRegret if len(trials.pending) else stock.PosteriorMean)(**shared)
    best = torch.max(weight * Y + offset)
    if len(trials.pending):
        return stock.qLogExpectedImprovement(best_f=best, **shared)
    return stock.LogExpectedImprovement(best_f=best, **shared)


def guarded(inner: stock.AcquisitionFunction, trials: Trials) -> stock.AcquisitionFunction:
    """`inner`, kept away from failed and running trials if there are any."""
    if not len(trials.failed) + len(trials.pending):
        return inner
    return Guarded(inner, trials.space, trials.measured[0], trials.failed, trials.pending)
