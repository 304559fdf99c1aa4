"""How much of an objective's variation each parameter accounts for."""

import torch
from torch import Tensor

from botorch_dkn.decision.answers import CHUNK, NoAnswer
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.model.forecasts import Forecaster, moments
from botorch_dkn.space.region import Region
from botorch_dkn.wording import no_success_yet

EVALUATIONS = 2**14  # in all, unless that leaves fewer than 256 for each parameter


@torch.no_grad()
def importance(models: Models, goal: Goal, region: Region) -> Tensor:
    """Each parameter's share, averaged over the objectives."""
    found = [models.forecaster(weights) for weights in goal.objectives]
    evaluations = EVALUATIONS // (1 if models.scenarios is None else len(models.scenarios.rows))
    if not (shares := [total_effects(pair[0], region, evaluations) for pair in found if pair]):
        raise NoAnswer(no_success_yet())
    return torch.stack(shares).mean(0)


@torch.no_grad()
def total_effects(forecaster: Forecaster, region: Region, evaluations: int = EVALUATIONS) -> Tensor:
    """The total Sobol indices of the forecast, by Jansen's estimator, scaled to add up to 1.

        effect_i = mean (f(A with column i from B) - f(A))^2

    `A` and `B` are two samples of settings. The effects are all 0 for a forecast that is flat.
    """

    def forecast(X: Tensor) -> Tensor:
        parts = region.complete(X).split(CHUNK)
        return forecaster.units.restore(torch.cat([moments(forecaster, part)[0] for part in parts]))

    A = region.sample(max(evaluations // (int(region.free.sum()) + 1), 256), 0)
    B = A[torch.randperm(len(A), generator=torch.Generator().manual_seed(0))]
    base, columns = forecast(A), torch.eye(A.shape[1], dtype=torch.bool)
    effects = base.new_zeros(len(columns))
    for i in region.free.nonzero()[:, 0]:
        effects[i] = (forecast(B.where(columns[i], A)) - base).square().mean()
    flat = effects.sum() <= 1e-24 * base.square().mean()
    return 0 * effects if flat else effects / effects.sum()
