"""Fits the method's constants to one history, on episodes: hide a task, and reveal a few rows."""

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
from botorch_dkn.model.belief import Belief, weigh
from botorch_dkn.model.forecasts import Mixture, chance_below, log_improvement
from botorch_dkn.model.hypotheses import SAME, variants_of
from botorch_dkn.model.modules import DeepKernel, DeepMean
from botorch_dkn.model.posterior import Conditioned
from botorch_dkn.model.target import Features, TargetPrior
from botorch_dkn.prior.outcome import CALIBRATED_AT, Calibration
from botorch_dkn.space import Space
from botorch_dkn.space.matching import SpaceMap
from botorch_dkn.training.episodes import Fold

ROWS, WEIGHED_ROWS, DRAWS = 96, 8, 2
GREEDS = (0.5, 1.0, 2.0)
CAUTIONS = tuple(2 ** (step / 8) for step in range(-6, 17))


class Task(NamedTuple):
    """A held-out log in standardised units, its rows in random order."""

    prior: TargetPrior
    X: Tensor
    features: Features
    y: Tensor
    noise: Tensor
    appeal: Tensor

    def belief(self, rows: slice, same: bool = False) -> Belief:
        """What the prior makes of some rows."""
        return weigh(self.prior, self.features.rows(rows), self.y[rows], self.noise[rows], same)


class Episode(NamedTuple):
    """Forecasts for a task's hidden rows, under each hypothesis: `rows x H`."""

    shown: int
    mean: Tensor
    latent: Tensor  # standard deviations without the noise
    deviation: Tensor
    mixture: Mixture
    errors: Tensor  # of the single process that `DKNModel` is, in its standard deviations
    task: Task


@torch.no_grad()
def calibrate(
    folds: list[Fold], space: Space, sign: float, facts: bool, start: Calibration | None = None
) -> Calibration:
    """The factors that would have served the held-out tasks best, each shrunk towards 1.

    Args:
        folds: Priors, and logs that they have not seen.
        space: The parameters.
        sign: 1 or -1 for an outcome that is maximised or minimised, and 0 for any other.
        facts: Whether the priors are told the tasks' facts.
        start: The calibration without facts, whose usefulness carries over.
    """
    if not (tasks := list(_tasks(folds, space, facts))):
        return Calibration()
    found = Calibration(_shares(tasks))
    tasks = [task._replace(prior=task.prior.calibrated(found)) for task in tasks]
    episodes = [_episode(t, n) for t in tasks for n in CALIBRATED_AT if len(t.y) >= n + 3]
    weight = len(tasks) / (len(tasks) + assumptions.SHRINKAGE)
    widths, width = [], 1.0
    for n in CALIBRATED_AT:  # logs too short for one number take the factor of the last
        width = _width([e for e in episodes if e.shown == n]) or width
        widths.append(width)
    return replace(
        found,
        usefulness=max(_usefulness(episodes), start.usefulness if start else 0.0),
        widths=tuple(widths),
        greed=_greed(episodes, sign) ** weight if sign else 1.0,
        caution=tuple(_caution(episodes, side) ** weight for side in (1, -1)),
        slack=tuple(_slack(tasks, side) for side in (1, -1)),
    )


def _tasks(folds: list[Fold], space: Space, facts: bool) -> Iterator[Task]:
    for fold in folds:
        for log in fold.logs:
            prior = TargetPrior(fold.prior, SpaceMap(space, space), log.context if facts else {})
            if prior.informed == facts:
                y, noise = prior.standardize(log.y[:ROWS], log.Yvar[:ROWS])
                yield Task(prior, log.X[:ROWS], prior(log.X[:ROWS]), y, noise, log.appeal[:ROWS])


def _episode(task: Task, n: int) -> Episode:
    belief, seen = task.belief(slice(n)), task.features.rows(slice(n))
    mixture = Mixture(task.prior, belief, seen, task.y[:n], task.noise[:n])
    process = belief.process(task.prior)
    noise = task.noise.where(~task.noise.isnan(), process.noise)
    modules = (
        DeepMean(task.prior, process.mean),
        DeepKernel(task.prior, process.root, process.amplitude),
    )
    single = Conditioned(*modules, task.X[:n], task.y[:n], noise[:n])
    center, variance = single(task.X[n:], None)
    errors = (center - task.y[n:]).abs() / (variance.diagonal() + noise[n:]).sqrt()
    mean, latent = mixture.at(task.features)
    known = task.noise[:, None]
    deviation = (latent.square() + known.where(~known.isnan(), mixture.noise)).sqrt()
    return Episode(n, mean, latent, deviation, mixture, errors, task)


