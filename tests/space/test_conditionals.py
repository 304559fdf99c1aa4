"""A parameter that does not apply has no value."""

import numpy as np
import pandas as pd
import pytest
import torch
from ax.api.configs import ChoiceParameterConfig

from botorch_dkn import (
    Categorical,
    DKNOptimizer,
    DKNWarning,
    Integer,
    Real,
    SourceTask,
    meta_train,
    read_tasks,
)
from botorch_dkn.ax import dkn_generation_strategy
from botorch_dkn.decision.parsing import parse_goal
from botorch_dkn.space import Space
from tests.ax.helpers import choice, client_for, real
from tests.helpers import SQUARE

lenient = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
COOLING = [
    Categorical("cooling", ["none", "forced"]),
    Real("rpm", 100, 3000, active_when={"cooling": ["forced"]}),
    Real("kp", 0, 5),
]


@pytest.mark.parametrize(
    ("text", "without_fan", "fast_fan"),
    [
        ("rpm <= 500", [True, True], [False, False]),
        ("rpm == 300", [True, True], [False, False]),
        ("not rpm > 500", [True, True], [False, False]),
        ("kp + rpm / 1000 <= 3.5", [True, True], [True, False]),
        ("(rpm <= 500 and kp <= 2)", [True, False], [False, False]),
        ("rpm * kp <= 2500 and kp <= 2", [True, False], [True, False]),
        ("rpm < 500 or kp <= 2", [True, True], [True, False]),
    ],
)
def test_a_comparison_binds_only_where_its_parameters_apply(text, without_fan, fast_fan):
    _, region = parse_goal(space := Space(COOLING), ["y"], None, [text], False)
    rows = [{"cooling": c, "rpm": 2000, "kp": kp} for c in ("none", "forced") for kp in (1, 4)]
    assert region.contains(space.from_dicts(rows)).tolist() == without_fan + fast_fan
    assert region.sample(64, 0)[:, 0].unique().tolist() == [0, 1]


@lenient
def test_in_ax_a_constraint_may_name_a_conditional_and_a_fixed_parameter(rich_prior):
    cooling = ChoiceParameterConfig(
        "cooling", ["none", "forced"], "str", False, {"forced": ["rpm"]}
    )
    parameters = [real("a"), real("b"), cooling, real("rpm", 100, 3000)]
    client = client_for(None, [*parameters, choice("limit", [700])])
    texts = ["rpm + 1000 * a <= limit"]  # Ax's own constraints fail where a parameter is absent
    client.set_generation_strategy(dkn_generation_strategy(rich_prior, constraints=texts))
    (passive,) = client.get_next_trials(1, {"cooling": "none"}).values()
    (forced,) = client.get_next_trials(1, {"cooling": "forced"}).values()
    assert "rpm" not in passive
    assert passive["a"] > 0.6
    assert forced["rpm"] + 1000 * forced["a"] <= 700 + 1e-6


@pytest.mark.parametrize(
    ("parent", "rule", "on"),
    [
        (Integer("p", 0, 4), [2, 3], [2, 3]),
        (Integer("p", 0, 4), range(2, 9), [2, 3, 4]),
        (Integer("p", 0, 4), ">= 3", [3, 4]),
        (Real("p", 0, 4), "> 1 and != 3", [2, 4]),
        (Real("p", 0, 4), ["< 1", 4], [0, 4]),
        (Categorical("p", [0, 1, 2, 3, 4]), "<= 1", [0, 1]),
    ],
)
def test_a_parent_may_be_of_any_kind(parent, rule, on, tmp_path):
    optimizer = DKNOptimizer(None, space=[parent, Real("child", 0, 1, active_when={"p": rule})])
    with pytest.warns(DKNWarning, match="'child' applies only when 'p' is"):
        optimizer.tell({"p": range(5), "child": 0.9}, np.arange(5))
    optimizer.save(tmp_path / "run")
    table = DKNOptimizer.load(tmp_path / "run").trials
    assert table["p"][table["child"] == 0.9].tolist() == on
    assert table["child"].isna().sum() == 5 - len(on)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_first_batch_has_no_trial_twice(seed):
    X = DKNOptimizer(None, space=COOLING[:2], seed=seed).ask(8)
    assert (X[:, 0] == 0).sum() == 1
    assert len(X.unique(dim=0)) == 8


def test_switching_a_parameter_on_is_no_step_of_it():
    options = {"max_step": 0.05, "constraints": ["rpm <= 200"], "fixed": {"cooling": "forced"}}
    optimizer = DKNOptimizer(None, space=COOLING, **options)
    optimizer.tell({"cooling": "none", "kp": 1}, 1.0)
    assert optimizer.ask()[0, 1] <= 200


