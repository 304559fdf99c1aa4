"""Failure as a latent margin under a probit link."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

from botorch_dkn import DKNOptimizer, DKNWarning, SourceTask, assumptions, meta_train
from botorch_dkn.model.failure import FailureModel
from botorch_dkn.space import Space
from tests.helpers import SQUARE, machine, points, tune


def drive(X, edge):
    """Higher gains `a` are better, until the loop is unstable."""
    return (2 * X[:, :1] - (X[:, 1:] - 0.4) ** 2).where(X[:, :1] < edge, math.nan)


@pytest.fixture(scope="module")
def drives():
    logs = [(points(30, i), edge) for i, edge in enumerate(np.linspace(0.75, 1, 8))]
    tasks = [SourceTask(X, drive(X, edge), failed=X[:, 0] >= edge) for X, edge in logs]
    return meta_train(tasks, space=SQUARE, steps=80)


def chance(optimizer, gains):
    return optimizer.predict([[gain, 0.4] for gain in gains])["chance_within_limits"].tolist()


def test_one_failure_is_the_ratio_of_two_normal_integrals():
    X, space = torch.tensor([[0.5, 0.5], [0.6, 0.5]], dtype=torch.float64), Space(SQUARE)
    model = FailureModel(None, space, X[:1], torch.tensor([True]))
    mean, variance, cross = (part.numpy() for part in model._prior(X))
    none = assumptions.NO_EDGE[0]
    both = fails = 0
    for j, share in enumerate([none, (1 - none) / 2, (1 - none) / 2]):
        covariance = np.diag(variance[j] + 1) + cross[j, 1, 0] * (1 - np.eye(2))
        first, second = norm.cdf(mean[j] / np.sqrt(variance[j] + 1))  # the margins are positive
        together = multivariate_normal(-mean[j], covariance).cdf([0, 0])
        for rate, chance in assumptions.ACCIDENTS:  # the first trial fails, and the second runs
            both += share * chance * (1 - rate) * (second - (1 - rate) * together)
            fails += share * chance * (1 - (1 - rate) * first)
    assert model(X[1:]).exp().item() == pytest.approx(both / fails, abs=0.02)


def test_a_failure_moves_the_edge_and_leaves_low_gains_alone(drives):
    optimizer = DKNOptimizer(drives)
    before = chance(optimizer, [0.1, 0.6, 1.0])
    optimizer.tell([0.6, 0.4], math.nan)
    after = chance(optimizer, [0.1, 0.6, 1.0])
    assert before[1] > 0.8 > 0.5 > after[1] > after[2]
    assert after[0] > 0.8


def test_the_search_backs_off_and_finds_the_edge(drives):
    optimizer = DKNOptimizer(drives)
    best = tune(optimizer, lambda X: drive(X, 0.5), 8)
    assert optimizer.Y.isnan().sum() <= 3
    assert best > 0.8


@pytest.mark.parametrize("edge", [0.9, 2.0])
@pytest.mark.parametrize("when", [1, 5])
def test_one_accident_does_not_make_the_search_warn_and_retreat(edge, when):
    def measure(X):
        return machine(X).where(X[:, :1] < edge, math.nan)

    logs = [points(30, i) for i in range(6)]
    tasks = [SourceTask(X, measure(X), outcome=["y", "load"], failed=X[:, 0] >= edge) for X in logs]
    prior = meta_train(tasks, space=SQUARE, steps=80)
    optimizer, warned = DKNOptimizer(prior, constraints=["load <= 0.8"], risk=0.05), []
    for trial in range(10):
        with warnings.catch_warnings(record=True, action="always") as said:
            X = optimizer.ask()
        warned.append(any("risk" in str(each.message) for each in said))
        optimizer.tell(X, measure(X) * (math.nan if trial == when else 1))
    assert sum(warned) <= 3
    assert not warned[-1]
    assert measure(X)[0, 0] > 0.8


def test_the_historys_rate_of_accidents_is_learned_and_explains_a_risk_that_cannot_be_kept():
    rng, tasks = np.random.default_rng(0), []
    for i in range(8):
        X, failed = points(40, i), torch.from_numpy(rng.random(40) < 0.1)
        tasks.append(
            SourceTask(X, drive(X, 2).masked_fill(failed[:, None], math.nan), failed=failed)
        )
    prior = meta_train(tasks, space=SQUARE, steps=40)
    assert chance(DKNOptimizer(prior), [0.1, 0.5, 0.9]) == pytest.approx([0.9] * 3, abs=0.06)
    with pytest.warns(DKNWarning, match="fail by accident"):
        DKNOptimizer(prior, risk=0.01).ask()
