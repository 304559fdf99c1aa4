"""What a setting promises. Each function maps `n x d` settings to `n` logarithms of a gain."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.acquisition.multi_objective.analytic import ExpectedHypervolumeImprovement
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.model.forecasts import Forecaster, log_improvement, moments
from botorch_dkn.space import Space

LogGain = Callable[[Tensor], Tensor]


def improvement(
    forecaster: Forecaster, sign: float, best: Tensor, noisy: bool = False, exploration: float = 1.0
) -> LogGain:
    """The expected improvement on each component's `best`, over its scale, averaged.

        gain(x) = sum_h w_h / s_h * r_h * E[max((mean_h - best_h) / r_h + e, 0)]

    Here `e` is standard normal, and the spread `r_h` is `exploration` times the deviation. If the
    outcome is `noisy`, each term has the further factor of Huang, Allen, Notz and Zeng (2006),
    `1 - sqrt(noise / (noise + variance))`. It is small where noise would drown what a trial shows.
    """
    log_factors = forecaster.log_weights - forecaster.scales.log()

    def gain(X: Tensor) -> Tensor:
        mean, deviation = forecaster(X)
        spread = exploration * deviation
        log_gains = log_improvement((sign * mean - best) / spread) + spread.log()
        if noisy:
            log_noise_share = -0.5 * (deviation**2 / forecaster.noise).log1p()
            log_gains = log_gains + (-log_noise_share.expm1()).log()
        return (log_gains + log_factors).logsumexp(-1)

    return gain


@torch.no_grad()
def opening(forecaster: Forecaster, sign: float, references: Tensor, novelty: LogGain) -> LogGain:
    """With nothing to improve on: one less the expected regret, each component on its scale.

    gain(x) = sum_h w_h (mean_h(x) - worst_h) / s_h - cost * novelty(x)
    """
    worst = (sign * forecaster(references)[0]).amin(0)
    weights = forecaster.log_weights.exp() / forecaster.scales

    def gain(X: Tensor) -> Tensor:
        merit = (sign * forecaster(X)[0] - worst) @ weights - assumptions.NOVELTY_COST * novelty(X)
        return _log_positive(merit)

    return gain


def confidence_bound(forecaster: Forecaster, sign: float, best: Tensor, beta: float) -> LogGain:
    """How far the optimistic end of an interval lies beyond `best`."""

    def gain(X: Tensor) -> Tensor:
        mean, deviation = moments(forecaster, X)
        return _log_positive(sign * mean + math.sqrt(beta) * deviation - best.mean())

    return gain


def _log_positive(lead: Tensor) -> Tensor:
    """The logarithm of a lead, which keeps falling where there is none."""
    return log_improvement(lead / 0.01) + math.log(0.01)


class _Marginals(NamedTuple):
    mean: Tensor
    variance: Tensor


class _Objectives(Model):
    """Forecasters as the model that BoTorch's analytic hypervolume reads, each to be maximised."""

    def __init__(self, objectives: list[tuple[Forecaster, float]]) -> None:
        super().__init__()
        self.objectives = objectives

    @property
    def num_outputs(self) -> int:
        return len(self.objectives)

    def posterior(self, X: Tensor, **_: Any) -> _Marginals:  # type: ignore[override]  # only these two moments are read
        found = [(sign, *moments(each, X.flatten(0, -2))) for each, sign in self.objectives]
        means = torch.stack([sign * mean for sign, mean, _ in found], dim=-1)
        variances = torch.stack([deviation.square() for *_, deviation in found], dim=-1)
        return _Marginals(*(part.view(*X.shape[:-1], -1) for part in (means, variances)))


@torch.no_grad()
def hypervolume(
    objectives: list[tuple[Forecaster, float]],
    incumbents: Tensor,
    references: Tensor,
    floors: Tensor,
) -> LogGain:
    """The expected gain in the volume that the trials dominate, in standardised units.

    Args:
        objectives: Each one's forecaster and direction.
        incumbents: The settings that count as found.
        references: Settings all over the region. Their forecast front places the reference point.
        floors: The least value of each objective that is of any use, or NaN.
    """
    model = _Objectives(objectives)
    forecasts = model.posterior(torch.cat([incumbents, references])).mean
    worst, best = forecasts[is_non_dominated(forecasts)].aminmax(dim=0)
    point = floors.where(~floors.isnan(), worst - 0.1 * (best - worst).clamp_min(1.0))
    cells = FastNondominatedPartitioning(point, forecasts[: len(incumbents)])
    expected = ExpectedHypervolumeImprovement(model, point.tolist(), cells)  # type: ignore[arg-type]  # BoTorch itself passes these cells
    return lambda X: expected(X.unsqueeze(1)).clamp_min(1e-300).log()


def _nearest_gaps(space: Space, visited: Tensor, references: Tensor) -> Tensor:
    """The squared distance from each reference to its nearest trial."""
    points = space.encode(references)
    gaps = torch.full_like(points[:, 0], space.width + 1.0)
    for some in space.encode(visited).split(1024) if len(visited) else ():
        gaps = gaps.minimum(torch.cdist(points, some).square().amin(-1))
    return gaps


def coverage(space: Space, visited: Tensor, references: Tensor) -> LogGain:
    """How much nearer a new trial brings the average setting to its nearest trial.

    Unlike the distance from the other trials, this starts in the centre and shuns corners.
    """
    points = space.encode(references)
    gaps = _nearest_gaps(space, visited, references)

    def gain(X: Tensor) -> Tensor:
        nearer = (gaps - torch.cdist(space.encode(X), points).square()).clamp_min(0)
        return (nearer.mean(-1) + 1e-300).log()

    return gain
