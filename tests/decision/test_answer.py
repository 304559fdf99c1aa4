"""The answer is one to sign: it runs, keeps its constraints, and says what it gains."""

import math
from dataclasses import replace

import pytest
import torch

from botorch_dkn import DKNOptimizer, DKNPrior, DKNWarning, SourceTask, meta_train
from botorch_dkn.model.paths import Paths
from botorch_dkn.prior import learned_by
from tests.helpers import SQUARE, bowl, machine, points, tune

TODAY = {"a": 0.3, "b": 0.6}


def test_paths_have_the_posteriors_moments_also_beyond_their_first_settings(paper_recipe_prior):
    optimizer = DKNOptimizer(paper_recipe_prior, retrain=True)
    optimizer.tell(X := points(3), bowl(X))
    new, rng = points(4, 1), torch.Generator().manual_seed(0)
    model = optimizer._run.models.outcomes[0]
    paths = Paths(model.forecaster(), new[:3], 40_000, rng)
    last = paths.at_own(torch.arange(40_000), new[3].expand(40_000, -1))
    values = torch.cat([paths.values, last[:, None]], dim=1)
    normal = model.dkn.posterior(new).distribution
    covariance = 7 / 5 * normal.covariance_matrix  # Student's, with 4 + 3 degrees of freedom
    assert torch.allclose(values.mean(0), normal.mean, atol=0.03 * covariance.max().sqrt().item())
    assert torch.allclose(values.T.cov(), covariance, atol=0.05 * covariance.max().item())


def test_with_ten_parameters_two_trials_are_no_reason_to_stop():
    def cost(X, seed):
        return (X - 0.35 - 0.3 * points(1, 100 + seed, 10)).square().sum(-1, keepdim=True)

    tasks = [SourceTask(X := points(60, seed, 10), cost(X, seed)) for seed in range(10)]
    prior = meta_train(tasks, bounds=[[0] * 10, [1] * 10], minimize=True, steps=200)
    for seed in (20, 21, 22):
        optimizer = DKNOptimizer(prior)
        assert tune(optimizer, lambda X, seed=seed: cost(X, seed), 2) > 0.03
        assert optimizer.chance_near_optimum(0.03) < 0.6 < optimizer.chance_near_optimum(0.8)


@pytest.mark.parametrize("readings", [2, 6])
def test_readings_in_one_corner_are_no_reason_to_stop(readings):
    optimizer = DKNOptimizer(None, space=SQUARE)
    optimizer.tell(X := 0.1 * points(readings), 1 + 0.01 * X[:, 0])
    assert optimizer.chance_near_optimum(0.5) < 0.5


def test_a_setting_that_mostly_fails_is_not_the_answer(prior):
    optimizer, best = DKNOptimizer(prior), torch.tensor([[0.68, 0.33]]).double()
    optimizer.tell(best, 1.0)
    optimizer.tell(best.repeat(4, 1), math.nan)
    assert not optimizer.advice(0.5).stop
    assert "failed more often than not" in optimizer.advice(0.5).message
    optimizer.tell(X := points(8), bowl(X))
    assert optimizer.recommend()[0].tolist() == optimizer.best[0].tolist() != best[0].tolist()


def test_a_doubtful_answer_comes_with_the_best_safe_one(rich_prior):
    optimizer = DKNOptimizer(rich_prior, constraints=["load <= 0.5"])
    X = torch.tensor([[0.49, 0.33], [0.35, 0.33], [0.2, 0.33]]).double()
    optimizer.tell(X, machine(X), torch.full_like(X, 0.03**2))
    assert optimizer.recommend()[0][0] == X[0, 0]
    message = optimizer.advice(0.3).message
    assert "measure again" in message
    assert "that of trial 1: a = 0.35, b = 0.33" in message


def test_a_held_value_that_one_poor_trial_shares_makes_no_jump(prior):
    optimizer = DKNOptimizer(prior)
    optimizer.tell(X := torch.cat([points(5), torch.tensor([[0.05, 0.5]])]), bowl(X))
    at, beside = (optimizer.recommend(fixed={"x1": b})[0][0].item() for b in (0.5, 0.501))
    assert at == pytest.approx(beside, abs=0.01) == pytest.approx(0.68, abs=0.06)


def test_trust_is_reported_for_each_outcome(rich_prior):
    optimizer, X = DKNOptimizer(rich_prior, constraints=["load <= 0.5"]), points(12)
    optimizer.tell(X, torch.cat([bowl(X), (9 * X[:, 1:]).sin()], dim=1))
    assert optimizer.trust_by_outcome["y"] > 0.9 > 0.1 > optimizer.trust_by_outcome["load"]
    assert "0% for load" in optimizer.summary()


