"""No trial is lost, doubled or wasted, and whatever has names is matched by name."""

from collections import Counter

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dkn import DKNModel, DKNOptimizer, DKNWarning, Real, SourceTask, meta_train
from tests.helpers import MIXED, SQUARE, bowl, bowl_tasks, machine, mixed_costs, points, tune

ACTIONS = st.tuples(st.sampled_from(["ask", "tell", "round", "fail", "cancel"]), st.integers(0, 9))


@settings(max_examples=25)
@given(st.lists(ACTIONS, max_size=10))
def test_no_sequence_of_ask_tell_and_cancel_loses_or_doubles_a_trial(prior, actions):
    optimizer, running, told = DKNOptimizer(prior, fallback=False), [], []
    for action, k in actions:
        if action == "ask" or not running:
            running += optimizer.ask(1 + k % 2, candidates=points(40)).tolist()
            continue
        x = running.pop(k % len(running))
        if action == "cancel":
            optimizer.cancel(x)
            continue
        told.append([round(v, 3) for v in x] if action == "round" else x)
        optimizer.tell(told[-1], torch.nan if action == "fail" else bowl(torch.tensor(x)))
    assert (optimizer.pending.tolist(), optimizer.X.tolist()) == (running, told)
    assert len(set(map(tuple, running))) == len(running)


def test_a_rounded_setting_ends_its_trial_and_any_other_is_pointed_out(prior):
    optimizer = DKNOptimizer(prior)
    optimizer.tell(X := optimizer.ask().round(decimals=1), bowl(X))
    assert not len(optimizer.pending)
    optimizer.ask()
    with pytest.warns(DKNWarning, match="Still running"):
        optimizer.tell([0.05, 0.95], -1.0)


def test_settings_and_outcomes_are_matched_by_name(mixed_prior, rich_prior):
    X = MIXED.sample(3, 0)
    table = pd.DataFrame(MIXED.to_dicts(X)).iloc[:, ::-1].assign(cost=mixed_costs(X)[:, 0])
    for given_X in (table, table.to_dict("list"), table.to_dict("records")):
        (optimizer := DKNOptimizer(mixed_prior)).tell(given_X, table)
        assert torch.equal(optimizer.X, X)
    assert torch.equal(DKNOptimizer(mixed_prior).ask(candidates=table.iloc[1]), X[1:2])
    named, plain = (DKNModel(*d, prior=mixed_prior) for d in ((table, table), (X, mixed_costs(X))))
    assert torch.equal(named.posterior(table).mean, plain.posterior(X).mean)
    optimizer = DKNOptimizer(rich_prior, bounds={"b": (0.2, 0.4)})
    optimizer.tell({"b": 0.3, "a": 0.1}, pd.Series({"load": 2.0, "y": 1.0}))
    assert (optimizer.space[1].upper, optimizer.Y.tolist()) == (0.4, [[1.0, 2.0]])
    with pytest.raises(ValueError, match="Did you mean 'load'"):
        optimizer.tell([0.1, 0.3], {"y": 1.0, "laod": 2.0})
    with pytest.raises(ValueError, match="lacks 'b'"):
        optimizer.tell({"a": 0.1, "c": 0.3}, [1.0, 2.0])


@pytest.mark.parametrize("given_space", [{"space": SQUARE}, {"bounds": [[0, 0], [1, 1]]}, {}])
def test_past_tasks_are_matched_by_name(given_space):
    tables = [pd.DataFrame(t.X.numpy(), columns=["a", "b"]) for t in bowl_tasks(4)]
    pairs = enumerate(zip(tables, bowl_tasks(4), strict=True))
    tasks = [SourceTask(table[["b", "a"]] if i else table, t.Y) for i, (table, t) in pairs]
    optimizer = DKNOptimizer(meta_train(tasks, steps=30, **given_space))
    assert optimizer.space.to_dicts(optimizer.ask()) == [
        pytest.approx({"a": 0.7, "b": 0.3}, abs=0.15)
    ]


@pytest.fixture(scope="module")
def corner_prior():
    tasks = [
        SourceTask(X := points(25, i), X @ torch.tensor([1 + i / 9, 1]).double()) for i in range(6)
    ]
    return meta_train(tasks, space=SQUARE, minimize=True, steps=80)


@pytest.mark.parametrize("fallback", [True, False])
def test_a_corner_is_not_run_again_so_a_better_place_is_found(corner_prior, fallback):
    def pit(X):
        return X.sum(-1) - 3 * (-30 * (X - 0.6).square().sum(-1)).exp()

    optimizer = DKNOptimizer(corner_prior, fallback=fallback)
    best = tune(optimizer, pit, 9)
    assert torch.pdist(optimizer.X).min() > 1e-4
    assert best < 0 or not fallback
    tune(optimizer, pit, 3)
    assert (torch.pdist(optimizer.X) < 1e-4).sum() <= 1  # one repeat shows that there is no noise


def test_a_repeat_is_allowed_under_noise(corner_prior):
    optimizer = DKNOptimizer(corner_prior)
    for noise in (0.02, -0.03, 0.01, 0.0):
        optimizer.tell(X := optimizer.ask(), X.sum() + noise, 0.03**2)
    assert max(Counter(map(tuple, optimizer.X.tolist())).values()) > 1


def test_best_is_within_the_bounds_and_averages_replicates(prior):
    optimizer = DKNOptimizer(prior, space=[Real("a", 0.5, 1), Real("b", 0, 1)])
    optimizer.tell(
        [[0.1, 0.3], [0.6, 0.3], [0.6, 0.3], [0.9, 0.9], [0.9, 0.9]], [2, 0.7, 0.9, 1.0, 0.2]
    )
    assert (optimizer.best[0].tolist(), optimizer.best[1]) == ([0.6, 0.3], pytest.approx(0.8))


def test_a_parameter_can_be_held_or_put_on_a_dial(rich_prior, mixed_prior):
    held = DKNOptimizer(rich_prior, space=[Real("a", 0, 1, step=0.1), Real("b", 0.8, 0.8)])
    tune(held, machine, 3)
    assert held.best[0].tolist() == [0.7, 0.8]
    optimizer = DKNOptimizer(mixed_prior)
    (setting,) = MIXED.to_dicts(optimizer.ask(fixed={"mode": "fast", "gain": 0.3}))
    assert (setting["mode"], setting["gain"]) == ("fast", 0.3)
    with pytest.raises(ValueError, match="cannot be held at 1000"):
        optimizer.ask(fixed={"gain": 1000})


def test_running_trials_count_towards_the_limit(prior):
    with pytest.raises(ValueError, match="Running trials count too"):
        DKNOptimizer(prior).add_pending(points(10_001))
