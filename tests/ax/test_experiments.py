"""Ax and ask-and-tell agree, and experiments are read as Ax means them."""

import math

import pandas as pd
import pytest
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.core import (
    Arm,
    ChoiceParameter,
    Data,
    Experiment,
    Metric,
    ParameterType,
    RangeParameter,
    SearchSpace,
)

from botorch_dkn import DKNOptimizer, DKNWarning
from botorch_dkn.ax import dkn_generation_strategy, tasks_from_experiments
from botorch_dkn.model import outcome as outcome_models
from tests.ax.helpers import attach, client_for, height, nodes, real, run
from tests.helpers import facts_of, machine, points

lenient = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")


def measure(a, b, **_):
    return dict(zip(["y", "load"], machine(torch.tensor([a, b]).double()).tolist(), strict=True))


def stranger(a, b, **_):
    return measure(a, b) | {"y": 9 + math.sin(7 * a) * (1 + b)}


def ask(client, **options):
    ((index, setting),) = client.get_next_trials(1, **options).items()
    return index, setting


def survey(client, outcome=measure):
    for a, b in points(8).tolist():
        attach(client, {"a": a, "b": b}, outcome(a, b))


@pytest.mark.parametrize(
    ("outcome", "limits", "options"),
    [
        (stranger, None, {}),
        (measure, ["load <= 0.5"], {"risk": 0.05, "max_step": 0.3, "context": facts_of(0)}),
    ],
)
def test_ax_and_ask_and_tell_make_the_same_trials(rich_prior, outcome, limits, options):
    client = client_for(rich_prior, limits=limits, **options)
    rows = run(client, outcome, 8 if outcome is stranger else 4)
    optimizer = DKNOptimizer(rich_prior, constraints=limits, **options)
    for row in rows:
        assert optimizer.ask()[0].tolist() == pytest.approx([row["a"], row["b"]], abs=0.01)
        optimizer.tell(row, row)
    assert optimizer.origins == [node.lower() for node in nodes(client)]
    assert set(optimizer.origins) - {"spread"} == {"dkn", "gp" if outcome is stranger else "dkn"}


def test_each_model_is_built_once_for_a_suggestion(rich_prior, monkeypatch):
    survey(client := client_for(rich_prior, limits=["load <= 0.5"]))
    calls, weigh = [], outcome_models.weigh
    monkeypatch.setattr(outcome_models, "weigh", lambda *args: calls.append(1) or weigh(*args))
    client.get_next_trials(2)
    assert len(calls) == 2


def test_a_trial_that_reports_progress_is_still_running(prior):
    index, first = ask(client := client_for(prior))
    client.attach_data(index, {"y": 0.5}, progression=1)
    assert math.dist(first.values(), ask(client)[1].values()) > 0.005


def branching():
    mode = ChoiceParameterConfig(
        name="mode",
        values=["p", "q"],
        parameter_type="str",
        is_ordered=False,
        dependent_parameters={"p": ["u"], "q": ["v"]},
    )
    return [real("a"), real("b"), mode, real("u"), real("v")]


@lenient
@pytest.mark.parametrize(
    "parameters",
    [
        branching(),
        [
            real("a"),
            DerivedParameterConfig(name="b", expression_str="1 - a", parameter_type="float"),
        ],
        [
            real("a"),
            RangeParameterConfig(
                name="b", bounds=(0.1, 0.5), parameter_type="float", step_size=0.1
            ),
        ],
    ],
    ids=["hierarchical", "derived", "steps"],
)
def test_a_search_space_works_under_the_prior_its_fallback_and_as_history(rich_prior, parameters):
    index, first = ask(client := client_for(rich_prior, parameters))
    assert first["a"] == pytest.approx(0.68, abs=0.1)
    client.mark_trial_failed(index)

    def unrelated(a, b, **_):
        return measure(a, b) | {"y": math.sin(12 * a) + math.cos(9 * b)}

    rows = []
    # New parameters may account for a difference, so ruling the history out takes more trials.
    while len(rows) < 3 * len(parameters) + 2 and nodes(client)[-1] == "DKN":
        rows += run(client, unrelated, 1)
    assert set(nodes(client)) > {"DKN"}
    for row in rows:
        setting = {name: value for name, value in row.items() if name not in ("y", "load")}
        assert client._experiment.search_space.check_membership(setting)
        assert setting != first
    (task,) = tasks_from_experiments(
        client, ["y", "load"], context=[{"site": "north"}], failures=True
    )
    assert task.Y[1:].tolist() == [[row["y"], row["load"]] for row in rows]
    assert (task.failed.tolist(), task.context) == ([True] + [False] * len(rows), {"site": "north"})


