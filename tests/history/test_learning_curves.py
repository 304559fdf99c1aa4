"""Learning curves as history: in any order, ragged, long, and of trials that were stopped."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import DKNOptimizer, DKNPrior, SourceTask, meta_train
from botorch_dkn.history.learning_curves import POINTS, LearningCurves
from tests.helpers import FIXTURES, SQUARE, curve_task, losses, points, run_for


@given(st.lists(st.integers(0, 60), min_size=1, max_size=4), st.integers(0, 99))
def test_curves_are_sorted_thinned_and_interpolated(lengths, seed):
    rng = np.random.default_rng(seed)
    trial = np.repeat(np.arange(len(lengths)), lengths)
    at = np.concatenate([np.sort(rng.permutation(99)[:n]) for n in lengths]).astype(float)
    y, order = rng.normal(size=len(at)), rng.permutation(len(at))
    curves = LearningCurves.of(
        *(torch.tensor(part[order]) for part in (trial, at, y)), len(lengths)
    )
    assert curves.values.shape[1] <= POINTS
    assert curves.present.tolist() == [n > 0 for n in lengths]
    asked = np.linspace(-5, 105, 23)
    found = curves.at(torch.tensor(asked).expand(len(lengths), -1)).numpy()
    for i in np.flatnonzero(lengths):
        assert curves.values[i, 0] == y[trial == i][0]
        if lengths[i] <= POINTS:
            assert found[i] == pytest.approx(np.interp(asked, at[trial == i], y[trial == i]))


def test_thinning_a_long_curve_averages_its_noise_and_keeps_its_shape():
    at = torch.arange(5000.0).double()
    truth = (-at / 800).exp()
    curves = LearningCurves.of((0 * at).long(), at, truth + 0.1 * torch.randn(5000), 1)
    assert (curves.at(at[None, 50:])[0] - truth[50:]).abs().max() < 0.05
    assert curves.reached.item() > 0.99 * 5000


def test_rows_with_equal_settings_make_one_trial():
    X, Y = [[0.2], [0.7], [0.2], [0.2], [0.7], [0.5], [0.9]], [3, 9, 1, 2, 8, 4, math.inf]
    task = SourceTask(X, Y, [0.3, 0, 0.1, 0, 0, 0, 0], progression=[1, 1, 9, 5, 2, math.nan, 9])
    assert task.X[:, 0].tolist() == [0.2, 0.7, 0.5, 0.9]
    assert task.Y[:, 0].tolist() == [1, 8, 4, math.inf]
    assert task.Yvar[0].item() == 0.1
    assert task.stopped.tolist() == [False, True, False, False]
    stated = SourceTask(X, Y, progression=[1, 1, 9, 5, 2, 3, 9], stopped=[0, 0, 0, 0, 0, 1, 0])
    assert stated.stopped.tolist() == [False, False, True, False]


def test_blank_readings_are_none_and_repeats_are_averaged():
    X, Y = [[0.2]] * 3 + [[0.7]] * 3, [5, math.nan, math.nan, 4, 1, 2]
    task = SourceTask(X, Y, progression=[1, 2, 3, 1, 3, 3])
    assert (task.Y[:, 0].tolist(), task.stopped.tolist()) == ([5, 1.5], [True, False])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"progression": [1, -2]}, "negative or infinite"),
        ({"progression": [1]}, "progression of the task has shape"),
        ({"stopped": [True, False]}, "Give progression="),
    ],
)
def test_a_progression_is_checked(options, message):
    with pytest.raises(ValueError, match=message):
        SourceTask([[0.1], [0.2]], [1, 2], **options)


def test_a_prior_is_about_final_values_even_if_most_trials_were_stopped():
    lengths = torch.tensor([10, 1, 2, 10, 3, 1]).repeat(4)
    prior = meta_train([curve_task(seed, lengths=lengths) for seed in range(6)], steps=150)
    assert "144 rows" in str(prior)
    assert "progression of 10" in str(prior)
    X = points(40, 99)
    errors = DKNOptimizer(prior).predict(X)["loss"] - losses(X)[:, -1].numpy()
    assert errors.abs().mean() < 0.05 < (losses(X)[:, 0] - losses(X)[:, -1]).mean() / 5


def test_the_networks_for_final_values_do_not_depend_on_whole_curves():
    tasks = [curve_task(seed, 8) for seed in range(3)]
    finals = [SourceTask(t.X, t.Y, space=SQUARE, outcome="loss", minimize=True) for t in tasks]
    first, second = (DKNOptimizer(meta_train(each, steps=20)).ask() for each in (tasks, finals))
    assert torch.equal(first, second)


def test_a_run_becomes_history_with_its_curves(curve_prior):
    optimizer = DKNOptimizer(curve_prior)
    for x, epochs in (([0.3, 0.5], 10), ([0.9, 0.1], 2), ([0.5, 0.5], 3)):
        run_for(optimizer, x, epochs, "stopped" if epochs == 2 else None)
    task = optimizer.to_task()
    assert task.Y[:, 0].tolist() == [losses([0.3, 0.5])[0, 9], losses([0.9, 0.1])[0, 1]]
    assert task.stopped.tolist() == [False, True]
    assert task.curves[0].reached.tolist() == [9, 2]


def test_stored_files_keep_their_curves(curve_prior, tmp_path):
    curve_prior.save(tmp_path / "prior")
    priors = [
        DKNPrior.load(tmp_path / "prior"),
        DKNPrior.load(FIXTURES / "prior-v5-curves.safetensors"),
    ]
    forecasts = []
    for prior in [curve_prior, *priors]:
        optimizer = DKNOptimizer(prior)
        run_for(optimizer, [0.1, 0.2], 2, "stopped")
        forecasts.append(optimizer.predict([[0.1, 0.2]])["loss"].item())
    assert forecasts[0] == forecasts[1]
    assert forecasts[2] == pytest.approx(losses([0.1, 0.2])[0, -1].item(), abs=0.15)
    stored = DKNOptimizer.load(FIXTURES / "run-v3-readings.dkn")
    assert list(stored.trials["status"]) == ["completed", "stopped", "running"]
    assert list(stored.trials["progression"]) == [9, 2, 3]
    assert stored.should_stop(2)
