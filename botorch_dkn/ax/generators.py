"""Our entries in Ax's registry of generators."""

from ax.adapter.registry import GeneratorRegistryBase


class DKNGenerators(GeneratorRegistryBase):
    """Snapshots hold these names, so they never change."""

    DKN = "DKN"
    GP = "DKN_fallback_GP"
