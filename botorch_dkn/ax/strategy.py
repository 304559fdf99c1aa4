"""The generator spec, the node and the strategy, and their entries in Ax's registries."""

from dataclasses import replace
from typing import Any

from ax.adapter.data_utils import DataLoaderConfig
from ax.adapter.registry import (
    GENERATOR_KEY_TO_GENERATOR_SETUP,
    GeneratorRegistryBase,
    GeneratorSetup,
)
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.storage.json_store.encoders import transition_criterion_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_dkn.ax.answer import best_trial
from botorch_dkn.ax.internals.adapter import DKNAdapter, DKNGenerator
from botorch_dkn.ax.internals.hooks import answer_with, pass_on_the_seed, read_trials_in_order
from botorch_dkn.ax.internals.node import NODES, DKNNode, DKNPolicyChooses, decode_node, encode_node
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.storage import Priors


class DKNGenerators(GeneratorRegistryBase):
    """Snapshots hold these names, so they never change."""

    DKN = "DKN"
    GP = "DKN_fallback_GP"


def dkn_generator_spec(prior: Priors, **options: Any) -> GeneratorSpec:
    """The generator that uses the prior, for a `GenerationNode` of your own.

    Args:
        prior: As for `dkn_generation_strategy`.
        **options: Those of `dkn_generation_strategy`, apart from `fallback`.
    """
    return GeneratorSpec(DKNGenerators.DKN, Options.checked(prior, options).stated())


def dkn_generation_node(prior: Priors, *, name: str = "DKN", **options: Any) -> GenerationNode:
    """A node that always uses the prior, for a `GenerationStrategy` of your own.

    Args:
        prior: As for `dkn_generation_strategy`.
        name: What `Client.summarize` calls the node.
        **options: Those of `dkn_generator_spec`, and further arguments of `GenerationNode`, such
            as `transition_criteria`.
    """
    ours = {key: options.pop(key) for key in Options.names() if key in options}
    return DKNNode(name=name, generator_specs=[dkn_generator_spec(prior, **ours)], **options)


def dkn_generation_strategy(
    prior: Priors, *, fallback: bool = True, **options: Any
) -> GenerationStrategy:
    """A strategy for `Client.set_generation_strategy` that uses the prior from trial 0.

    It makes the trials that `DKNOptimizer` would, with the experiment's objectives and constraints.
    A trial's node is `DKN` while the history is trusted. Otherwise it is `Spread` until there are
    enough trials to fit a plain kernel, and `GP` from then on.

    Args:
        prior: A `DKNPrior` or `PriorFile`, whose outcomes go to the metrics of their names, or a
            dictionary of them by metric. A metric without one gets a standard GP.
        fallback: Whether to allow for a history that misleads, and so for `GP` and `Spread`.
        **options: Any of those below.

    Keyword Args:
        context (Mapping): What is known about this system, by name. Any of it may be missing.
        risk (float): The share of trials that may break an outcome constraint or fail, as 0.05.
        max_step (float): The share of each range by which a trial may differ from the one before.
        drift (bool): Whether the system may change between trials.
        seed (int): The same seed and results give the same trials. The default is the `Client`'s
            `random_seed`, or else 0.
        constraints (list): Constraints on parameters that Ax does not take, as `"kp * ki <= 6"`.
        conditions (list): The parameters that the world sets, besides the prior's conditions. Hold
            a condition with `fixed_parameters`, or report it as a metric of its name.
        expected_conditions (DataFrame): The conditions that the answer is to be best for.
        botorch_acqf_class (type): A BoTorch acquisition function to use once there is data. The
            default is `DKNOptimizer`'s.
        botorch_acqf_options (dict): Its options.
    """
    checked = replace(Options.checked(prior, options), fallback=bool(fallback))
    spec = GeneratorSpec(DKNGenerators.DKN, checked.stated())
    names = list(NODES.values())[: None if fallback else 1]
    specs = [spec, *(GeneratorSpec(DKNGenerators.GP) for _ in names[1:])]
    nodes = [
        DKNNode(name, [spec], [DKNPolicyChooses(other) for other in names if other != name])
        for name, spec in zip(names, specs, strict=True)
    ]
    return GenerationStrategy(nodes=nodes)


def _register() -> None:
    for generator in (DKNGenerators.DKN, DKNGenerators.GP):
        GENERATOR_KEY_TO_GENERATOR_SETUP[DKNGenerators(generator).value] = GeneratorSetup(
            adapter_class=DKNAdapter,
            generator_class=DKNGenerator,
            transforms=[],
            standard_adapter_kwargs={
                "data_loader_config": DataLoaderConfig(fit_only_completed_map_metrics=True)
            },
            not_saved_generator_kwargs=["priors"],
        )
    read_trials_in_order()
    pass_on_the_seed()
    answer_with(best_trial)
    CORE_ENCODER_REGISTRY[DKNNode] = encode_node
    CORE_ENCODER_REGISTRY[DKNPolicyChooses] = transition_criterion_to_dict
    CORE_DECODER_REGISTRY.update(
        DKNNode=decode_node, DKNPolicyChooses=DKNPolicyChooses, DKNGenerators=DKNGenerators
    )


_register()