def salt_log(amounts):
    rng = np.random.default_rng(0)
    amount = np.where(rng.random(60) < 0.3, 0, amounts(rng))
    salt = np.where(amount > 0, rng.choice(["chloride", "bromide", "sulfate"], 60), None)
    return pd.DataFrame({"salt": salt, "amount": amount, "crop": rng.random(60)})


@lenient
@pytest.mark.parametrize(
    "amounts", [lambda rng: rng.choice([1, 2, 3, 5], 60), lambda rng: rng.uniform(1, 5, 60)]
)
def test_a_parents_value_that_no_log_had_leaves_its_child_on(amounts):
    space = read_tasks(salt_log(amounts), outcome="crop").space
    optimizer = DKNOptimizer(None, space=space)
    optimizer.tell({"salt": "sulfate", "amount": [4, 7, 0]}, [1, 2, 3])
    assert optimizer.trials["salt"].fillna("").tolist() == ["sulfate", "sulfate", ""]


@lenient
def test_a_table_shows_a_threshold_and_chance_shows_none():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.random((60, 3)), columns=["dropout", "warmup", "y"])
    below = log.assign(warmup=log["warmup"].where(log["dropout"] > 0.4))
    (rule,) = read_tasks(below, outcome="y").space[1].active_when["dropout"]
    assert rule == f"> {log['dropout'][log['dropout'] <= 0.4].max():.15g}"
    slips = log.assign(warmup=log["warmup"].where(rng.random(60) > 0.3))
    assert read_tasks(slips, outcome="y").space[1].active_when is None


@pytest.mark.parametrize("start", [(9.0, 9.0), (10.0, 10.0)])
def test_a_search_in_steps_leaves_a_corner_whose_neighbours_are_all_measured(start):
    space = [Integer("a", 0, 10), Integer("b", 0, 10)]
    optimizer = DKNOptimizer(None, space=space, max_step=0.1)
    corner = torch.tensor([[9, 9], [9, 10], [10, 9], [10, 10], start], dtype=torch.float64)
    optimizer.tell(corner, corner.sum(1))
    for _ in range(2):
        X = optimizer.ask()
        optimizer.tell(X, X.sum(1))
    assert (optimizer.X[5:] < 10).any(1).all()
    assert optimizer.X[5:].min() <= 8


@lenient
def test_a_search_in_steps_does_not_creep_about_a_poor_corner():
    X = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
    tasks = [SourceTask(X, -((X - 1.2 - shift) ** 2)) for shift in (0, 0.1, 0.2, -0.1)]
    prior = meta_train(tasks, space=SQUARE[:1], hidden=(16, 16), members=2, steps=80)
    optimizer = DKNOptimizer(prior, max_step=0.1)
    X = torch.linspace(1, 0, 11, dtype=torch.float64)[:, None]
    for _ in range(4):
        optimizer.tell(X, -((X - 1.2) ** 2))
        X = optimizer.ask()
    assert torch.pdist(optimizer.X).min() > 1e-3


def test_amending_neither_invents_nor_drops_a_childs_value_in_silence():
    optimizer = DKNOptimizer(None, space=COOLING)
    optimizer.tell({"cooling": "none", "kp": 1}, 1.0)
    with pytest.raises(ValueError, match="'rpm' in row 0. It applies there"):
        optimizer.amend(0, X={"cooling": "forced"})
    with pytest.warns(DKNWarning, match="'rpm' applies only when"):
        optimizer.amend(0, {"rpm": 100})
    optimizer.amend(0, X={"cooling": "forced", "rpm": 100})
    assert optimizer.X.tolist() == [[1, 100, 1]]


@lenient
@pytest.mark.parametrize("with_prior", [False, True])
def test_the_botorch_model_ignores_what_does_not_apply(rich_prior, with_prior):
    optimizer = DKNOptimizer(rich_prior if with_prior else None, space=[*SQUARE, *COOLING[:2]])
    X = optimizer.space.sample(8, 0)
    optimizer.tell(X, {optimizer.outcomes[0]: X[:, 3] / 3000})
    rows = torch.tensor([[0.5, 0.5, c, rpm] for c in (0, 1) for rpm in (200, 2900)]).double()
    means = optimizer.model.posterior(rows[:, None]).mean.flatten().tolist()
    assert means[0] == pytest.approx(means[1], abs=1e-12)
    assert means[3] > means[2] + 0.1
