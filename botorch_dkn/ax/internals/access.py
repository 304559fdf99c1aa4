"""What Ax's clients, experiments and strategies hold under underscored names."""

import random
from dataclasses import fields
from typing import Any

import torch
from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_dkn.ax.generators import DKNGenerators
from botorch_dkn.ax.options import Options

SEED = "botorch_dkn_seed"  # the property of an experiment that holds its client's seed
EARLY_STOPPING = "botorch_dkn_early_stopping"  # and the one with our early-stopping options


def experiment_of(source: object) -> Experiment | None:
    """The experiment that `source` is or holds, if any."""
    held = (
        source._experiment if isinstance(source, Client) else getattr(source, "experiment", source)
    )
    return held if isinstance(held, Experiment) else None


def options_of(experiment: Experiment) -> dict[str, Any] | None:
    """The options that made the latest of our trials, but for the priors, or None without one."""
    trials = (trial for _, trial in sorted(experiment.trials.items(), reverse=True))
    ours = (
        run
        for t in trials
        for run in t.generator_runs
        if run._generator_key == DKNGenerators.DKN.value
    )
    return next((run._generator_kwargs or {} for run in ours), None)


def strategy_of(source: object) -> GenerationStrategy | None:
    """The strategy of a client, if it has one."""
    return getattr(source, "_maybe_generation_strategy", None) or vars(source).get(
        "_generation_strategy"
    )


def strategy_options(strategy: GenerationStrategy | None) -> dict[str, Any] | None:
    """The options of our generator in a strategy, with its priors, or None if it has none."""
    specs = (
        spec for node in (strategy._nodes if strategy else ()) for spec in node.generator_specs
    )
    ours = (spec.generator_kwargs for spec in specs if spec.generator_enum is DKNGenerators.DKN)
    names = [field.name for field in fields(Options)]
    return next(({name: given[name] for name in names if name in given} for given in ours), None)


def seed_of(experiment: Experiment) -> int:
    """The seed of the experiment's `Client`, or else the one that Ax has set for now, or else 0.

    `AxClient` and the benchmark runner seed Python's generator and PyTorch's alike around their
    work. A program that has seeded PyTorch alone has not asked for other trials.
    """
    if SEED in experiment._properties:
        return int(experiment._properties[SEED])
    seed = torch.initial_seed()
    return seed if random.getstate() == random.Random(seed).getstate() else 0