@pytest.mark.parametrize("run_first", [False, True])
def test_the_gain_over_the_baseline_holds_the_truth(rich_prior, run_first, tmp_path):
    optimizer, today = DKNOptimizer(rich_prior, baseline=TODAY), torch.tensor([[0.3, 0.6]]).double()
    if run_first:
        optimizer.tell(TODAY, machine(today))
        assert not optimizer.compare_to_baseline().iloc[:, 2:].any(axis=None)
    tune(optimizer, machine, 4)
    optimizer.save(tmp_path / "run")
    table = DKNOptimizer.load(tmp_path / "run").compare_to_baseline()
    truth = (machine(optimizer.recommend()[0][None]) - machine(today))[0].numpy()
    assert list(table.index) == ["y", "load"]
    assert (table["change_lower_90"] <= truth).all() and (truth <= table["change_upper_90"]).all()
    assert (table["change_upper_90"] - table["change_lower_90"]).max() < (0.1 if run_first else 0.6)
    assert table["change"].tolist() == pytest.approx((table["answer"] - table["baseline"]).tolist())


def test_a_baseline_far_from_all_trials_may_be_as_poor_as_the_history_says(prior):
    def rough(X):  # as in the history, with ripples that cost the trust
        return bowl(X) + 0.03 * (15 * X).sin().prod(-1, keepdim=True)

    far, X = torch.tensor([[0.05, 0.95]]).double(), torch.tensor([0.6, 0.2]) + 0.2 * points(40)
    optimizer = DKNOptimizer(prior, baseline=far)
    optimizer.tell(X, rough(X))
    lower, upper = optimizer.compare_to_baseline().iloc[0, -2:]
    assert optimizer.trust < 0.1
    assert lower <= rough(optimizer.recommend()[0][None]) - rough(far) <= upper


def test_the_interval_of_the_change_is_as_calibrated_as_any_other(prior):
    def width(factor):
        learned = learned_by(prior)
        (outcome,) = learned.outcomes
        calibration = replace(outcome.calibration, widths=(factor,) * 4)
        scaled = replace(learned, outcomes=(replace(outcome, calibration=calibration),))
        optimizer = DKNOptimizer(DKNPrior(scaled), baseline={"x0": 0.1, "x1": 0.9})
        optimizer.tell(X := points(3), bowl(X))
        return optimizer.compare_to_baseline().iloc[0, -2:].diff().iloc[-1]

    assert width(2.0) / width(1.0) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("constraint", "load", "feasible"),
    [
        ("load <= 1.1 * baseline", 0.3, [True, True, False, True]),
        ("2 * load <= 2.2 * baseline", 0.3, [True, True, False, True]),
        ("load >= 0.9 * baseline", 0.3, [True, True, True, False]),
        ("load <= baseline + 0.02", 0.3, [True, True, False, True]),
        ("load <= 1.1 * baseline", -0.3, [True, True, True, False]),  # as in Ax, 10% more
    ],
)
def test_a_constraint_relative_to_the_baseline(rich_prior, constraint, load, feasible):
    optimizer = DKNOptimizer(rich_prior, baseline=TODAY, constraints=[constraint])
    optimizer.tell(TODAY, [0.1, load])
    optimizer.tell(points(3), [[0.2, load * factor] for factor in (1.05, 1.2, 0.8)])
    assert optimizer.trials["feasible"].tolist() == feasible


def test_before_the_baseline_has_run_its_forecast_binds_and_the_step_starts_there(rich_prior):
    goal = {"baseline": TODAY, "constraints": ["load <= 1.1 * baseline"]}
    with pytest.warns(DKNWarning, match="its bound is a forecast"):
        assert DKNOptimizer(rich_prior, **goal).ask()[0, 0] < 0.36
    x = DKNOptimizer(rich_prior, baseline=TODAY, max_step=0.1).ask()[0]
    assert x.tolist() == pytest.approx([0.4, 0.5], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no baseline to compare with"),
        ({"constraints": ["load <= baseline"]}, "there is none"),
        ({"baseline": {"a": 0.3}}, "lacks 'b'"),
        ({"baseline": {"a": 0.3, "c": 0.1}}, "no parameter 'c'"),
    ],
)
def test_a_missing_baseline_is_explained(rich_prior, options, message):
    with pytest.raises(ValueError, match=message):
        DKNOptimizer(rich_prior, **options).compare_to_baseline()
