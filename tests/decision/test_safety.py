"""A constraint or a step size means what the user wrote, or the user is told."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax.api.client import Client
from ax.core import Arm, Experiment, ParameterType, RangeParameter, SearchSpace

from botorch_dkn import (
    DKNOptimizer,
    DKNPrior,
    DKNWarning,
    Integer,
    Real,
    SourceTask,
    meta_train,
    read_tasks,
)
from botorch_dkn.ax import dkn_generation_strategy
from tests.ax.helpers import attach, choice, client_for, real
from tests.helpers import SQUARE, bowl, machine, points, tune


def ask(client, **options):
    (setting,) = client.get_next_trials(1, **options).values()
    return setting


def test_a_step_starts_from_the_latest_trial_that_ran(prior):
    optimizer = DKNOptimizer(prior, max_step=0.1)
    optimizer.add_pending([0.9, 0.1])
    optimizer.tell([0.1, 0.9], -2.0)
    optimizer.add_pending([0.5, 0.5])
    optimizer.amend(2, status="cancelled")
    assert (optimizer.ask() - torch.tensor([0.1, 0.9])).abs().max() <= 0.1 + 1e-6
    client = client_for(prior, max_step=0.1)
    client.attach_trial({"a": 0.9, "b": 0.1})
    attach(client, {"a": 0.1, "b": 0.9}, {"y": -2.0})
    assert ask(client) == pytest.approx({"a": 0.1, "b": 0.9}, abs=0.1 + 1e-6)


@pytest.mark.parametrize(
    ("options", "fixed", "message", "nearest"),
    [
        ({}, {"a": 0.9}, "'a' moves from 0.1 to 0.9, which is 80%", None),
        ({"space": [Real("a", 0.6, 1), SQUARE[1]]}, None, "'a' moves from 0.1 to 0.6", None),
        ({"space": [Real("a", 0.1, 0.9, step=0.4), SQUARE[1]]}, None, "'a' cannot move.*50%", None),
        ({"space": [Integer("a", 0, 1), SQUARE[1]]}, None, "'a' cannot move", None),
        ({"constraints": ["a + b <= 1"]}, {"a": 0.5}, "'b' moves from 0.9 to 0.", 0.5),
    ],
)
def test_a_step_that_cannot_be_kept_is_named(rich_prior, options, fixed, message, nearest):
    optimizer = DKNOptimizer(rich_prior, max_step=0.1, **options)
    optimizer.tell([0.1, 0.9], [-1.0, 0.1])
    with pytest.warns(DKNWarning, match=f"(?s)max_step.*{message}"):
        x = optimizer.ask(fixed=fixed)
    assert x[0, 1].item() == pytest.approx(nearest or 0.9, abs=0.001 if nearest else 0.1 + 1e-9)


def test_a_frozen_choice_in_ax_is_named(prior):
    client = client_for(prior, [choice("a", [0.0, 0.5, 1.0], True), real("b")], max_step=0.1)
    attach(client, {"a": 0.0, "b": 0.5}, {"y": -1.0})
    with pytest.warns(DKNWarning, match="'a' cannot move from 0: its next value is 50%"):
        assert ask(client)["a"] == 0


def test_a_constraint_on_a_sum_of_metrics_counts_every_term(rich_prior):
    load = rich_prior["load"]
    client = client_for(
        {"y": rich_prior, "p": load, "q": load}, limits=["p + 2*q <= 0.9"], risk=0.1
    )
    assert 0.15 < ask(client)["a"] <= 0.3


@pytest.mark.parametrize("settings", [(None, None), (0.3, 0.6)])
def test_a_relative_constraint_binds_once_the_baseline_has_a_result(rich_prior, settings):
    today = Arm(dict(zip("ab", settings, strict=True)), name="today")
    ranges = [RangeParameter(name, ParameterType.FLOAT, 0, 1) for name in "ab"]
    (client := Client()).set_experiment(
        experiment := Experiment(SearchSpace(ranges), status_quo=today)
    )
    client.configure_optimization(objective="y", outcome_constraints=["load <= 1.2 * baseline"])
    client.set_generation_strategy(dkn_generation_strategy(rich_prior, risk=0.1))

    def measure_baseline():
        return experiment.new_trial().add_arm(today).mark_running(no_runner_required=True).index

    first = measure_baseline()
    with pytest.warns(DKNWarning, match="(?s)baseline.*load <= 1.2.*the risk cannot be kept"):
        client.mark_trial_abandoned(*client.get_next_trials(1))
    client.complete_trial(first, {"y": 0.1, "load": 0.3})
    measure_baseline()
    assert ask(client)["a"] < 0.36


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": ["load <= 50"]}, "'load <= 50' would never bind"),
        ({"constraints": ["load >= 50"]}, "'load >= 50' would never hold"),
        (
            {"constraints": ["load <= 0.2", "load >= 0.4"]},
            "all: 'load <= 0.2', 'load >= 0.4'",
        ),
        ({"objective": "-y"}, "opposite direction"),
    ],
)
def test_a_doubtful_goal_is_pointed_out_in_both_fronts(rich_prior, options, message):
    with pytest.warns(DKNWarning, match=message):
        DKNOptimizer(rich_prior, **options)
    if len(options.get("constraints", ())) > 1:
        return  # Ax itself refuses constraints that contradict each other
    client = client_for(
        rich_prior, objective=options.get("objective", "y"), limits=options.get("constraints")
    )
    with pytest.warns(DKNWarning, match=message):
        ask(client)


def test_a_constraint_on_percentages():
    X = points(80)
    table = pd.DataFrame({"rig": np.arange(80) % 4, "a": X[:, 0], "b": X[:, 1], "y": bowl(X)[:, 0]})
    table["overshoot"] = [f"{20 * a:.1f}%" for a in table["a"]]
    prior = meta_train(read_tasks(table, task="rig", outcome=["y", "overshoot"]), steps=60)
    with pytest.warns(DKNWarning, match="'overshoot' is a fraction"):
        DKNOptimizer(prior, constraints=["overshoot <= 5"])
    asked = [DKNOptimizer(prior, constraints=[f"overshoot <= {v}"]).ask() for v in ("5 %", 0.05)]
    assert torch.equal(*asked)
    assert asked[0][0, 0] < 0.3


def test_strict_signs_exclude_equality(rich_prior):
    dials = [Real(name, 0, 1, step=0.1) for name in "ab"]
    X = DKNOptimizer(rich_prior, space=dials, constraints=["a < 2*b", "a + b < 0.7"]).ask(3)
    assert ((X[:, 0] < 2 * X[:, 1] - 0.05) & (X.sum(1) < 0.65)).all()
    optimizer = DKNOptimizer(rich_prior, constraints=["load < 0.5"])
    optimizer.tell(points(2), [[0.9, 0.5], [0.1, 0.499]])
    assert optimizer.best[1] == 0.1


@pytest.mark.parametrize(
    "text", ["abs(load) <= 1", "y^2 <= 1", "y*load <= 1", "a*y <= 1", "y**2 <= 1"]
)
def test_a_nonlinear_form_is_shown_what_is_allowed(rich_prior, text):
    for prior in (rich_prior, None):
        with pytest.raises(ValueError, match="must be linear.*-2 <= y <= 2"):
            DKNOptimizer(prior, space=SQUARE, objective="y", constraints=[text])


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_blends(recipe):
    rng, space = np.random.default_rng(0), [Real(name, 0, 1) for name in ("x", "y", "z", "heat")]
    logs = [np.c_[rng.dirichlet([1, 1, 1], 20), rng.random(20)].round(3) for _ in range(4)]
    tasks = [SourceTask(X, machine(torch.tensor(X[:, :2]))[:, 0]) for X in logs]
    prior = meta_train(tasks, space=space, recipe=recipe, steps=20)
    with pytest.warns(DKNWarning, match=r"add the constraint 'x \+ y \+ z == 1'"):
        DKNOptimizer(prior).ask(2)
    listed = torch.tensor([[0.1, 0.1, 0.1, 0.5]], dtype=torch.float64)
    with pytest.warns(DKNWarning, match="always adds up to 1"):
        assert torch.equal(DKNOptimizer(prior).ask(candidates=listed), listed)
    optimizer = DKNOptimizer(prior, constraints=["x + y + z = 1"])
    told = torch.tensor([[0.499, 0.301, 0.201, 0.5], [0.5, 0.3, 0.3, 0.5], [0.1, 0.1, 0.8, 0.5]])
    optimizer.tell(told, [0.5, 0.9, 0.1])
    assert optimizer.best[1] == 0.5
    assert optimizer.trials["feasible"].tolist() == [True, False, True]
    assert optimizer.ask()[0, :3].sum().item() == pytest.approx(1, abs=1e-9)


def test_a_rare_part_belongs_to_its_blend(tmp_path):
    rng, space = np.random.default_rng(0), [Real(name, 0, 1) for name in "xyz"]
    logs = [np.c_[rng.dirichlet([1, 1], 400), np.zeros(400)] for _ in range(4)]
    logs[2][7] = 0.2, 0.3, 0.5
    tasks = [SourceTask(X, X[:, 0] ** 2) for X in logs]
    meta_train(tasks, space=space, steps=3).save(tmp_path / "prior")
    with pytest.warns(DKNWarning, match="hardly any trial with 'z' other than 0"):
        optimizer = DKNOptimizer(DKNPrior.load(tmp_path / "prior"))
    assert optimizer.ask(candidates=[[0.1, 0.1, 0.8]]).tolist() == [[0.1, 0.1, 0.8]]
    with pytest.warns(DKNWarning, match=r"'x \+ y \+ z == 1'"):
        optimizer.ask(candidates=[[0.5, 0.5, 0.5]])


def test_an_optimum_on_a_bound_is_not_measured_again_under_max_step(prior):
    optimizer = DKNOptimizer(prior, max_step=0.1)
    assert tune(optimizer, lambda X: -X.sum(-1, keepdim=True), 18) > -0.01
    assert torch.pdist(optimizer.X).min() > 1e-4


def test_a_flat_edge_does_not_hold_the_search(rich_prior):
    optimizer = DKNOptimizer(rich_prior["y"])
    assert tune(optimizer, lambda X: 9 + (7 * X[:, :1]).sin() * X[:, 1:], 8) > 9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "y, -load", "acquisition": "ucb"}, "ucb' is for one objective"),
        ({"beta": 9.0}, "beta is for"),
        ({"prior": None, "space": SQUARE, "retrain": True}, "retrain needs a prior"),
        ({"prior": None, "space": SQUARE, "fallback": False}, "needs a prior"),
    ],
)
def test_an_option_that_cannot_apply_is_named(rich_prior, options, message):
    with pytest.warns(DKNWarning, match=message):
        DKNOptimizer(**{"prior": rich_prior} | options)