def plain_experiment():
    ranges = [RangeParameter(name, ParameterType.FLOAT, 0, 1) for name in "ab"]
    return Experiment(SearchSpace(ranges), name="past", tracking_metrics=[Metric("y")])


@lenient
def test_earlier_trials_take_an_added_parameters_backfill_value(rich_prior):
    (client := Client()).set_experiment(experiment := plain_experiment())
    client.configure_optimization(objective="y")
    client.set_generation_strategy(dkn_generation_strategy(rich_prior))
    run(client, height, 1)
    index, failed = ask(client)
    client.mark_trial_failed(index)
    experiment.add_parameters_to_search_space(
        [RangeParameter("c", ParameterType.FLOAT, 0, 1, backfill_value=0.5)]
    )
    setting = ask(client, fixed_parameters={"c": 0.5})[1]
    assert math.dist(failed.values(), (setting["a"], setting["b"])) > 0.005
    assert tasks_from_experiments(client)[0].X[:, 2].tolist() == [0.5]


def test_a_past_experiment_brings_its_context_and_names_its_constrained_metric(rich_prior):
    client = Client()
    client.configure_experiment([real("a"), real("b")])
    client.configure_optimization(objective="y", outcome_constraints=["load <= 0.8"])
    client.set_generation_strategy(dkn_generation_strategy(rich_prior, context=facts_of(0.1)))
    run(client, measure, 2)
    with pytest.warns(DKNWarning, match=r"give metric=\['y', 'load'\]"):
        (task,) = tasks_from_experiments(client._to_json_snapshot())
    assert (task.outcomes, task.context) == (["y"], facts_of(0.1))
    (task,) = tasks_from_experiments(client, ["y", "load"], context={})
    assert (task.outcomes, task.context) == (["y", "load"], {})


def test_an_abandoned_arm_is_no_history():
    trial = (experiment := plain_experiment()).new_batch_trial()
    trial.add_arms_and_weights([Arm({"a": a, "b": 0.5}) for a in (0.1, 0.9)])
    trial.mark_running(no_runner_required=True)
    rows = {"arm_name": [arm.name for arm in trial.arms], "mean": [7.0, 1.0], "sem": 0.0}
    experiment.attach_data(
        Data(
            df=pd.DataFrame(rows | {"trial_index": 0, "metric_name": "y", "metric_signature": "y"})
        )
    )
    trial.mark_arm_abandoned(trial.arms[0].name)
    trial.mark_completed()
    assert tasks_from_experiments(experiment, "y")[0].Y.tolist() == [[1.0]]


@lenient
def test_a_far_out_value_of_a_limited_metric_is_a_measurement(prior):
    survey(client := client_for(prior, limits=["load >= 100"]))
    attach(client, best := {"a": 0.7, "b": 0.3}, height(**best) | {"load": 150.0})
    assert client.get_best_parameterization()[0] == best


@lenient
def test_a_failed_trial_is_not_on_the_frontier(rich_prior):
    survey(client := client_for(rich_prior, objective="y, -load"))
    attach(client, {"a": 0.5, "b": 0.33}, {"y": -1e9, "load": 1e9})
    for modelled in (True, False):
        assert 8 not in [index for *_, index, _ in client.get_pareto_frontier(modelled)]


def test_a_limit_on_one_of_two_objectives_shapes_trial_zero(rich_prior):
    client = client_for(rich_prior, objective="y, -load", limits=["y >= -1", "load <= 0.25"])
    assert ask(client)[1]["a"] < 0.25


@pytest.mark.parametrize(
    "extra",
    [
        RangeParameter("epochs", ParameterType.INT, 1, 50, is_fidelity=True, target_value=50),
        ChoiceParameter(
            "site",
            ParameterType.STRING,
            ["lab", "field"],
            False,
            True,
            target_value="field",
            sort_values=False,
        ),
    ],
    ids=["fidelity", "task"],
)
def test_a_fidelity_or_a_task_is_held_at_its_target_with_a_warning(rich_prior, extra):
    ranges = [RangeParameter(name, ParameterType.FLOAT, 0, 1) for name in "ab"]
    (client := Client()).set_experiment(Experiment(SearchSpace([*ranges, extra])))
    client.configure_optimization(objective="y")
    client.set_generation_strategy(dkn_generation_strategy(rich_prior))
    with pytest.warns(DKNWarning) as seen:
        rows = run(client, lambda a, b, **_: height(a, b), 3)
    assert any("target value" in str(each.message) for each in seen)
    assert [row[extra.name] for row in rows] == [extra.target_value] * 3
