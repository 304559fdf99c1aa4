"""The strategy, through Ax's real Client."""

import itertools
import math
from functools import partial

import pytest
import torch
from ax.analysis.plotly.cross_validation import CrossValidationPlot
from ax.api.client import Client
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.core.analysis_card import ErrorAnalysisCard
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from botorch.acquisition import qKnowledgeGradient, qUpperConfidenceBound

from botorch_dkn import DKNModel, DKNOptimizer, DKNWarning, SourceTask, meta_train
from botorch_dkn.ax import dkn_generation_node, dkn_generation_strategy, dkn_generator_spec
from botorch_dkn.systems import PaperSystem
from tests.ax.helpers import (
    GAIN,
    HORIZON,
    MODE,
    attach,
    choice,
    client_for,
    cost,
    height,
    nodes,
    real,
    run,
)
from tests.helpers import MIXED, MODES, UNIT, bowl_tasks, mixed_cost, mixed_costs


def gaps(settings):
    return [math.dist(*(p.values() for p in pair)) for pair in itertools.combinations(settings, 2)]


@pytest.fixture(scope="module")
def load_prior():
    """A second metric, equal to the first parameter give or take a little."""
    tasks = [SourceTask(t.X, t.X[:, :1] + 0.005 * i) for i, t in enumerate(bowl_tasks(6))]
    return meta_train(tasks, bounds=UNIT, minimize=True, steps=100)


def with_load(a, b):
    return height(a, b) | {"load": a + 0.01}


def test_the_papers_target_is_tuned_within_five_trials(paper_system_prior):
    system, client = PaperSystem(), client_for(paper_system_prior, [real("r", -10, 10)], "J")
    rows = run(client, lambda r: {"J": float(system([[r]]))}, 5)
    assert system.regret([[row["r"]] for row in rows]).min() < 1e-4
    assert nodes(client) == ["DKN"] * 5


def test_parameters_are_matched_by_name_and_predictions_are_the_models(mixed_prior):
    client = client_for(mixed_prior, [choice("mode", MODES[::-1]), HORIZON, GAIN], "-cost")
    rows = run(client, cost, 3)
    assert min(row["cost"] for row in rows) < 1.05
    X, probes = MIXED.from_dicts(rows), MIXED.sample(4, 1)
    expected = DKNModel(X, mixed_costs(X), prior=mixed_prior).posterior(probes)
    predicted = torch.tensor([p["cost"] for p in client.predict(MIXED.to_dicts(probes))]).double()
    assert torch.allclose(predicted[:, :1], expected.mean, rtol=1e-4)
    assert torch.allclose(predicted[:, 1:], expected.variance.sqrt(), rtol=1e-2)


def test_fixed_parameters_and_numeric_choices(mixed_prior):
    parameters = [GAIN, choice("horizon", [2, 4, 8, 16], ordered=True), choice("mode", ["fast"])]
    client = client_for(mixed_prior, parameters, "-cost")
    setting = {"gain": 3.0, "horizon": 8, "mode": "fast"}
    assert client.predict([setting])[0]["cost"][0] == pytest.approx(mixed_cost(**setting), abs=0.4)
    (row,) = run(client, cost, 1, fixed_parameters={"gain": 0.5})
    assert row["gain"] == pytest.approx(0.5)
    assert row["horizon"] in (8, 16)


def test_a_fixed_parameter_keeps_its_position_for_a_prior_without_names(prior):
    (row,) = run(client_for(prior, [choice("a", [0.5]), real("b")]), height, 1)
    assert row["b"] == pytest.approx(0.3, abs=0.08)


def test_a_batch_is_spread_out_within_the_constraints(prior):
    client = client_for(prior, [real("a", 0.2, 0.9), real("b")], constraints=["a + b <= 0.8"])
    trials = list(client.get_next_trials(4).values())
    assert all(t["a"] + t["b"] <= 0.8 + 1e-6 and t["a"] >= 0.2 for t in trials)
    assert min(gaps(trials)) > 0.01


def test_several_arms_in_one_generator_run(prior):
    experiment = client_for(None)._experiment
    arms = dkn_generation_strategy(prior).gen_single_trial(experiment, n=3).arms
    assert min(gaps([arm.parameters for arm in arms])) > 0.01


