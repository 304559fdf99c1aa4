"""The ask-and-tell loop, with a good history and with a wrong one."""

import math

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP

from botorch_dkn import Categorical, DKNOptimizer, Integer, Real, SourceTask, meta_train
from botorch_dkn.systems import PaperSystem
from tests.helpers import MIXED, UNIT, bowl, mixed_costs, points, tune


@pytest.mark.parametrize("options", [{}, {"acquisition": "ucb"}, {"retrain": True}])
def test_a_new_system_is_tuned_in_a_few_trials(prior, options):
    optimizer = DKNOptimizer(prior, **options)
    assert tune(optimizer, bowl, 6) > 0.997
    assert optimizer.best[0].tolist() == pytest.approx([0.68, 0.33], abs=0.03)


def test_the_papers_target_is_tuned_far_better_than_by_the_baseline(paper_system_prior):
    def regret(prior, seed):
        system, optimizer = PaperSystem(), DKNOptimizer(prior, space=PaperSystem.space)
        optimizer.tell(start := 20 * points(5, seed, d=1) - 10, system(start))
        tune(optimizer, system, 3)
        return system.regret(optimizer.X).min()

    warm, cold = (
        [regret(prior, seed) for seed in range(5)] for prior in (paper_system_prior, None)
    )
    assert 100 * np.median(warm) < np.median(cold)


def test_minimising_over_log_integer_and_categorical_parameters(mixed_prior):
    optimizer = DKNOptimizer(mixed_prior)
    assert tune(optimizer, mixed_costs, 5) < 1.03
    assert torch.equal(MIXED.snap(optimizer.X), optimizer.X)


@pytest.mark.parametrize("acquisition", ["ei", "ucb"])
@pytest.mark.parametrize("kind", ["prior", "paper_recipe_prior", None])
def test_batches_and_pending_points_are_distinct(request, kind, acquisition):
    prior = kind and request.getfixturevalue(kind)
    optimizer = DKNOptimizer(prior, bounds=UNIT, acquisition=acquisition)
    for _ in range(2):
        X = torch.cat([optimizer.ask(q=2), optimizer.ask()])
        assert torch.pdist(X).min() > 0.005
        assert torch.equal(optimizer.pending, X)
        optimizer.tell(X.round(decimals=3).float().numpy(), bowl(X).numpy())
        assert len(optimizer.pending) == 0


def test_cancel_and_add_pending(prior):
    optimizer = DKNOptimizer(prior)
    first = optimizer.ask()
    optimizer.cancel(first)
    assert torch.equal(optimizer.ask(), first)
    optimizer.cancel()
    optimizer.add_pending(first)
    assert (optimizer.ask() - first).norm() > 0.005


@pytest.mark.parametrize("failure", [math.nan, math.inf, -1e30])
@pytest.mark.filterwarnings("ignore:A finite value")
def test_a_failing_region_is_left(prior, failure):
    def crashes(X):
        return bowl(X).where(X[:, :1] < 0.6, failure)

    optimizer = DKNOptimizer(prior)
    assert 0.8 < tune(optimizer, crashes, 9) < 1
    failed = optimizer.X[optimizer.Y[:, 0].isnan()]
    assert len(failed) >= 1
    assert (torch.pdist(failed) > 0.003).all()


def test_a_pool_is_used_up_before_anything_repeats_and_failures_never_do(prior):
    optimizer, pool = DKNOptimizer(prior), points(4)
    optimizer.tell(pool[0], math.nan)
    tune(optimizer, bowl, 3, candidates=pool)
    assert torch.equal(optimizer.X.unique(dim=0), pool.unique(dim=0))
    assert torch.equal(optimizer.ask(3, candidates=pool).unique(dim=0), pool[1:].unique(dim=0))
    with pytest.raises(ValueError, match="No candidate is left"):
        optimizer.ask(candidates=pool)


def test_the_baseline_is_a_single_task_gp():
    space = [Integer("n", 0, 20), Categorical("c", ["a", "b"])]
    optimizer = DKNOptimizer(None, space=space, minimize=True)
    assert tune(optimizer, lambda X: (X[:, 0] - 13) ** 2 + 9 * X[:, 1], 12) == 0
    assert type(optimizer.model) is SingleTaskGP
    assert optimizer.origins[:4] == ["random"] * 3 + ["gp"]


@pytest.mark.parametrize("lower, upper", [(0, 2**64), (2**64, 2**64 + 4096)])
def test_integer_bounds_may_exceed_64_bits(lower, upper):
    optimizer = DKNOptimizer(None, space=[Integer("n", lower, upper)], seed=0)
    optimizer.tell([[float(lower)]] * 3, [0.0, 1.0, 2.0])
    assert lower <= optimizer.ask().item() <= upper


