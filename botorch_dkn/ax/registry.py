"""Enters our own types into Ax's registries. No entry of Ax's is changed."""

from collections.abc import Callable
from typing import Any

from ax.adapter.data_utils import DataLoaderConfig
from ax.adapter.registry import GENERATOR_KEY_TO_GENERATOR_SETUP, GeneratorSetup
from ax.storage.json_store.encoders import transition_criterion_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_dkn.ax.generators import DKNGenerators
from botorch_dkn.ax.internals.adapter import DKNAdapter, DKNGenerator
from botorch_dkn.ax.internals.hooks import wrap_ax
from botorch_dkn.ax.internals.node import DKNNode, DKNPolicyChooses, decode_node, encode_node
from botorch_dkn.ax.storage import PriorFile, decode_prior


def register() -> None:
    """Lets Ax build our generators, and store and read our strategies."""
    for generator in DKNGenerators:
        GENERATOR_KEY_TO_GENERATOR_SETUP[generator.value] = GeneratorSetup(
            adapter_class=DKNAdapter,
            generator_class=DKNGenerator,
            transforms=[],
            standard_adapter_kwargs={
                "data_loader_config": DataLoaderConfig(fit_only_completed_map_metrics=False)
            },
            not_saved_generator_kwargs=["priors"],
        )
    CORE_ENCODER_REGISTRY[DKNNode] = encode_node
    CORE_ENCODER_REGISTRY[DKNPolicyChooses] = transition_criterion_to_dict
    CORE_DECODER_REGISTRY.update(
        DKNNode=decode_node,
        DKNPolicyChooses=DKNPolicyChooses,
        DKNGenerators=DKNGenerators,
        DKNPrior=_wrapping_ax(decode_prior),
        DKNPriorFile=_wrapping_ax(PriorFile),
    )


def _wrapping_ax(decode: Callable[..., Any]) -> Callable[..., Any]:
    """Every strategy of ours has a prior, so reading one shows that it is in use."""

    def decoded(**fields: Any) -> Any:
        wrap_ax()
        return decode(**fields)

    return decoded
