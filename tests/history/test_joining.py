"""Past spaces that differ are joined without loss."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import (
    Categorical,
    DKNOptimizer,
    DKNPrior,
    DKNWarning,
    Integer,
    Real,
    SourceTask,
    meta_train,
    read_tasks,
)
from botorch_dkn.ax import tasks_from_experiments
from botorch_dkn.history.sources import prepare
from botorch_dkn.space import Space
from tests.ax.helpers import attach, client_for
from tests.helpers import points

lenient = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
TINY = {"hidden": (16, 16), "members": 2, "steps": 80}
DECLARED = [
    Categorical("p", [16, 32, 64]),
    Categorical("p", [0.5, 2]),
    Integer("p", 8, 40),
    Integer("p", 1, 256, log=True),
    Integer("p", 0, 6, values=[0, 2, 6]),
    Real("p", 0, 3, step=0.5),
    Real("p", 2, 20, step=2),
    Real("p", 1e-3, 1, log=True),
    Real("p", 0, 0.1),
    Real("p", 7, 7),
]


def task_of(*parameters, n=12):
    X = Space(parameters).sample(n, 0)
    return SourceTask(X, torch.arange(n).double(), space=parameters)


@lenient
@given(st.lists(st.sampled_from(DECLARED), min_size=2, max_size=4))
def test_every_past_value_is_kept_and_can_be_tried_again(declared):
    tasks = [task_of(p) for p in declared]
    history = prepare(tasks, None, True)
    for task, log in zip(tasks, history.logs, strict=True):
        assert history.space.to_dicts(log.X) == task.space.to_dicts(task.X)
        assert torch.equal(history.space.snap(log.X), log.X)
    assert getattr(history.space[0], "log", False) == any(getattr(p, "log", 0) for p in declared)


@lenient
@pytest.mark.parametrize(
    ("first", "second", "joined"),
    [
        (0, 2, Integer("p", 8, 64)),
        (6, 2, Integer("p", 2, 40)),
        (0, 4, Integer("p", 0, 64, values=[0, 2, 6, 16, 32, 64])),
        (1, 5, Real("p", 0, 3, step=0.5)),
        (7, 8, Real("p", 0, 1, log=True, offset=1e-3)),
        (4, 3, Integer("p", 0, 256, log=True, offset=1)),
    ],
)
def test_two_declarations_join_in_either_order(first, second, joined):
    tasks = [task_of(DECLARED[first]), task_of(DECLARED[second])]
    assert prepare(tasks, None, True).space == prepare(tasks[::-1], None, True).space == (joined,)


@lenient
def test_a_choice_that_is_no_number_joins_a_short_range_and_no_long_one():
    listed = task_of(Categorical("p", [None, 3, 30]))
    (p,) = prepare([listed, task_of(Integer("p", 1, 4))], None, True).space
    assert p.choices == (None, 3, 30, 1, 2, 4)
    with pytest.raises(ValueError, match="'p' is a range in one task, and has the choice None"):
        prepare([listed, task_of(Real("p", 1, 4))], None, True)


def test_a_log_scale_that_negative_values_rule_out_is_named():
    with pytest.warns(DKNWarning, match="'p' has a log scale in some tasks"):
        prepare([task_of(DECLARED[7]), task_of(Real("p", -1, 1))], None, True)


@lenient
def test_a_log_scale_with_zero_leads_to_the_optimum(tmp_path):
    def task(p, seed):
        X = Space([p]).sample(16, seed).index_fill(0, torch.tensor(0), p.lower)
        return SourceTask(X, ((X + 1e-7).log10() + 4) ** 2, space=[p], minimize=True)

    tasks = [task(Real("decay", 1e-6, 0.1, log=True), seed) for seed in range(3)]
    meta_train([task(Real("decay", 0, 0.1), 3), *tasks], **TINY).save(tmp_path / "prior")
    optimizer = DKNOptimizer(DKNPrior.load(tmp_path / "prior"))
    assert optimizer.ask().log10().item() == pytest.approx(-4, abs=0.4)
    optimizer.tell({"decay": 0}, 9.0)
    assert optimizer.space.snap(optimizer.space.from_unit(torch.zeros(1, 1).double())) == 0


@lenient
def test_a_column_that_spans_decades_from_zero_gets_a_log_scale():
    decay = np.r_[0, 0, np.geomspace(1e-6, 0.1, 20)]
    log = pd.DataFrame({"decay": np.random.default_rng(0).permutation(decay), "y": range(22)})
    assert read_tasks(log, outcome="y").space[0] == Real("decay", 0, 0.1, True, offset=1e-6)


@lenient
def test_tasks_that_differ_on_when_a_parameter_applies_decide_together():
    def with_methods(methods, on=None):
        rule = on and {"method": on}
        return task_of(Categorical("method", methods), Real("momentum", 0, 1, active_when=rule))

    tasks = [with_methods(["sgd"]), with_methods(["adam", "sgd"], ["sgd"])]
    tasks += [with_methods(["rms", "adam"], ["rms"]), task_of(Categorical("method", ["lion"]))]
    assert prepare(tasks, None, True).space[1].active_when == {"method": ["sgd", "rms"]}


def test_each_outcome_keeps_its_direction(tmp_path):
    past = [client_for(None, objective="accuracy, -latency") for _ in range(3)]
    for seed, client in enumerate(past):
        for a, b in points(10, seed).tolist():
            attach(client, {"a": a, "b": b}, {"accuracy": 1 - (a - 0.3) ** 2, "latency": a + b})
    tasks = tasks_from_experiments(past[:2], metric=["latency", "accuracy"])
    tasks += tasks_from_experiments(past[2], metric=["accuracy", "latency"])
    meta_train(tasks, **TINY).save(tmp_path / "prior")
    prior = DKNPrior.load(tmp_path / "prior")
    assert (prior["latency"].minimize, prior["accuracy"].minimize) == (True, False)
    assert DKNOptimizer(prior["accuracy"]).ask()[0, 0].item() == pytest.approx(0.3, abs=0.15)
    with pytest.warns(DKNWarning, match="will minimise 'accuracy'"):
        optimizer = DKNOptimizer(prior, objective="latency, -accuracy")
    assert [optimizer.to_task().direction(name) for name in prior.outcomes] == [False, True]


def test_choices_that_tasks_spell_in_other_cases_are_pointed_out():
    def task(*choices):
        space = [Categorical("mode", choices)]
        return SourceTask([[0], [1]], [len(choices[0]), 0.5], space=space)

    with pytest.warns(DKNWarning, match="'mode' has the choices 'Eco', 'eco', each from other"):
        prepare([task("eco", "fast"), task("Eco", "fast")], None, False)
    assert prepare([task("Co", "CO"), task("Co", "Ni")], None, False).repairs == []
