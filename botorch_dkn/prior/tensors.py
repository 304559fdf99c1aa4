"""A family as named tensors, and the checks that tensors from a file must pass."""

import copy
from typing import Any

import torch
from torch import Tensor

from botorch_dkn.prior.family import CALIBRATED_AT, Family, Memory
from botorch_dkn.prior.network import Network, encoder_width, weight_shapes
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.space import Space

MAX_SOURCES, MAX_ANCHORS = 256, 1024


def tensors_of(family: Family, prefix: str) -> dict[str, Tensor]:
    """Copies of all the family's tensors, under names that start with `prefix`."""
    network = family.network
    groups = {"network": network.weights, "memory": family.memory.tensors()}
    groups["encoder"] = {} if network.encoder is None else network.encoder.state_dict()
    return {
        f"{prefix}{group}.{name}": tensor.detach().contiguous().clone()
        for group, members in groups.items()
        for name, tensor in members.items()
    }


def family_from(
    tensors: dict[str, Tensor],
    prefix: str,
    recipe: Recipe,
    space: Space,
    encoder: torch.nn.Module | None,
) -> Family:
    """The inverse of `tensors_of`. A copy of `encoder` receives the stored weights."""

    def group(name: str) -> dict[str, Tensor]:
        start = f"{prefix}{name}."
        return {k.removeprefix(start): t for k, t in tensors.items() if k.startswith(start)}

    if encoder is not None:
        encoder = copy.deepcopy(encoder).to("cpu", torch.float64).requires_grad_(False)
        encoder.load_state_dict(group("encoder"))
    weights, memory = group("network"), Memory(**group("memory"))
    _check(weights, weight_shapes(recipe, space.width, encoder_width(encoder, space.width)))
    M, K = memory.expansion.shape
    if M > MAX_ANCHORS or K > MAX_SOURCES or not (M > 0) == (K > 0) == recipe.adaptive:
        raise ValueError(f"it has {M} anchors and {K} sources")
    shapes: dict[str, Any] = {"anchors": (M, space.width), "expansion": (M, K)}
    shapes |= dict.fromkeys(("offsets", "scales", "spans"), (K,))
    shapes |= {"mean_level": (), "noise": (), "widths": (len(CALIBRATED_AT),)}
    _check(memory.tensors(), shapes)
    if not (torch.cat([memory.scales, memory.spans, memory.widths, memory.noise[None]]) > 0).all():
        raise ValueError("a scale is not a positive number")
    family = Family(Network(recipe, weights, encoder), memory)
    curves, embedding = family(space.encode(space.bounds))
    if not (curves.abs().max() < 1e100 and embedding.variance().max() < 1e100):
        raise ValueError("its weights overflow")
    return family


def _check(tensors: dict[str, Tensor], shapes: dict[str, Any]) -> None:
    if {name: t.shape for name, t in tensors.items()} != shapes:
        raise ValueError("its tensors do not have the shapes that its recipe and space imply")
    if not all(t.dtype == torch.float64 and t.isfinite().all() for t in tensors.values()):
        raise ValueError("its tensors are not finite float64 numbers")
