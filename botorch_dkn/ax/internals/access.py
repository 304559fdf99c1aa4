"""What Ax's clients, experiments and strategies hold under underscored names."""

from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_dkn.ax.options import Options


def experiment_of(source: object) -> Experiment | None:
    """The experiment that `source` is or holds, if any."""
    held = (
        source._experiment if isinstance(source, Client) else getattr(source, "experiment", source)
    )
    return held if isinstance(held, Experiment) else None


def options_of(experiment: Experiment) -> dict[str, Any] | None:
    """The options that made the latest of our trials, but for the priors, or None without one."""
    trials = (trial for _, trial in sorted(experiment.trials.items(), reverse=True))
    ours = (run for t in trials for run in t.generator_runs if run._generator_key == "DKN")
    return next((run._generator_kwargs or {} for run in ours), None)


def strategy_of(source: object) -> GenerationStrategy | None:
    """The strategy of a client, if it has one."""
    return getattr(source, "_maybe_generation_strategy", None) or vars(source).get(
        "_generation_strategy"
    )


def strategy_options(strategy: GenerationStrategy | None) -> dict[str, Any] | None:
    """The options of our generator in a strategy, with its priors, or None if it has none."""
    known, ours = ["priors", "fallback", *Options.names()], generator_options(strategy)
    return next(({key: kwargs[key] for key in known if key in kwargs} for kwargs in ours), None)


def generator_options(strategy: GenerationStrategy | None) -> list[dict[str, Any]]:
    """The keywords of each of our generators in a strategy. They are its own, and not copies."""
    nodes = strategy._nodes if strategy else ()
    specs = (spec for node in nodes for spec in node.generator_specs)
    return [spec.generator_kwargs for spec in specs if "priors" in (spec.generator_kwargs or {})]