@pytest.mark.parametrize("how", ["failed", math.nan, -math.inf, -1e30])
@pytest.mark.filterwarnings("ignore:A finite value")
def test_a_trial_without_a_measurement_is_not_repeated(prior, how):
    client = client_for(prior)
    ((index, first),) = client.get_next_trials(1).items()
    if isinstance(how, str):
        getattr(client, f"mark_trial_{how}")(index)
    else:
        client.complete_trial(index, {"y": how})
    rows = run(client, height, 3)
    assert all(math.dist(first.values(), (row["a"], row["b"])) > 0.01 for row in rows)
    assert max(row["y"] for row in rows) > 0.9


def test_attached_trials_count_at_once_with_or_without_standard_errors(prior):
    client, at = client_for(prior), {"a": 0.5, "b": 0.5}
    before = client.predict([at])[0]["y"]
    attach(client, at, {"y": (0.9, 0.001), "other": (3.0, 0.1)})
    attach(client, {"a": 0.2, "b": 0.6}, height(0.2, 0.6) | {"other": 5.0})
    after = client.predict([at])[0]
    assert after["y"][0] == pytest.approx(0.9, abs=0.005)
    assert after["y"][1] < before[1] / 10
    assert 3 <= after["other"][0] < 4
    assert len(client.get_next_trials(1)) == 1


def test_what_the_prior_never_saw_is_unknown_with_one_warning(mixed_prior):
    parameters = [GAIN, HORIZON, choice("mode", [*MODES, "turbo"]), real("bias")]
    client = client_for(mixed_prior, parameters, "-cost")
    with pytest.warns(DKNWarning, match="(?s)'turbo'.*'bias'") as caught:
        run(client, cost, 2)
    assert sum(w.category is DKNWarning for w in caught) == 1
    at = {"gain": 3.0, "horizon": 12, "bias": 0.5}
    client = client_for(mixed_prior, parameters, "-cost")
    attach(client, at | {"mode": "normal"}, cost(**at, mode="normal"))
    with pytest.warns(DKNWarning, match="'turbo'"):
        seen, unseen = client.predict([at | {"mode": "eco"}, at | {"mode": "turbo"}])
    assert unseen["cost"][1] > seen["cost"][1]


def test_a_mismatch_lists_both_sides_and_does_not_spoil_a_save(mixed_prior, tmp_path):
    client = client_for(mixed_prior, [real("speed")], "-cost")
    with pytest.raises(ValueError, match="'horizon'.*'speed'"):
        client.get_next_trials(1)
    client.save_to_json_file(str(tmp_path / "run.json"))
    assert (tmp_path / "run.json").stat().st_size > 1000


def test_priors_must_name_the_experiments_metrics(prior):
    with pytest.raises(ValueError, match="'speed'.*'y'"):
        client_for({"speed": prior}).get_next_trials(1)
    with pytest.raises(ValueError, match="Say which"):
        client_for(prior, objective="y, -load").get_next_trials(1)
    with pytest.raises(TypeError, match="DKNPrior.load"):
        dkn_generation_strategy("prior.safetensors")


def test_a_limit_shapes_trial_zero(prior, load_prior):
    client = client_for({"y": prior, "load": load_prior}, limits=["load <= 0.4"])
    rows = run(client, with_load, 5)
    assert 0.25 < rows[0]["load"] <= 0.4
    best, outcome, *_ = client.get_best_parameterization()
    assert outcome["load"][0] <= 0.4
    assert height(**best)["y"] > height(0.39, 0.33)["y"] - 0.05


def test_a_limit_without_a_prior_gets_a_standard_gp(prior):
    client = client_for(prior, limits=["load <= 0.5"])
    assert client.predict([{"a": 0.5, "b": 0.5}])[0].keys() == {"y"}
    rows = run(client, with_load, 8)
    assert max(row["y"] for row in rows if row["load"] <= 0.5) > 0.6


@pytest.mark.parametrize("both", [True, False])
def test_several_objectives(prior, load_prior, both):
    client = client_for({"y": prior} | ({"load": load_prior} if both else {}), objective="y, -load")
    rows = run(client, with_load, 2 if both else 4, batch=2)
    assert min(gaps([{k: row[k] for k in "ab"} for row in rows])) > 0.01
    frontier = client.get_pareto_frontier()
    assert len(frontier) >= 2
    assert all(
        outcome["y"][0] == pytest.approx(height(**p)["y"], abs=0.1) for p, outcome, *_ in frontier
    )


