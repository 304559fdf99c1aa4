"""The intervals of a prior on systems that it has not seen."""

import numpy as np
import pytest
from scipy.stats import norm

from botorch_dkn import DKNModel, SourceTask, meta_train
from botorch_dkn.prior import learned_by
from tests.helpers import UNIT, bowl_tasks


def noisy_bowls(n_tasks, seed):
    rng = np.random.default_rng(seed)
    tasks = bowl_tasks(n_tasks, 40, seed)
    return [SourceTask(t.X, t.Y.numpy() + rng.normal(0, 0.05, (40, 1))) for t in tasks]


@pytest.fixture(scope="module")
def noisy_prior():
    return meta_train(noisy_bowls(20, seed=0), bounds=UNIT, steps=150)


@pytest.mark.parametrize("n", [0, 3, 10])
def test_90_percent_intervals_hold_about_that_much(noisy_prior, n):
    inside = []
    for task in noisy_bowls(60, seed=1):
        model = DKNModel(task.X[:n], task.Y[:n], prior=noisy_prior)
        forecast = model.posterior(task.X[n:], observation_noise=True)
        errors = (forecast.mean - task.Y[n:]).abs() / forecast.variance.sqrt()
        inside.append((errors < norm.ppf(0.95)).double().mean().item())
    assert 0.85 < np.mean(inside) < 0.95


def test_with_no_task_held_out_the_defaults_stand():
    prior = meta_train(bowl_tasks(3), bounds=UNIT, steps=5, holdout=0)
    assert learned_by(prior).outcomes[0].calibration.widths == (1, 1, 1, 1)
