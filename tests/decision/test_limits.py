"""Several outcomes, limits, failure and risk, in ask-and-tell."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import ModelListGP
from scipy import stats

from botorch_dkn import DKNModel, DKNOptimizer, DKNPrior, DKNWarning, SourceTask, meta_train
from botorch_dkn.decision.feasibility import allowed_risk
from botorch_dkn.model.forecasts import chance_below
from tests.helpers import SQUARE, bowl, bowl_tasks, machine, points, tune

LIMIT, POOL = ["load <= 0.5"], points(400)


def test_the_tail_is_students():
    z = torch.linspace(-30, 30, 61, dtype=torch.float64)
    assert chance_below(z).tolist() == pytest.approx(stats.t.cdf(z, 4), abs=1e-12)


def test_one_prior_holds_each_outcome(rich_prior, tmp_path):
    rich_prior.save(tmp_path / "prior")
    prior, X = DKNPrior.load(tmp_path / "prior"), points(4)
    assert (prior.outcome, prior.outcomes, prior["load"].outcomes) == ("y", ["y", "load"], ["load"])
    pairs = zip(prior.outcomes, machine(X).T, strict=True)
    both = ModelListGP(*(DKNModel(X, y[:, None], prior=prior[name]) for name, y in pairs))
    assert (both.posterior(POOL[:30]).mean - machine(POOL[:30])).abs().mean() < 0.1
    with pytest.raises(KeyError, match="Did you mean 'load'"):
        prior["lod"]


def test_an_outcome_may_be_blank_in_rows_and_in_tasks():
    tasks = [SourceTask(t.X, t.Y, outcome="y") for t in bowl_tasks(2)]
    for seed in range(4):
        Y = machine(X := points(30, seed))
        Y[::3, 1] = math.nan
        tasks.append(
            SourceTask(
                X, pd.DataFrame(Y.numpy()[:, ::-1], columns=["load", "y"]), outcome=["y", "load"]
            )
        )
    forecast = DKNOptimizer(meta_train(tasks, steps=60)).predict(POOL[:20])
    assert abs(forecast["load"] - machine(POOL[:20])[:, 1].numpy()).mean() < 0.05


def test_limits_bind_the_answer(rich_prior):
    optimizer = DKNOptimizer(rich_prior, constraints=LIMIT)
    tune(optimizer, machine, 6)
    x, y = optimizer.best
    assert machine(x)[1] <= 0.5
    assert y == pytest.approx(1 - 4 * 0.18**2, abs=0.03)
    optimizer.tell([0.68, 0.33], {"load": 0.68, "y": 1.0})
    optimizer.tell([0.67, 0.33], {"y": 0.99})  # not known to be within the limit
    assert optimizer.best[1] == y
    assert torch.equal(optimizer.recommend()[0], x)


def test_a_lower_limit_and_a_limit_on_a_sum(rich_prior):
    for limit, holds in (
        ("load >= 0.85", lambda y, g: g >= 0.85),
        ("y + 2*load <= 1.5", lambda y, g: y + 2 * g <= 1.5),
    ):
        optimizer = DKNOptimizer(rich_prior, constraints=[limit])
        assert tune(optimizer, machine, 6, candidates=POOL) > 0.5
        assert holds(*machine(optimizer.best[0]))


def test_a_risk_holds_from_the_first_trial_and_in_batches(rich_prior):
    loads, bests = [], []
    for shift in np.linspace(-0.1, 0.1, 7):
        optimizer = DKNOptimizer(rich_prior, constraints=LIMIT, risk=0.05)
        bests.append(tune(optimizer, lambda X, s=shift: machine(X, s), 4, q=2, candidates=POOL))
        loads += optimizer.Y[:, 1].tolist()
    assert np.mean(np.array(loads) > 0.5) <= 0.06
    assert np.mean(bests) > 0.7


def test_trials_without_the_prior_keep_the_risk_too(rich_prior):
    optimizer = DKNOptimizer(rich_prior, constraints=LIMIT, risk=0.05)
    tune(
        optimizer,
        lambda X: torch.stack([50 + (9 * X[:, 1]).sin(), machine(X)[:, 1]], 1),
        12,
        candidates=POOL,
    )
    assert optimizer.origins.count("dkn") <= 6
    assert (optimizer.Y[:, 1] > 0.5).sum() <= 1


def test_a_second_violation_tightens_the_gate_until_it_is_paid_off(rich_prior):
    optimizer, allowed = DKNOptimizer(rich_prior, constraints=LIMIT, risk=0.25), []
    for load in (0.9, 0.9, 0.1, 0.1, 0.1):
        optimizer.tell([load, 0.5], [0.0, load])
        allowed.append(allowed_risk(optimizer._run.goal, optimizer._run.models))
    assert allowed[1] < allowed[2] < allowed[3] == allowed[4] == allowed[0] == 0.25


def test_with_no_safe_setting_the_safest_comes_with_a_warning(rich_prior):
    with pytest.warns(DKNWarning, match=r"safest has about a \d+% chance"):
        x = DKNOptimizer(rich_prior, constraints=["load <= -0.05"], risk=0.05).ask()
    assert x[0, 0] < 0.05


def test_predict_gives_intervals_and_the_chance(rich_prior):
    settings = pd.DataFrame({"b": 0.3, "a": [0.1, 0.5, 0.9]}, index=list("xyz"))
    table = DKNOptimizer(rich_prior, constraints=LIMIT).predict(settings)
    assert list(table.index) == list("xyz")
    assert (
        (table["load_lower_90"] < settings["a"]) & (settings["a"] < table["load_upper_90"])
    ).all()
    assert table["chance_within_limits"].tolist() == pytest.approx([1, 0.5, 0], abs=0.2)


def test_two_objectives_fill_the_front(rich_prior):
    optimizer = DKNOptimizer(rich_prior, objective="y, -load")
    for _ in range(4):
        optimizer.tell(X := optimizer.ask(2), machine(X))
    optimizer.tell([0.9, 0.9], machine(torch.tensor([0.9, 0.9])))
    X, Y = optimizer.pareto
    assert torch.equal(Y, machine(X))
    assert len(X) >= 6
    assert (Y.diff(dim=0) < 0).all()
    assert X[0, 0] - X[-1, 0] > 0.35
    assert (X[:, 1] - 0.33).abs().median() < 0.05
    with pytest.raises(ValueError, match="Use pareto"):
        _ = optimizer.best


def test_parameter_constraints_and_max_step_hold_for_every_trial(rich_prior):
    optimizer = DKNOptimizer(rich_prior, constraints=["a + 2*b <= 1"], max_step=0.1)
    optimizer.tell([0.05, 0.05], machine(torch.tensor([0.05, 0.05])))
    tune(optimizer, machine, 4, q=2)
    assert optimizer.X.diff(dim=0).abs().max() <= 0.1 + 1e-9
    assert (optimizer.X @ torch.tensor([1.0, 2.0]).double()).max() <= 1 + 1e-9
    assert optimizer.best[1] == pytest.approx(1 - 4 * 0.34**2 / 5, abs=0.02)


def test_the_baseline_learns_its_outcomes_from_the_expressions():
    optimizer = DKNOptimizer(None, space=SQUARE, objective="y", constraints=LIMIT)
    assert optimizer.outcomes == ["y", "load"]
    assert tune(optimizer, machine, 10, candidates=POOL) > 0.75


def test_recommend_sees_through_noise():
    rng = torch.Generator().manual_seed(0)
    tasks = [SourceTask(t.X, t.Y + 0.3 * torch.randn(30, 1, generator=rng)) for t in bowl_tasks()]
    optimizer, X = (
        DKNOptimizer(meta_train(tasks, steps=100)),
        torch.tensor([[0.7, 0.3], [0.3, 0.3], [0.5, 0.8]]).double(),
    )
    optimizer.tell(X, bowl(X) + torch.tensor([[-0.25], [0.4], [0.0]]))
    assert torch.equal(optimizer.best[0], X[1])
    assert torch.equal(optimizer.recommend()[0], X[0])


def crashes(X):
    return bowl(X).where(X[:, :1] < 0.4, math.nan)


def test_failure_is_learned_from_the_target_and_then_from_its_log(prior):
    optimizer = DKNOptimizer(prior)
    tune(optimizer, crashes, 16, candidates=POOL)
    assert optimizer.Y.isnan().sum() <= 7
    assert optimizer.best[1] > 0.5
    task = optimizer.to_task("rig 13")
    assert (task.name, task.failed.tolist()) == ("rig 13", (optimizer.X[:, 0] >= 0.4).tolist())

    logs = [SourceTask(X := points(30, i), crashes(X), failed=X[:, 0] >= 0.4) for i in range(6)]
    careful = DKNOptimizer(meta_train([*logs, task], space=prior.space, steps=100), risk=0.05)
    assert tune(careful, crashes, 10, candidates=POOL) > 0.3
    assert careful.Y.isnan().sum() <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": ["laod <= 5"]}, "Did you mean 'load'"),
        ({"objective": "-a"}, "names the parameter 'a'"),
        ({"constraints": ["a + load <= 1"]}, "mixes parameters with outcomes"),
        ({"constraints": ["a + b >= 1.5", "a <= 0.2"]}, "No setting meets"),
        ({"constraints": ["load == 1"]}, "Give a band"),
        ({"constraints": LIMIT * 101}, "limit is 100"),
        ({"risk": 0.05}, "no outcome constraint"),
        ({"risk": 5, "constraints": LIMIT}, "between 0 and 1"),
        ({"max_step": 0}, "share of each range"),
    ],
)
def test_a_bad_goal_is_explained(rich_prior, options, message):
    with pytest.raises(ValueError, match=message):
        DKNOptimizer(rich_prior, **options)


@pytest.mark.parametrize(("side", "limit"), [(1, "spill <= 0.05"), (-1, "spill >= -0.05")])
def test_a_limit_just_off_the_floor_can_still_be_met(side, limit):
    def measure(X):
        return torch.cat([bowl(X), side * (X[:, :1] - 0.5).clamp_min(0)], 1)

    logs = [points(30, seed) for seed in range(8)]
    tasks = [SourceTask(X, measure(X), space=SQUARE, outcome=["y", "spill"]) for X in logs]
    prior = meta_train(tasks, steps=150, warp=False)
    optimizer = DKNOptimizer(prior, constraints=[limit], risk=0.05)
    inside, outside = optimizer.predict([[0.2, 0.5], [0.8, 0.5]])["chance_within_limits"]
    assert inside > 0.95
    assert outside < 0.05

    def chance_at_the_edge():
        return optimizer.predict([[0.47, 0.5]])["chance_within_limits"].item()

    assert chance_at_the_edge() < 0.99
    optimizer.tell([0.465, 0.5], [0.7, 0.0])
    assert optimizer.predict([[0.2, 0.5]])["chance_within_limits"].item() > 0.95
    assert chance_at_the_edge() > 0.99  # a safe trial vouches for a short step