def test_misleading_history_is_abandoned(prior):
    def elsewhere(X):
        return (
            torch.exp(-8 * (X - torch.tensor([0.2, 0.8])).square().sum(-1))
            + (9 * X[:, 0]).sin() / 20
        )

    optimizer = DKNOptimizer(prior)
    assert tune(optimizer, elsewhere, 16, candidates=points(500)) > 0.95
    assert optimizer.trust < 0.5
    assert "gp" in optimizer.origins
    loyal = DKNOptimizer(prior, fallback=False)
    tune(loyal, elsewhere, 6, candidates=points(500))
    assert set(loyal.origins) == {"dkn"}


def test_a_surprising_first_outcome_sends_the_second_trial_far_away(prior):
    def step(function):
        optimizer = DKNOptimizer(prior)
        tune(optimizer, function, 2)
        return torch.pdist(optimizer.X).item()

    assert step(bowl) < 0.3 < step(lambda X: 3 * bowl(X) - 5)


def test_flat_outcomes_spread_the_trials(prior):
    optimizer = DKNOptimizer(prior)
    tune(optimizer, lambda X: 0.0, 8)
    assert torch.pdist(optimizer.X).max() > 0.6


def test_runs_repeat_and_global_state_is_left_alone(prior):
    state, runs = torch.get_rng_state(), []
    for _ in range(2):
        runs.append(optimizer := DKNOptimizer(prior, seed=3, acquisition="ucb"))
        tune(optimizer, bowl, 2, q=2)
    assert torch.equal(runs[0].X, runs[1].X)
    assert torch.equal(torch.get_rng_state(), state)


def test_narrower_bounds_hold(prior):
    optimizer = DKNOptimizer(prior, space=[Real("a", 0, 0.5), Real("b", 0, 1)])
    assert tune(optimizer, bowl, 3) == pytest.approx(1 - 4 * 0.18**2, abs=0.02)


def test_mistakes_are_explained_and_change_nothing(prior):
    optimizer = DKNOptimizer(prior)
    for call, message in [
        (lambda: optimizer.tell(points(2), [1.0]), "one number for each row"),
        (lambda: optimizer.tell(points(1), 1.0, -1.0), "negative"),
        (lambda: optimizer.ask(0), "1 or more"),
        (lambda: optimizer.ask(10**6), "limit"),
        (lambda: optimizer.ask(candidates=points(3, d=3)), "n x 2"),
        (lambda: optimizer.best, "No trial has succeeded"),
        (lambda: DKNOptimizer(None), "space= or bounds="),
        (lambda: DKNOptimizer(prior, acquisition="pi"), "'ei', 'ucb'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert len(optimizer.X) == len(optimizer.pending) == 0


def test_a_long_run_on_a_wrong_history_converges(prior):
    def elsewhere(X):
        return -(X - torch.tensor([0.15, 0.85])).square().sum(-1) + (7 * X[:, 0]).sin() / 30

    optimizer = DKNOptimizer(prior)
    assert tune(optimizer, elsewhere, 30) > elsewhere(points(200_000)).max() - 1e-3
    assert optimizer.trust < 0.01


def test_an_unrelated_target_is_not_expected_to_return_to_the_sources_level(prior):
    optimizer = DKNOptimizer(prior)
    optimizer.tell(X := 0.4 * points(8), (15 * X).sin().sum(-1, keepdim=True) / 4 - 2)
    assert optimizer.trust < 0.5
    assert optimizer.predict([[1.0, 0.5]]).iloc[0, 0] == pytest.approx(-2, abs=0.7)


@pytest.mark.parametrize("pool", [None, points(500, 1)], ids=["region", "pool"])
def test_the_papers_recipe_falls_back_on_a_plain_kernel_too(paper_recipe_prior, pool):
    optimizer = DKNOptimizer(paper_recipe_prior)
    optimizer.tell(X := points(6), bowl(X, (0.55, 0.45)))
    for _ in range(8):
        optimizer.tell(x := optimizer.ask(candidates=pool), bowl(x, (0.55, 0.45)))
    assert "gp" in optimizer.origins
    assert optimizer.best[1] > 0.97


def test_minimising_an_outcome_is_maximising_its_negative_even_if_the_history_is_useless():
    logs = [(points(12, seed), points(12, 50 + seed, 1)) for seed in range(4)]
    found = []
    for sign in (1, -1):
        tasks = [SourceTask(X, sign * Y) for X, Y in logs]
        optimizer = DKNOptimizer(meta_train(tasks, bounds=UNIT, minimize=sign < 0, steps=1))
        optimizer.tell(X := points(3, 9), sign * bowl(X))
        centre, corner = sign * optimizer.predict([[0.5, 0.5], [0.0, 0.0]])["outcome"]
        found.append(centre - corner)
    assert found[0] > 0
    assert found[1] == pytest.approx(found[0], rel=0.3)
