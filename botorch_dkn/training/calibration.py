"""Fits a prior's few constants on episodes: hide a task, and reveal some of its rows.

Each member of the ensemble was trained without some tasks. With the curves of its own training
tasks it is a whole prior, at no further training, and those tasks can stand in for new systems.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import norm, rankdata
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import Z90
from botorch_dkn.history.logs import OutcomeLog
from botorch_dkn.model.forecasts import MixtureForecaster, chance_below, summed_up
from botorch_dkn.model.mixture import weigh
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.prior.outcome import CALIBRATED_AT, Calibration, OutcomePrior
from botorch_dkn.prior.warp import Units
from botorch_dkn.space import Space
from botorch_dkn.space.matching import SpaceMap
from botorch_dkn.training.batches import Dataset
from botorch_dkn.training.summarize import summarize

HELD_OUT_ROWS, MOST_HELD_OUT, MOST_KEPT, PROBES, ROWS = 1200, 64, 256, 384, 96  # bound the time
FEWEST_ROWS = 4
CAUTIONS = tuple(2 ** (step / 8) for step in range(-18, 17))


class Episode(NamedTuple):
    """The hidden rows of one task, and each component's forecasts for them: `rows x H`."""

    shown: int
    y: Tensor
    merit: Tensor
    weights: Tensor
    mean: Tensor
    deviation: Tensor  # with the noise


@torch.no_grad()
def calibrate(
    prior: OutcomePrior, space: Space, data: Dataset, trained: Tensor, scored: Tensor, side: float
) -> Calibration:
    """The constants that would have served the held-out tasks best, each shrunk to its default.

    `trained` and `scored` are the `E x tasks` that each member was trained on and stopped on.
    `side` is 1 if a larger outcome is better, and -1 if a smaller one is.
    """
    if not (tasks := list(_held_out(prior, space, data, trained, scored, side))):
        return Calibration()
    episodes = [_episode(*task, n) for task in tasks for n in CALIBRATED_AT if len(task[1]) > n + 2]
    power, widths = len(tasks) / (len(tasks) + assumptions.SHRINKAGE), [1.0]
    for n in CALIBRATED_AT:  # logs too short for one number take the factor of the last
        found = [episode for episode in episodes if episode.shown == n]
        widths.append(_width(found) ** power if found else widths[-1])
    return Calibration(
        _usefulness(episodes),
        tuple(widths[1:]),
        tuple(_caution(episodes, side) ** power for side in (1, -1)),
        tuple(_slack([log for _, log in tasks], side) for side in (1, -1)),
    )


def _held_out(
    prior: OutcomePrior, space: Space, data: Dataset, trained: Tensor, scored: Tensor, side: float
) -> Iterator[tuple[TargetPrior, OutcomeLog]]:
    if not prior.recipe.holdout or len(data) < 2:
        return
    rows = int(data.sizes[scored].median().clamp_max(50))
    each, taken = -(-min(HELD_OUT_ROWS // rows, MOST_HELD_OUT) // len(scored)), set[int]()
    for member, (kept, held) in enumerate(zip(trained, scored.tolist(), strict=True)):
        if held := [i for i in held if i not in taken and data.sizes[i] >= FEWEST_ROWS][:each]:
            network = prior.network.member(member)
            summary, center, scale, _ = summarize(network, data, kept[:MOST_KEPT], PROBES)
            own = replace(
                prior, units=Units(center=center, scale=scale), network=network, summary=summary
            )
            target = TargetPrior(own, SpaceMap(space, space), {}, side)
            yield from ((target, data.logs[i]) for i in held)
            taken.update(held)


def _episode(prior: TargetPrior, log: OutcomeLog, n: int) -> Episode:
    seen, hidden = (log.X[:n], log.y[:n], log.Yvar[:n]), slice(n, ROWS)
    forecaster = MixtureForecaster(weigh(prior, *seen), *seen, log.X[:0])
    (mean, deviation), units = forecaster(log.X[hidden]), forecaster.units
    known = log.Yvar[hidden, None] / units.scale**2
    deviation = (deviation.square() + known.where(~known.isnan(), forecaster.noise)).sqrt()
    y, weights = units.standardize(log.y[hidden]), forecaster.log_weights.exp()
    return Episode(n, y, log.merit[hidden], weights, mean, deviation)


def _width(episodes: list[Episode]) -> float:
    """The factor at which 90% intervals hold 90% of the hidden outcomes."""
    pairs = ((e.y, *summed_up(e.mean, e.deviation, e.weights)) for e in episodes)
    errors = torch.cat([(y - mean).abs() / deviation for y, mean, deviation in pairs])
    return float((errors.quantile(0.9) / Z90).clamp(CAUTIONS[0], CAUTIONS[-1]))


def _usefulness(episodes: list[Episode]) -> float:
    """The probability that the sources rank each other's settings better than chance does."""
    found: dict[int, list[tuple[float, float]]] = {}
    for e in episodes:
        forecast, truth = (e.mean @ e.weights).numpy(), e.y.numpy()
        if e.shown in (0, 3) and np.ptp(forecast) > 0 and np.ptp(truth) > 0:
            agreement = np.corrcoef(rankdata(forecast), rankdata(truth))[0, 1]
            found.setdefault(e.shown, []).append((agreement, 1 / (len(truth) - 1)))
    odds, (usual, spread) = [], assumptions.AGREEMENT
    for pairs in found.values():
        agreement, variance = np.mean(pairs, axis=0)
        error = math.sqrt(variance / len(pairs) + 1e-3)  # long logs still scatter a little
        useful = norm.logpdf(agreement, usual, math.hypot(spread, error))
        odds.append(useful - norm.logpdf(agreement, 0, error))
    return max(float(torch.tensor(max(odds, default=30.0) + 1.0).sigmoid()), 0.01)


def _caution(episodes: list[Episode], side: int) -> float:
    """The least widening at which the risk is kept, at the rows that a search would pick.

    Whatever the bound, a search wants the best row whose forecast still passes, so it picks among
    those that no row beats on both counts. Each is judged as if it had just passed.
    """
    factors, beyond = torch.tensor(CAUTIONS, dtype=torch.float64), []
    for e in episodes:
        bound = (side * e.mean + Z90 * e.deviation) @ e.weights
        order = e.merit.argsort(descending=True)
        rows = order[bound[order] <= bound[order].cummin(0).values]
        z = side * (e.y[rows, None] - e.mean[rows]) / e.deviation[rows]
        beyond.append(
            chance_below(z / factors.view(-1, 1, 1)) @ e.weights > 1 - assumptions.USUAL_RISK
        )
    kept = torch.cat(beyond, dim=1).double().mean(1) <= assumptions.USUAL_RISK
    return float(factors[kept][0] if kept.any() else factors[-1])


def _slack(logs: list[OutcomeLog], side: int) -> float:
    """What a risk adds for an outcome that rests at a floor, or for `side` -1, at a ceiling.

    An overshoot of 0 does not say how near the edge is, but a process that has seen several is
    sure of more. Episodes miss this, since few logged rows lie right at that edge.
    """
    resting = [(int((t.y == side * (side * t.y).min()).sum()) - 1) / len(t) for t in logs]
    return assumptions.SLACK * min(float(np.mean(resting)) / assumptions.RESTING, 1.0)
