"""The strategy, the node and the generator spec that users build."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
from ax.core.experiment_status import ExperimentStatus
from ax.generation_strategy.best_model_selector import BestModelSelector
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_node_input_constructors import (
    InputConstructorPurpose,
    NodeInputConstructors,
)
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import PausingCriterion, TransitionCriterion
from botorch.acquisition import AcquisitionFunction

from botorch_dkn.ax.database import check_size
from botorch_dkn.ax.generators import DKNGenerators
from botorch_dkn.ax.internals.hooks import wrap_ax
from botorch_dkn.ax.internals.node import NODES, DKNNode, DKNPolicyChooses
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.storage import PriorFile, Priors


def dkn_generation_strategy(
    prior: Priors,
    *,
    fallback: bool = True,
    context: Mapping[str, Any] | None = None,
    risk: float | None = None,
    max_step: float | None = None,
    drift: bool = False,
    seed: int | None = None,
    constraints: Iterable[str] | None = None,
    conditions: Iterable[str] | None = None,
    expected_conditions: pd.DataFrame | Mapping[str, Any] | None = None,
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: Mapping[str, Any] | None = None,
) -> GenerationStrategy:
    """A strategy for `Client.set_generation_strategy` that uses the prior from trial 0.

    It makes the trials that `DKNOptimizer` would, with the experiment's objectives and constraints.
    A trial's node is `DKN` while the history is trusted. Otherwise it is `Spread` until there are
    enough trials to fit a plain kernel, and `GP` from then on.

    Args:
        prior: A `DKNPrior` or `PriorFile`, whose outcomes go to the metrics of their names, or a
            dictionary of them by metric. A metric without one gets a standard GP.
        fallback: Whether to allow for a history that misleads, and so for `GP` and `Spread`.
        context: What is known about this system, by name. Any of it may be missing.
        risk: The share of trials that may break an outcome constraint or fail, as 0.05.
        max_step: The share of each range by which a trial may differ from the one before.
        drift: Whether the system may change between trials.
        seed: The same seed and results give the same trials. The default is the client's
            `random_seed`, or the seed of a replication in Ax's benchmark runner, or else 0.
        constraints: Constraints on parameters that Ax does not take, as `"kp * ki <= 6"`.
        conditions: The parameters that the world sets, besides the prior's conditions. Hold a
            condition with `fixed_parameters`, or report it as a metric of its name.
        expected_conditions: A table of the conditions that the answer is to be best for.
        botorch_acqf_class: A BoTorch acquisition function to use once a trial has completed. The
            default is `DKNOptimizer`'s own.
        botorch_acqf_options: That function's options.

    Returns:
        A strategy that has no experiment yet.

    Examples:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> from botorch_dkn import meta_train
        >>> from botorch_dkn.systems import PaperSystem, source_tasks
        >>> prior = meta_train(source_tasks(PaperSystem, n_tasks=4, n_trials=8), steps=40)
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("r", (-10, 10), "float")])
        >>> client.configure_optimization(objective="J")
        >>> client.set_generation_strategy(dkn_generation_strategy(prior))
        >>> list(client.get_next_trials(1)[0])
        ['r']
    """
    options = Options(
        priors=prior,
        fallback=fallback,
        context=context,
        risk=risk,
        max_step=max_step,
        drift=drift,
        seed=seed,
        constraints=constraints,
        conditions=conditions,
        expected_conditions=expected_conditions,
        botorch_acqf_class=botorch_acqf_class,
        botorch_acqf_options=botorch_acqf_options,
    )
    names = list(NODES.values())[: None if fallback else 1]
    specs = [_spec(options), *(GeneratorSpec(DKNGenerators.GP) for _ in names[1:])]
    nodes: list[GenerationNode] = [
        DKNNode(name, [spec], [DKNPolicyChooses(other) for other in names if other != name])
        for name, spec in zip(names, specs, strict=True)
    ]
    _check_if_for_a_database(prior, nodes)
    return GenerationStrategy(nodes=nodes)


def dkn_generation_node(
    prior: Priors,
    *,
    name: str = "DKN",
    context: Mapping[str, Any] | None = None,
    risk: float | None = None,
    max_step: float | None = None,
    drift: bool = False,
    seed: int | None = None,
    constraints: Iterable[str] | None = None,
    conditions: Iterable[str] | None = None,
    expected_conditions: pd.DataFrame | Mapping[str, Any] | None = None,
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: Mapping[str, Any] | None = None,
    transition_criteria: Sequence[TransitionCriterion] | None = None,
    pausing_criteria: Sequence[PausingCriterion] | None = None,
    best_model_selector: BestModelSelector | None = None,
    should_deduplicate: bool = False,
    input_constructors: dict[InputConstructorPurpose, NodeInputConstructors] | None = None,
    previous_node_name: str | None = None,
    trial_type: str | None = None,
    should_skip: bool = False,
    suggested_experiment_status: ExperimentStatus | None = None,
    fallback_specs: dict[type[Exception], GeneratorSpec] | None = None,
) -> GenerationNode:
    """A node that always uses the prior, for a `GenerationStrategy` of your own.

    Args:
        prior: As for `dkn_generation_strategy`.
        name: What `Client.summarize` calls the node.
        context: As for `dkn_generation_strategy`.
        risk: As for `dkn_generation_strategy`.
        max_step: As for `dkn_generation_strategy`.
        drift: As for `dkn_generation_strategy`.
        seed: As for `dkn_generation_strategy`.
        constraints: As for `dkn_generation_strategy`.
        conditions: As for `dkn_generation_strategy`.
        expected_conditions: As for `dkn_generation_strategy`.
        botorch_acqf_class: As for `dkn_generation_strategy`.
        botorch_acqf_options: As for `dkn_generation_strategy`.
        transition_criteria: As for Ax's `GenerationNode`.
        pausing_criteria: As for Ax's `GenerationNode`.
        best_model_selector: As for Ax's `GenerationNode`.
        should_deduplicate: As for Ax's `GenerationNode`.
        input_constructors: As for Ax's `GenerationNode`.
        previous_node_name: As for Ax's `GenerationNode`.
        trial_type: As for Ax's `GenerationNode`.
        should_skip: As for Ax's `GenerationNode`.
        suggested_experiment_status: As for Ax's `GenerationNode`.
        fallback_specs: As for Ax's `GenerationNode`.

    Returns:
        A node that refits its models whenever it is asked to predict.
    """
    options = Options(
        priors=prior,
        context=context,
        risk=risk,
        max_step=max_step,
        drift=drift,
        seed=seed,
        constraints=constraints,
        conditions=conditions,
        expected_conditions=expected_conditions,
        botorch_acqf_class=botorch_acqf_class,
        botorch_acqf_options=botorch_acqf_options,
    )
    node = DKNNode(
        name=name,
        generator_specs=[_spec(options)],
        transition_criteria=transition_criteria,
        pausing_criteria=pausing_criteria,
        best_model_selector=best_model_selector,
        should_deduplicate=should_deduplicate,
        input_constructors=input_constructors,
        previous_node_name=previous_node_name,
        trial_type=trial_type,
        should_skip=should_skip,
        suggested_experiment_status=suggested_experiment_status,
        fallback_specs=fallback_specs,
    )
    _check_if_for_a_database(prior, [node])
    return node


def dkn_generator_spec(
    prior: Priors,
    *,
    context: Mapping[str, Any] | None = None,
    risk: float | None = None,
    max_step: float | None = None,
    drift: bool = False,
    seed: int | None = None,
    constraints: Iterable[str] | None = None,
    conditions: Iterable[str] | None = None,
    expected_conditions: pd.DataFrame | Mapping[str, Any] | None = None,
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: Mapping[str, Any] | None = None,
) -> GeneratorSpec:
    """The generator that always uses the prior, for a `GenerationNode` of your own.

    Args:
        prior: As for `dkn_generation_strategy`.
        context: As for `dkn_generation_strategy`.
        risk: As for `dkn_generation_strategy`.
        max_step: As for `dkn_generation_strategy`.
        drift: As for `dkn_generation_strategy`.
        seed: As for `dkn_generation_strategy`.
        constraints: As for `dkn_generation_strategy`.
        conditions: As for `dkn_generation_strategy`.
        expected_conditions: As for `dkn_generation_strategy`.
        botorch_acqf_class: As for `dkn_generation_strategy`.
        botorch_acqf_options: As for `dkn_generation_strategy`.

    Returns:
        A spec for the node's `generator_specs`.
    """
    options = Options(
        priors=prior,
        context=context,
        risk=risk,
        max_step=max_step,
        drift=drift,
        seed=seed,
        constraints=constraints,
        conditions=conditions,
        expected_conditions=expected_conditions,
        botorch_acqf_class=botorch_acqf_class,
        botorch_acqf_options=botorch_acqf_options,
    )
    return _spec(options)


def _spec(options: Options) -> GeneratorSpec:
    spec = GeneratorSpec(DKNGenerators.DKN, options.checked().stated())
    wrap_ax()
    return spec


def _check_if_for_a_database(prior: Priors, nodes: list[GenerationNode]) -> None:
    """A `PriorFile` is there to make a strategy fit a database, so a user would rely on that."""
    priors = prior.values() if isinstance(prior, Mapping) else [prior]
    if any(isinstance(each, PriorFile) for each in priors):
        check_size(nodes)
