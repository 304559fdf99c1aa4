"""The library as a guest in Ax: what it wraps, whose seed it takes, and what it leaves alone."""

import json
import sqlite3
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.benchmark.benchmark import run_optimization_with_orchestrator
from ax.benchmark.benchmark_method import BenchmarkMethod
from ax.benchmark.problems.synthetic.from_botorch import create_problem_from_botorch
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.storage.json_store.encoder import object_to_json
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory
from botorch.acquisition import PosteriorStandardDeviation
from botorch.test_functions import Branin

from botorch_dkn import DKNOptimizer, DKNWarning
from botorch_dkn.ax import PriorFile, as_optimizer, dkn_generation_node, dkn_generation_strategy
from botorch_dkn.ax.internals.access import strategy_options
from tests.ax.helpers import attach, client_for, real
from tests.helpers import FIXTURES, points

WRAPPED = """
import sys
from ax.api.client import Client
from ax.service.utils.best_point_mixin import BestPointMixin
from ax.storage.json_store import decoder

def functions():
    save = Client._save_generation_strategy_to_db_if_possible
    return save, BestPointMixin._get_best_trial, decoder.trials_from_json

before = functions()
import botorch_dkn.ax
assert functions() == before
assert len(botorch_dkn.ax.tasks_from_experiments(sys.argv[2])[0]) == 11
assert functions() == before
Client.load_from_json_file(sys.argv[1])
once = functions()
assert all(new is not old for new, old in zip(once, before))
Client.load_from_json_file(sys.argv[1])
assert functions() == once
"""


def test_ax_is_wrapped_only_once_a_strategy_of_ours_is_read(tmp_path):
    client = client_for(None)
    for a, b in points(11).tolist():
        attach(client, {"a": a, "b": b}, {"y": a})
    client.save_to_json_file(str(path := tmp_path / "sorted.json"))
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    command = [sys.executable, "-c", WRAPPED, FIXTURES / "snapshot-v1.json", path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


FIRST_LINE = """
import sys
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from botorch_dkn import DKNPrior
from botorch_dkn.ax import as_optimizer, dkn_generation_strategy

client = Client(random_seed=5)
client.configure_experiment([RangeParameterConfig(name, (0, 1), "float") for name in "ab"])
client.configure_optimization("y")
client.set_generation_strategy(dkn_generation_strategy(DKNPrior.load(sys.argv[1])))
assert as_optimizer(client)._run.setup.seed == 5
"""


def test_the_first_strategy_of_a_process_takes_its_clients_seed():
    command = [sys.executable, "-c", FIRST_LINE, FIXTURES / "prior-v4.safetensors"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_another_generator_with_a_keyword_of_ours_is_left_alone(prior):
    dkn_generation_strategy(prior)
    spec = GeneratorSpec(Generators.SOBOL, generator_kwargs={"priors": "theirs"})
    client = client_for(None)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("theirs", [spec])]))
    assert spec.generator_kwargs == {"priors": "theirs"}
    assert strategy_options(client._generation_strategy) is None
    assert "botorch_dkn_seed" not in client._experiment._properties


def client_with(strategy, seed):
    client = Client(random_seed=seed)
    client.configure_experiment([real("a"), real("b")])
    client.configure_optimization("y")
    client.set_generation_strategy(strategy)
    return client


def batch(client):
    return [value for x in client.get_next_trials(2).values() for value in (x["a"], x["b"])]


def test_a_strategy_takes_the_seed_of_each_client_and_keeps_none(prior, tmp_path):
    asked = [DKNOptimizer(prior, seed=seed).ask(2).flatten().tolist() for seed in range(4)]
    expected = [pytest.approx(each, abs=1e-10) for each in asked]
    assert all(asked[i] != expected[j] for i in range(4) for j in range(i))
    strategy = dkn_generation_strategy(prior)
    options = dict(strategy._nodes[0].generator_spec.generator_kwargs)
    assert batch(client_with(strategy, 1)) == expected[1]
    assert batch(client_with(strategy.clone_reset(), 2)) == expected[2]
    assert batch(client_with(strategy, 3)) == expected[3]
    torch.manual_seed(2)
    assert batch(client_with(strategy.clone_reset(), None)) == expected[0]
    assert strategy._nodes[0].generator_spec.generator_kwargs == options
    assert batch(client_with(dkn_generation_strategy(prior, seed=1), 2)) == expected[1]

    client = client_with(strategy.clone_reset(), 2)
    assert as_optimizer(client).ask(2).flatten().tolist() == expected[2]
    client.save_to_json_file(path := str(tmp_path / "run.json"))
    assert batch(Client.load_from_json_file(path)) == expected[2]


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
def test_the_replications_of_axs_benchmark_runner_differ(prior):
    problem = create_problem_from_botorch(
        test_problem_class=Branin, test_problem_kwargs={}, num_trials=3
    )
    method = BenchmarkMethod(name="DKN", generation_strategy=dkn_generation_strategy(prior))

    def replication(seed):
        experiment = run_optimization_with_orchestrator(problem, method, seed)
        return [arm.parameters for arm in experiment.arms_by_name.values()]

    assert replication(1) == replication(1) != replication(2)


@pytest.mark.parametrize("fallback", [True, False])
def test_a_copy_keeps_the_fallback_of_its_strategy_in_every_version(prior, tmp_path, fallback):
    client = client_for(prior, fallback=fallback)
    for a, b in points(8).tolist():
        attach(client, {"a": a, "b": b}, {"y": float(np.sin(20 * a))})
    snapshot = client._to_json_snapshot()
    older = json.loads(json.dumps(snapshot).replace('"format_version": 3', '"format_version": 2'))
    older["generation_strategy"]["nodes"][0]["generator_specs"][0]["generator_kwargs"].pop(
        "fallback", None
    )
    for source in (client, snapshot, older):
        (optimizer := as_optimizer(source)).ask()
        assert optimizer.origins == ["gp" if fallback else "dkn"]


def test_a_version_3_snapshot_opens():
    setup = as_optimizer(FIXTURES / "snapshot-v3.json")._run.setup
    assert (setup.seed, setup.fallback, setup.max_step) == (7, True, 0.5)


def test_a_strategy_that_a_database_would_lose_is_pointed_out(prior, tmp_path):
    prior.save(path := tmp_path / "prior.safetensors")
    year = {"conditions": ["b"], "expected_conditions": pd.DataFrame({"b": points(365)[:, 0]})}
    for build in (dkn_generation_strategy, dkn_generation_node):
        with pytest.warns(DKNWarning, match="holds 4,096"):
            build(PriorFile(path), **year)
    assert len(json.dumps(object_to_json(dkn_generation_strategy(PriorFile(path))._nodes))) < 4096

    def connect():  # without a URL, nothing says that this is SQLite
        return sqlite3.connect(tmp_path / "runs.db")

    init_engine_and_session_factory(url=f"sqlite:///{tmp_path / 'runs.db'}", force_init=True)
    create_all_tables(get_engine())
    client = client_for(None, storage=StorageConfig(creator=connect))
    with pytest.warns(DKNWarning, match="as a PriorFile"):
        client.set_generation_strategy(dkn_generation_strategy(prior))


def test_a_class_that_ax_cannot_store_is_pointed_out(prior):
    with pytest.warns(DKNWarning, match="register_acquisition_function"):
        dkn_generation_strategy(prior, botorch_acqf_class=PosteriorStandardDeviation)
