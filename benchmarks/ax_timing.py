"""The time of `get_next_trials`, beside Ax's default strategy and Ax's own transfer learning."""

import logging
import multiprocessing
import statistics
import warnings
from functools import partial
from multiprocessing.connection import Connection

import torch
from ax.adapter.transfer_learning.adapter import transfer_learning_generator_specs_constructor
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.core.auxiliary import AuxiliaryExperimentPurpose
from ax.core.auxiliary_source import AuxiliarySource
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy

from benchmarks.speed import CUBE, loops, seconds
from botorch_dkn import SourceTask, meta_train
from botorch_dkn.ax import dkn_generation_strategy
from botorch_dkn.systems import PIDLoop, source_tasks

NAMES, ATTACHED = ("x0", "x1", "x2"), 8


def _client(name: str, task: SourceTask, rows: int) -> Client:
    logging.disable(logging.INFO)
    client = Client(random_seed=0)
    client.configure_experiment(
        [RangeParameterConfig(name=n, bounds=(0, 1), parameter_type="float") for n in NAMES],
        name=name,
    )
    client.configure_optimization(objective="y")
    for x, y in zip(task.X[:rows].tolist(), task.Y[:rows, 0].tolist(), strict=True):
        client.complete_trial(client.attach_trial(dict(zip(NAMES, x, strict=True))), {"y": y})
    return client


def _transfer(pipe: Connection, sources: int, rows: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    *past, target = loops(sources + 1, 50)
    client, purpose = _client("target", target, ATTACHED), AuxiliaryExperimentPurpose
    client._experiment.auxiliary_experiments_by_purpose[purpose.TRANSFERABLE_EXPERIMENT] = [
        AuxiliarySource(_client(f"source {i}", task, rows)._experiment)
        for i, task in enumerate(past)
    ]
    specs, _ = transfer_learning_generator_specs_constructor(use_model_selection=False)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("transfer", specs)]))
    pipe.send("ready")
    pipe.send(seconds(partial(client.get_next_trials, 1)))


def timing(quick: bool) -> dict:
    """The median time of a trial after eight attached ones. Transfer learning runs once, capped."""
    sources, rows, cap = (2, 5, 60) if quick else (20, 50, 120)
    tasks = loops(sources + (1 if quick else 9), 50)
    prior, times = meta_train(tasks[:sources], bounds=CUBE), {"DKN": [], "Ax's default": []}
    for target in tasks[sources:]:
        for name, found in times.items():
            client = _client("target", target, ATTACHED)
            if name == "DKN":
                client.set_generation_strategy(dkn_generation_strategy(prior))
            else:
                client.configure_generation_strategy(initialize_with_center=False)
            found.append(seconds(partial(client.get_next_trials, 1)))
            if (node := client.summarize()["generation_node"].iloc[-1]) == "Sobol":
                raise RuntimeError(f"The timed trial came from {node}, and not from a model.")
    result = {name: statistics.median(found) for name, found in times.items()}
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    (process := context.Process(target=_transfer, args=(theirs, sources, rows))).start()
    theirs.close()  # so that a crash over there raises here
    try:
        ours.recv()
        if ours.poll(cap):
            return result | {"Ax's transfer learning": ours.recv()}
        return result | {"Ax's transfer learning, stopped unfinished": cap}
    finally:
        process.kill()


def limited(quick: bool) -> dict:
    """Likewise for the least cost under a bound on the overshoot, with a risk for the prior."""
    logging.disable(logging.INFO)
    tasks = source_tasks(PIDLoop, 3 if quick else 20, outcome=PIDLoop.outcomes)
    prior, space = meta_train(tasks, **({"steps": 20} if quick else {})), PIDLoop.space
    times: dict[str, list[float]] = {"DKN": [], "Ax's default": []}
    for seed in range(1 if quick else 5):
        X = space.sample(ATTACHED, seed)
        Y = PIDLoop.sample(seed).measure(X).tolist()
        for name, found in times.items():
            client = Client(random_seed=0)
            client.configure_experiment(
                [
                    RangeParameterConfig(
                        name=p.name,
                        bounds=(p.lower, p.upper),
                        parameter_type="float",
                        scaling="log",
                    )
                    for p in space
                ]
            )
            client.configure_optimization("-cost", ["overshoot <= 5"])
            for setting, (cost, overshoot) in zip(space.to_dicts(X), Y, strict=True):
                outcomes = {"cost": cost, "overshoot": overshoot}
                client.complete_trial(client.attach_trial(setting), outcomes)
            if name == "DKN":
                client.set_generation_strategy(dkn_generation_strategy(prior, risk=0.05))
            else:
                client.configure_generation_strategy(initialize_with_center=False)
            found.append(seconds(partial(client.get_next_trials, 1)))
    return {name: statistics.median(found) for name, found in times.items()}
