"""The chance of being near the optimum, against closed forms and against the truth."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from botorch_dkn import DKNOptimizer, assumptions
from botorch_dkn.assumptions import KINDS
from tests.helpers import SQUARE, UNIT, bowl, facts_of, machine, mixed_costs, points, tune


def test_under_one_gaussian_process_it_is_an_orthant_probability(paper_recipe_prior, monkeypatch):
    monkeypatch.setitem(KINDS, "unrelated", KINDS["unrelated"]._replace(share=1e-30))
    optimizer = DKNOptimizer(paper_recipe_prior)
    optimizer.tell(X := torch.tensor([[0.6, 0.4], [0.1, 0.9]]).double(), bowl(X))
    pool = torch.tensor([[0.7, 0.3], [0.8, 0.4], [0.6, 0.2]]).double()
    normal = optimizer.model.posterior(torch.cat([optimizer.recommend()[0][None], pool]))
    leads = np.c_[-np.ones(3), np.eye(3)]
    mean = leads @ normal.mean.detach().numpy()[:, 0]
    covariance = leads @ normal.distribution.covariance_matrix.detach().numpy() @ leads.T
    for tolerance in mean.max() + np.array([0, 1]) * covariance.max() ** 0.5:
        exact = multivariate_normal(mean, covariance).cdf([tolerance] * 3)
        assert 0.05 < exact < 0.97
        share = optimizer.chance_near_optimum(tolerance, pool) ** (1 / assumptions.STOP_POWER)
        assert share == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("kind", ["prior", "cold", "noisy", "mixed"])
def test_it_is_low_after_a_poor_trial_and_high_at_the_optimum(prior, mixed_prior, kind):
    given_, measure, poor, trials = {
        "prior": ({"prior": prior}, bowl, [0.4, 0.6], 8),
        "cold": ({"prior": None, "bounds": UNIT}, bowl, [0.4, 0.6], 22),
        "noisy": ({"prior": prior}, lambda X: bowl(X) + 0.03 * torch.randn(1), [0.4, 0.6], 20),
        "mixed": ({"prior": mixed_prior}, mixed_costs, [0.1, 20, 0], 12),
    }[kind]
    optimizer = DKNOptimizer(**given_)
    assert optimizer.chance_near_optimum(0.2) == 0
    optimizer.tell(x := torch.tensor([poor]).double(), measure(x))
    assert optimizer.chance_near_optimum(0.2) < 0.1
    tune(optimizer, measure, trials)
    assert optimizer.chance_near_optimum(0.2) > 0.9
    truth = (mixed_costs if kind == "mixed" else bowl)(optimizer.recommend()[0][None])
    assert truth.item() == pytest.approx(1, abs=0.2)


def test_settings_that_break_a_constraint_do_not_count(rich_prior):
    free, bound = (
        DKNOptimizer(rich_prior, constraints=constraints, context=facts_of(0))
        for constraints in ([], ["load <= 0.4"])
    )
    bound.tell([0.9, 0.3], [0.8, 0.9])
    assert bound.chance_near_optimum(0.15) == 0  # no trial qualifies
    tune(bound, machine, 8)
    within = bound.Y[:, 1] <= 0.4
    free.tell(bound.X[within], bound.Y[within])
    assert bound.chance_near_optimum(0.15) > 0.9 > 0.2 > free.chance_near_optimum(0.15)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 6), st.floats(1e-3, 1))
def test_it_is_repeatable_grows_with_the_tolerance_and_changes_nothing(prior, seed, n, tolerance):
    asked, plain = DKNOptimizer(prior, seed=seed), DKNOptimizer(prior, seed=seed)
    for optimizer in (asked, plain):
        optimizer.tell(X := points(n, seed), bowl(X))
    pool, state = points(50, 1), torch.get_rng_state()
    chance = asked.chance_near_optimum(tolerance, pool)
    assert 0 <= chance <= asked.chance_near_optimum(2 * tolerance, pool) <= 1
    assert chance == asked.chance_near_optimum(tolerance, pool)
    assert torch.equal(asked.ask(candidates=pool), plain.ask(candidates=pool))
    assert torch.equal(state, torch.get_rng_state())


def test_the_tolerance_is_in_the_objectives_units():
    chances = []
    for unit in (1, 1000):
        optimizer = DKNOptimizer(None, space=SQUARE, objective="-cost")
        optimizer.tell(X := points(10), -unit * bowl(X))
        chances.append(optimizer.chance_near_optimum(0.1 * unit))
    assert 0.05 < chances[0] < 0.99
    assert chances[0] == pytest.approx(chances[1], abs=0.03)


@pytest.mark.parametrize("tolerance", [0, -1, float("nan"), float("inf"), "0.1"])
def test_a_tolerance_must_be_positive(prior, tolerance):
    with pytest.raises(ValueError, match="positive number"):
        DKNOptimizer(prior).chance_near_optimum(tolerance)


def test_several_objectives_have_no_one_optimum(rich_prior):
    with pytest.raises(ValueError, match="several objectives"):
        DKNOptimizer(rich_prior, objective="y, -load").chance_near_optimum(0.1)


def test_recommend_answers_for_a_held_value(prior):
    optimizer = DKNOptimizer(prior)
    tune(optimizer, bowl, 5)
    x, forecast = optimizer.recommend(fixed={"x0": 0.4})  # never tried
    assert x.tolist() == pytest.approx([0.4, 0.33], abs=0.05)
    assert forecast == pytest.approx(bowl(x).item(), abs=0.1)
    tune(optimizer, bowl, 4, fixed={"x0": 0.4})
    x, _ = optimizer.recommend(fixed={"x0": 0.4})
    assert x[0] == 0.4
    assert (x == optimizer.X).all(-1).any()
    assert optimizer.chance_near_optimum(0.1, fixed={"x0": 0.4}) > 0.9
