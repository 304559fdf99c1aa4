"""The parameters' shares, against Sobol indices that are known in closed form."""

import math

import pytest
import torch

from botorch_dkn import DKNOptimizer, Real, SourceTask, meta_train, plots
from tests.helpers import SQUARE, bowl, mixed_costs, points, tune


def test_ishigamis_total_indices():
    optimizer = DKNOptimizer(None, space=[Real(name, -math.pi, math.pi) for name in "abc"])
    a, b, c = (X := optimizer.space.sample(300, 0)).T
    optimizer.tell(X, (a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin())[:, None])
    alone, together = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
    totals = torch.tensor([alone + together, 49 / 8, together])
    found = optimizer.importance()
    assert list(found.index) == ["a", "b", "c"]
    assert found.tolist() == pytest.approx((totals / totals.sum()).tolist(), abs=0.03)


def test_the_history_answers_before_any_trial_and_the_target_then_overrules_it():
    def plane(X, *slopes):
        return X @ torch.tensor(slopes).double()[:, None]

    logs = [(points(20, i), 2 + 0.05 * i) for i in range(8)]
    tasks = [SourceTask(X, plane(X, slope, slope / 2), space=SQUARE) for X, slope in logs]
    optimizer = DKNOptimizer(meta_train(tasks, steps=100))
    assert optimizer.importance().tolist() == pytest.approx([0.8, 0.2], abs=0.04)
    optimizer.tell(X := points(20, 50), plane(X, 1, 3))
    assert optimizer.importance().tolist() == pytest.approx([0.1, 0.9], abs=0.04)


def test_mixed_parameters_and_the_plot(mixed_prior):
    optimizer = DKNOptimizer(mixed_prior)
    tune(optimizer, mixed_costs, 2)
    shares = optimizer.importance()
    assert shares.sum() == pytest.approx(1)
    assert shares.idxmax() == "gain"
    bars = plots.plot_importance(optimizer).patches
    assert sorted(bar.get_width() for bar in bars) == pytest.approx(sorted(shares))


def test_without_a_prior_it_needs_a_trial():
    optimizer = DKNOptimizer(None, space=SQUARE)
    with pytest.raises(ValueError, match="No trial has succeeded"):
        optimizer.importance()
    optimizer.tell(X := points(12), bowl(X))
    assert optimizer.importance().sum() == pytest.approx(1)
