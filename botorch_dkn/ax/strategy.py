"""The generator spec, the node and the strategy, and their entries in Ax's registries."""

from collections.abc import Mapping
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
from botorch.acquisition import AcquisitionFunction

from botorch_dkn.ax.internals import (
    NODES,
    DKNAdapter,
    DKNGenerator,
    DKNNode,
    DKNPolicyChooses,
    decode_node,
    encode_node,
    read_trials_in_order,
)
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.decision.goal import check_shares
from botorch_dkn.history.context import as_context
from botorch_dkn.prior.variables import check_context_names


class DKNGenerators(GeneratorRegistryBase):
    """Snapshots hold these names, so they never change."""

    DKN = "DKN"
    GP = "DKN_fallback_GP"


def dkn_generator_spec(
    prior: Priors,
    *,
    context: Mapping[str, Any] | None = None,
    risk: float | None = None,
    max_step: float | None = None,
    drift: bool = False,
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: dict[str, Any] | None = None,
) -> GeneratorSpec:
    """The generator that uses the prior, for a `GenerationNode` of your own.

    Args:
        prior: As for `dkn_generation_strategy`.
        context: Likewise.
        risk: Likewise.
        max_step: Likewise.
        drift: Likewise.
        botorch_acqf_class: A BoTorch acquisition function to use once there is data. The default
            is `DKNOptimizer`'s.
        botorch_acqf_options: Its options.
    """
    if isinstance(prior, Mapping) and not prior:
        raise ValueError("The dictionary of priors is empty. Give a prior for at least one metric.")
    priors = [loaded(each) for each in (prior.values() if isinstance(prior, Mapping) else [prior])]
    check_context_names(stated := as_context(context), [name for p in priors for name in p.context])
    check_shares(risk, max_step)
    given = {
        "priors": dict(prior) if isinstance(prior, Mapping) else prior,
        "context": stated or None,
        "risk": risk and float(risk),
        "max_step": max_step and float(max_step),
        "drift": bool(drift) or None,
        "botorch_acqf_class": botorch_acqf_class,
        "botorch_acqf_options": botorch_acqf_options,
    }
    return GeneratorSpec(DKNGenerators.DKN, {k: v for k, v in given.items() if v is not None})


def dkn_generation_node(
    prior: Priors,
    *,
    context: Mapping[str, Any] | None = None,
    risk: float | None = None,
    max_step: float | None = None,
    drift: bool = False,
    name: str = "DKN",
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: dict[str, Any] | None = None,
    **node_options: Any,
) -> GenerationNode:
    """A node that always uses the prior, for a `GenerationStrategy` of your own.

    Args:
        prior: As for `dkn_generation_strategy`.
        context: Likewise.
        risk: Likewise.
        max_step: Likewise.
        drift: Likewise.
        name: What `Client.summarize` calls the node.
        botorch_acqf_class: As for `dkn_generator_spec`.
        botorch_acqf_options: Likewise.
        **node_options: Further arguments of `GenerationNode`, such as `transition_criteria`.
    """
    spec = dkn_generator_spec(
        prior,
        context=context,
        risk=risk,
        max_step=max_step,
        drift=drift,
        botorch_acqf_class=botorch_acqf_class,
        botorch_acqf_options=botorch_acqf_options,
    )
    return DKNNode(name=name, generator_specs=[spec], **node_options)


def dkn_generation_strategy(
    prior: Priors,
    *,
    context: Mapping[str, Any] | None = None,
    risk: float | None = None,
    max_step: float | None = None,
    drift: bool = False,
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: dict[str, Any] | None = None,
    fallback: bool = True,
) -> GenerationStrategy:
    """A strategy for `Client.set_generation_strategy` that uses the prior from trial 0.

    It makes the trials that `DKNOptimizer` would, with the experiment's objectives and constraints.
    A trial's node is `DKN` while the history is trusted. Otherwise it is `Spread` until there are
    enough trials to fit a plain kernel, and `GP` from then on.

    Args:
        prior: A `DKNPrior` or `PriorFile`, whose outcomes go to the metrics of their names, or a
            dictionary of them by metric. A metric without one gets a standard GP.
        context: What is known about this system, by name. Any of it may be missing.
        risk: The share of trials that may break an outcome constraint or fail, as 0.05.
        max_step: The share of each range by which a trial may differ from the one before.
        drift: Whether the system may change between trials.
        botorch_acqf_class: As for `dkn_generator_spec`. The `GP` node uses it too.
        botorch_acqf_options: Likewise.
        fallback: Whether to allow for a history that misleads, and so for `GP` and `Spread`.
    """
    spec = dkn_generator_spec(
        prior,
        context=context,
        risk=risk,
        max_step=max_step,
        drift=drift,
        botorch_acqf_class=botorch_acqf_class,
        botorch_acqf_options=botorch_acqf_options,
    )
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
    CORE_ENCODER_REGISTRY[DKNNode] = encode_node
    CORE_ENCODER_REGISTRY[DKNPolicyChooses] = transition_criterion_to_dict
    CORE_DECODER_REGISTRY.update(
        DKNNode=decode_node, DKNPolicyChooses=DKNPolicyChooses, DKNGenerators=DKNGenerators
    )


_register()
