"""The stopping strategy and `drift` under Ax's own loops."""

import json

import pytest
from ax.core import (
    Experiment,
    Objective,
    OptimizationConfig,
    ParameterType,
    RangeParameter,
    SearchSpace,
)
from ax.exceptions.core import OptimizationShouldStop
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy
from ax.metrics.noisy_function import GenericNoisyFunctionMetric
from ax.orchestration.orchestrator import Orchestrator, OrchestratorOptions
from ax.runners.synthetic import SyntheticRunner
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json

from botorch_dkn import DKNOptimizer
from botorch_dkn.ax import DKNStoppingStrategy, dkn_generation_strategy
from tests.ax.helpers import attach, client_for, height, run
from tests.helpers import SQUARE

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def test_it_stops_an_ax_client_where_ask_and_tell_would(prior):
    stopping = DKNStoppingStrategy(prior, tolerance=0.02)
    assert isinstance(stopping, BaseGlobalStoppingStrategy)
    client = AxClient(dkn_generation_strategy(prior), global_stopping_strategy=stopping)
    client.create_experiment(
        [{"name": name, "type": "range", "bounds": [0.0, 1.0]} for name in "ab"],
        objectives={"y": ObjectiveProperties(minimize=False)},
    )
    optimizer = DKNOptimizer(prior, space=SQUARE)
    while optimizer.chance_near_optimum(0.02) < 0.9 and len(optimizer.X) < 20:
        setting, index = client.get_next_trial()
        client.complete_trial(index, outcome := height(**setting, centre=(0.6, 0.4)))
        optimizer.tell(setting, outcome["y"])
    with pytest.raises(OptimizationShouldStop, match="recommended one is"):
        client.get_next_trial()
    assert len(optimizer.X) > 1
    assert optimizer.best[1] > 0.98


def test_it_ends_an_orchestrators_run(prior):
    metric = GenericNoisyFunctionMetric("y", lambda p: height(**p)["y"], lower_is_better=False)
    experiment = Experiment(
        SearchSpace([RangeParameter(name, ParameterType.FLOAT, 0, 1) for name in "ab"]),
        optimization_config=OptimizationConfig(Objective(metric=metric, minimize=False)),
        tracking_metrics=[metric],
        runner=SyntheticRunner(),
    )
    options = OrchestratorOptions(
        global_stopping_strategy=DKNStoppingStrategy(prior, tolerance=0.05),
        max_pending_trials=1,
        init_seconds_between_polls=0,
        min_seconds_before_poll=0,
    )
    Orchestrator(experiment, dkn_generation_strategy(prior), options).run_n_trials(20)
    assert len(experiment.trials) < 12
    assert experiment.lookup_data().df["mean"].max() > 0.95


def test_a_snapshot_keeps_the_rule_and_drift(prior, tmp_path):
    run(client := client_for(prior, drift=True), height, 8)
    stopping = DKNStoppingStrategy(prior, 0.03, 0.85)
    stored = object_from_json(json.loads(json.dumps(object_to_json(stopping))))
    assert (stored.tolerance, stored.confidence) == (0.03, 0.85)
    verdict = stopping.should_stop_optimization(client._experiment)
    assert verdict[0]
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    client = type(client).load_from_json_file(path)
    assert stored.should_stop_optimization(client._experiment) == verdict

    def changed(a, b):
        return {"y": height(a, b, centre=(0.85, 0.15))["y"] - 0.2}

    attach(client, setting := {"a": 0.68, "b": 0.33}, changed(**setting))
    assert not stored.should_stop_optimization(client._experiment)[0]
    assert max(row["y"] for row in run(client, changed, 8)) > 0.77
    assert client.predict([setting])[0]["y"][0] == pytest.approx(changed(**setting)["y"], abs=0.1)


def test_it_waits_for_running_trials_and_refuses_nonsense(prior):
    run(client := client_for(prior), height, 6)
    client.get_next_trials(1)
    assert not DKNStoppingStrategy(prior, 0.5).should_stop_optimization(client._experiment)[0]
    eager = DKNStoppingStrategy(prior, 0.5, inactive_when_pending_trials=False)
    assert eager.should_stop_optimization(client._experiment)[0]
    with pytest.raises(ValueError, match="positive"):
        DKNStoppingStrategy(prior, 0)
    with pytest.raises(ValueError, match="between 0 and 1"):
        DKNStoppingStrategy(prior, 0.1, 90)
