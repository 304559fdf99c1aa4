"""Failure as a latent margin under a probit link."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

from botorch_dkn import DKNOptimizer, SourceTask, meta_train
from botorch_dkn.model.failure import FailureModel
from botorch_dkn.space import Space
from tests.helpers import SQUARE, points, tune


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
    both = fails = 0
    for j in range(3):  # the first trial's noisy margin is negative, and the second's positive
        covariance = np.diag(variance[j] + 1) - cross[j, 1, 0] * (1 - np.eye(2))
        both += multivariate_normal([mean[0], -mean[1]], covariance).cdf([0, 0])
        fails += norm.cdf(-mean[0] / math.sqrt(variance[j, 0] + 1))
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