def test_misleading_history_hands_over_as_the_optimizer_would(prior):
    def wave(a, b):
        return {"y": -height(a, b, centre=(0.6, 0.4))["y"] + math.sin(9 * a)}

    client = client_for(prior)
    rows = run(client, wave, 10)
    assert {"DKN", "GP"} <= set(nodes(client))
    for turn, node in enumerate(nodes(client)):
        optimizer = DKNOptimizer(prior)
        for row in rows[:turn]:
            optimizer.tell([row["a"], row["b"]], row["y"])
        optimizer.ask(candidates=UNIT)
        assert optimizer.origins == [node.lower()]


@pytest.mark.filterwarnings("ignore:A finite value")
def test_the_gp_node_copes_with_failures_mixed_errors_and_mixed_parameters(mixed_prior):
    client = client_for(mixed_prior, [GAIN, HORIZON, MODE], "-cost")
    for i, setting in enumerate(MIXED.to_dicts(MIXED.sample(10, 0))):
        value = [math.inf, math.nan, 1e30][i] if i < 3 else 3 + math.sin(7 * i)
        attach(client, setting, {"cost": (value, 0.01) if i % 2 else value})
    (row,) = run(client, cost, 1)
    assert nodes(client)[-1] == "GP"
    assert row["mode"] in MODES


def test_analyses_and_the_best_point(prior):
    client = client_for(prior)
    run(client, partial(height, centre=(0.75, 0.25)), 5)
    best, outcome, *_ = client.get_best_parameterization()
    assert outcome["y"][0] == pytest.approx(height(**best, centre=(0.75, 0.25))["y"], abs=0.01)
    (card,) = client.compute_analyses([CrossValidationPlot()], display=False)
    assert not any(isinstance(leaf, ErrorAnalysisCard) for leaf in card.flatten())
    table = card.flatten()[0].df
    assert (table["predicted"] - table["observed"]).abs().median() < 0.05


@pytest.mark.parametrize(
    ("acquisition", "options"),
    [(qUpperConfidenceBound, {"beta": 0.5}), (qKnowledgeGradient, {"num_fantasies": 2})],
)
def test_the_acquisition_class_is_an_option(prior, acquisition, options, monkeypatch):
    client = client_for(prior, botorch_acqf_class=acquisition, botorch_acqf_options=options)
    run(client, height, 1)
    calls, forward = [], acquisition.forward
    monkeypatch.setattr(acquisition, "forward", lambda *a, **k: calls.append(1) or forward(*a, **k))
    client.get_next_trials(1)
    assert calls


def test_the_node_and_the_spec_compose(prior, paper_recipe_prior):
    for node in (
        dkn_generation_node(prior, name="mine"),
        GenerationNode("mine", [dkn_generator_spec(prior)]),
        dkn_generation_node(paper_recipe_prior, name="mine"),
    ):
        client = client_for(None)
        client.set_generation_strategy(GenerationStrategy(nodes=[node]))
        assert max(row["y"] for row in run(client, height, 2, batch=2)) > 0.7
        assert nodes(client) == ["mine"] * 4


class Rig(IRunner):
    def run_trial(self, trial_index, parameterization):
        return dict(parameterization)

    def poll_trial(self, trial_index, trial_metadata):
        return TrialStatus.COMPLETED


class Gauge(IMetric):
    """It gives no reading for trial 0."""

    def fetch(self, trial_index, trial_metadata):
        if trial_index == 0:
            raise RuntimeError("no reading")
        return 0, height(trial_metadata["a"], trial_metadata["b"])["y"]


@pytest.mark.parametrize("workers", [1, 5])
def test_the_orchestrator_runs_each_setting_of_a_small_space_once_and_returns(prior, workers):
    client = client_for(prior, [choice("a", [0.3, 0.7], True), choice("b", [0.2, 0.5], True)])
    client.configure_runner(Rig())
    client.configure_metrics([Gauge("y")])
    client.run_trials(9, workers, tolerated_trial_failure_rate=0.9, initial_seconds_between_polls=0)
    table = client.summarize()
    assert len(table) == len(table.drop_duplicates(["a", "b"])) == 4


def test_the_clients_seed_is_the_runs(prior):
    def batch(seed):
        client = Client(random_seed=seed)
        client.configure_experiment([real("a"), real("b")])
        client.configure_optimization("y")
        client.set_generation_strategy(dkn_generation_strategy(prior))
        return client.get_next_trials(2)

    assert batch(1) == batch(1) != batch(2)


def test_a_one_shot_function_is_refused_under_an_outcome_constraint(rich_prior):
    client = client_for(rich_prior, limits=["load <= 0.5"], botorch_acqf_class=qKnowledgeGradient)
    with pytest.raises(ValueError, match="would ignore the constraint"):
        client.get_next_trials(1)
