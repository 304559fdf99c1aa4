"""The generator spec, the node and the strategy, and their entries in Ax's registries."""

from collections.abc import Mapping
from typing import Any

from ax.adapter.data_utils import DataLoaderConfig
from ax.adapter.registry import (
    GENERATOR_KEY_TO_GENERATOR_SETUP,
    GeneratorRegistryBase,
    GeneratorSetup,
    Y_trans,
)
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.log import Log
from ax.adapter.transforms.logit import Logit
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.storage.json_store.encoders import transition_criterion_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from botorch.acquisition import AcquisitionFunction

from botorch_dkn.ax.internals import (
    DKNAdapter,
    DKNGenerator,
    DKNNode,
    DKNPolicyChooses,
    decode_node,
    encode_node,
)
from botorch_dkn.ax.storage import Priors, loaded

NODES = ("DKN", "GP", "Spread")


class DKNGenerators(GeneratorRegistryBase):
    """Snapshots hold these names, so they never change."""

    DKN = "DKN"
    GP = "DKN_fallback_GP"


def dkn_generator_spec(
    prior: Priors,
    *,
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: dict[str, Any] | None = None,
) -> GeneratorSpec:
    """The generator that uses the prior, for a `GenerationNode` of your own.

    Args:
        prior: A `DKNPrior` or `PriorFile` for the objective, or a dictionary of them by metric.
        botorch_acqf_class: A BoTorch acquisition function to use once there is data. The default
            is `DKNOptimizer`'s for one objective, and Ax's own choice for several.
        botorch_acqf_options: Its options.
    """
    if isinstance(prior, Mapping) and not prior:
        raise ValueError("The dictionary of priors is empty. Give a prior for at least one metric.")
    for each in prior.values() if isinstance(prior, Mapping) else [prior]:
        loaded(each)
    priors = {"priors": dict(prior) if isinstance(prior, Mapping) else prior}
    return _spec(DKNGenerators.DKN, priors, botorch_acqf_class, botorch_acqf_options)


def dkn_generation_node(
    prior: Priors,
    *,
    name: str = "DKN",
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: dict[str, Any] | None = None,
    **node_options: Any,
) -> GenerationNode:
    """A node that always uses the prior, for a `GenerationStrategy` of your own.

    Args:
        prior: As for `dkn_generator_spec`.
        name: What `Client.summarize` calls the node.
        botorch_acqf_class: As for `dkn_generator_spec`.
        botorch_acqf_options: Likewise.
        **node_options: Further arguments of `GenerationNode`, such as `transition_criteria`.
    """
    spec = dkn_generator_spec(
        prior, botorch_acqf_class=botorch_acqf_class, botorch_acqf_options=botorch_acqf_options
    )
    return DKNNode(name=name, generator_specs=[spec], **node_options)


def dkn_generation_strategy(
    prior: Priors,
    *,
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: dict[str, Any] | None = None,
    fallback: bool = True,
) -> GenerationStrategy:
    """A strategy for `Client.set_generation_strategy` that uses the prior from trial 0.

    Its nodes are `DKN`, `GP` for Ax's standard GP, and `Spread` for space-filling trials. It moves
    between them by `DKNOptimizer`'s policy.

    Args:
        prior: A `DKNPrior` or `PriorFile` for the objective, or a dictionary of them by metric.
            A metric without one gets a standard GP.
        botorch_acqf_class: As for `dkn_generator_spec`. The `GP` node uses it too.
        botorch_acqf_options: Likewise.
        fallback: Whether to include `GP` and `Spread`, which take over when the history misleads.
    """
    chosen = (botorch_acqf_class, botorch_acqf_options)
    specs = [
        dkn_generator_spec(prior, botorch_acqf_class=chosen[0], botorch_acqf_options=chosen[1]),
        _spec(DKNGenerators.GP, {}, *chosen),
        _spec(DKNGenerators.DKN, {"spread": True}, None, None),
    ]
    names = NODES if fallback else NODES[:1]
    nodes = [
        DKNNode(name, [spec], [DKNPolicyChooses(other) for other in names if other != name])
        for name, spec in zip(names, specs, strict=False)
    ]
    return GenerationStrategy(nodes=nodes)


def _spec(
    generator: Any, kwargs: dict[str, Any], acqf_class: type | None, options: dict | None
) -> GeneratorSpec:
    given = {"botorch_acqf_class": acqf_class, "botorch_acqf_options": options}
    return GeneratorSpec(generator, kwargs | {k: v for k, v in given.items() if v is not None})


def _register() -> None:
    inputs = [RemoveFixed, ChoiceToNumericChoice, Log, Logit]
    # Ax's usual transforms of outcomes would destroy the scale that a prior knows.
    for generator, outcomes in ((DKNGenerators.DKN, [Derelativize]), (DKNGenerators.GP, Y_trans)):
        GENERATOR_KEY_TO_GENERATOR_SETUP[DKNGenerators(generator).value] = GeneratorSetup(
            adapter_class=DKNAdapter,
            generator_class=DKNGenerator,
            transforms=[*inputs, *outcomes],
            standard_adapter_kwargs={
                "data_loader_config": DataLoaderConfig(fit_only_completed_map_metrics=True)
            },
            not_saved_generator_kwargs=["priors"],
        )
    CORE_ENCODER_REGISTRY[DKNNode] = encode_node
    CORE_ENCODER_REGISTRY[DKNPolicyChooses] = transition_criterion_to_dict
    CORE_DECODER_REGISTRY.update(
        DKNNode=decode_node, DKNPolicyChooses=DKNPolicyChooses, DKNGenerators=DKNGenerators
    )


_register()