def _shares(tasks: list[Task]) -> dict[str, float]:
    """The variants' probabilities by expectation-maximisation, as factors on their defaults."""
    weights = []
    for task in tasks:
        for start in range(0, min(len(task.y) - 3, DRAWS * WEIGHED_ROWS), WEIGHED_ROWS):
            belief = task.belief(slice(start, start + WEIGHED_ROWS), same=True)
            weights.append((belief.weights[belief.hypotheses.kind == SAME].sum(-1), task))
    names = list(variants_of(tasks[0].prior))
    defaults = torch.stack([_defaults(task.prior) for _, task in weights])
    posterior = torch.stack([each for each, _ in weights]) + 1e-300
    factors, usual = torch.ones(len(names), dtype=torch.float64), defaults.mean(0)
    for _ in range(30):
        owned = posterior * factors
        counts = (owned / owned.sum(-1, keepdim=True)).mean(0) * len(tasks)
        doubt = 2 * assumptions.SHRINKAGE
        factors = (counts + doubt * usual) / (len(tasks) + doubt) / usual
    return dict(zip(names, factors.tolist(), strict=True))


def _defaults(prior: TargetPrior) -> Tensor:
    return torch.tensor([v.share for v in variants_of(prior).values()], dtype=torch.float64)


def _width(episodes: list[Episode]) -> float | None:
    """The factor at which 90% intervals hold 90% of the hidden outcomes."""
    if not episodes:
        return None
    errors = [episode.errors for episode in episodes]
    factor = float((torch.cat(errors).quantile(0.9) / Z90).clamp(*assumptions.WIDTH_RANGE))
    return factor ** (len(episodes) / (len(episodes) + assumptions.SHRINKAGE))


def _usefulness(episodes: list[Episode]) -> float:
    """The probability that the sources rank each other's settings better than chance does."""
    found: dict[int, list[tuple[float, float]]] = {}
    for e in episodes:
        forecast = (e.mean @ e.mixture.log_weights.exp())[e.shown :].numpy()
        truth = e.task.y[e.shown :].numpy()
        if e.shown in (0, 3) and np.ptp(forecast) > 0 and np.ptp(truth) > 0:
            agreement = np.corrcoef(rankdata(forecast), rankdata(truth))[0, 1]
            found.setdefault(e.shown, []).append((agreement, 1 / (len(truth) - 1)))
    odds, (usual, spread) = [], assumptions.AGREEMENT
    for pairs in found.values():
        agreement, variance = np.mean(pairs, axis=0)
        error = math.sqrt(variance / len(pairs) + assumptions.CHANCE_AGREEMENT**2)
        odds.append(
            norm.logpdf(agreement, usual, math.hypot(spread, error))
            - norm.logpdf(agreement, 0, error)
        )
    return max(float(torch.tensor(max(odds, default=30.0) + 1.0).sigmoid()), 0.01)


def _greed(episodes: list[Episode], sign: float) -> float:
    """An average of factors, each weighted by the improvement that its picks really brought."""
    gains = []
    for e in episodes:
        if e.shown:
            mean, y = sign * e.mean, sign * e.task.y
            lead, weights = mean[e.shown :] - mean[: e.shown].amax(0), e.mixture.log_weights
            deviation = (
                torch.tensor(GREEDS).view(-1, 1, 1) * assumptions.GREED * e.latent[e.shown :]
            )
            picks = (log_improvement(lead / deviation) + deviation.log() + weights).logsumexp(-1)
            gain = (y[e.shown :][picks.argmax(-1)] - y[: e.shown].max()).clamp_min(0)
            gains.append(gain / (y.max() - y.min()).clamp_min(1e-12))
    if len(gains) < 2:
        return 1.0
    relative = torch.stack(gains) - torch.stack(gains).mean(-1, keepdim=True)
    error = relative.std() / len(gains) ** 0.5 + 1e-3
    return float(((relative.mean(0) / error).softmax(0) @ relative.new_tensor(GREEDS).log()).exp())


def _caution(episodes: list[Episode], side: int) -> float:
    """The least widening at which the gate keeps its promise, at the rows that a search picks.

    Whatever the limit, a search wants the most appealing row whose forecast still passes, so it
    picks among those that no row beats on both counts. Each is judged as if it had just passed.
    """
    factors, beyond = torch.tensor(CAUTIONS, dtype=torch.float64), []
    risk = assumptions.USUAL_RISK
    for e in episodes:
        mean, deviation, y = (part[e.shown :] for part in (e.mean, e.deviation, e.task.y))
        weights = e.mixture.log_weights.exp()
        bound = (side * mean + Z90 * deviation) @ weights
        order = e.task.appeal[e.shown :].argsort(descending=True)
        rows = order[bound[order] <= bound[order].cummin(0).values]
        z = side * (y[rows, None] - mean[rows]) / deviation[rows]
        beyond.append(chance_below(z / factors.view(-1, 1, 1)) @ weights > 1 - risk)
    if not beyond:
        return 1.0
    kept = torch.cat(beyond, dim=1).double().mean(1) <= risk
    return float(factors[kept][0] if kept.any() else factors[-1])


def _slack(tasks: list[Task], side: int) -> float:
    """What the gate adds for an outcome that rests at a floor, or for `side` -1, at a ceiling.

    An overshoot of 0 does not say how near the edge is, but a process that has seen several is
    sure of more. Episodes miss this, since few logged rows lie right at that edge.
    """
    resting = [(int((t.y == side * (side * t.y).min()).sum()) - 1) / len(t.y) for t in tasks]
    return assumptions.SLACK * min(float(np.mean(resting)) / assumptions.RESTING, 1.0)
