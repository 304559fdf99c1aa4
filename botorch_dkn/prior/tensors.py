"""An outcome's prior as named tensors, and the checks that tensors from a file must pass."""

import copy
from typing import Any

import torch
from torch import Tensor

from botorch_dkn.prior.context import ContextNetwork, context_shapes
from botorch_dkn.prior.facts import Facts
from botorch_dkn.prior.network import Network, encoder_width, weight_shapes
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.prior.summary import SourceSummary

MAX_SOURCES, MAX_ANCHORS = 256, 1024
Tensors = dict[str, Tensor]


def tensors_of(prior: OutcomePrior) -> Tensors:
    """Copies of all its tensors."""
    network, context = prior.network, prior.context
    groups = {"network": network.weights, "summary": prior.summary.tensors()}
    groups["encoder"] = {} if network.encoder is None else network.encoder.state_dict()
    groups["context"] = (
        {} if context is None else context.weights | {"relevance": context.relevance}
    )
    return {
        f"{group}.{name}": tensor.detach().contiguous().clone()
        for group, members in groups.items()
        for name, tensor in members.items()
    }


def group(tensors: Tensors, name: str) -> Tensors:
    """The tensors whose names begin with `name` and a dot, under the rest of their names."""
    return {k.removeprefix(f"{name}."): t for k, t in tensors.items() if k.startswith(f"{name}.")}


def network_from(
    tensors: Tensors, recipe: Recipe, width: int, encoder: torch.nn.Module | None
) -> Network:
    """The networks. A copy of `encoder` receives the stored weights."""
    if encoder is not None:
        encoder = copy.deepcopy(encoder).to("cpu", torch.float64).requires_grad_(False)
        encoder.load_state_dict(group(tensors, "encoder"))
    weights = group(tensors, "network")
    _check(weights, weight_shapes(recipe, width, encoder_width(encoder, width)))
    return Network(recipe, weights, encoder)


def summary_from(tensors: Tensors, recipe: Recipe, width: int) -> SourceSummary:
    """The sources' curves."""
    summary = SourceSummary(**group(tensors, "summary"))
    M, K = summary.expansion.shape
    if M > MAX_ANCHORS or K > MAX_SOURCES or not (M > 0) == (K > 0) == recipe.adaptive:
        raise ValueError(f"it has {M} anchors and {K} sources")
    shapes: dict[str, Any] = {"anchors": (M, width), "expansion": (M, K)}
    shapes |= dict.fromkeys(("offsets", "scales", "spans", "shares"), (K,))
    _check(summary.tensors(), shapes | {"mean_level": (), "noise": ()})
    positive = torch.cat([summary.scales, summary.spans, summary.shares, summary.noise[None]])
    if not (positive > 0).all():
        raise ValueError("a scale is not a positive number")
    return summary


def context_from(
    tensors: Tensors, recipe: Recipe, width: int, facts: Facts
) -> ContextNetwork | None:
    """The networks of the facts, if there are any."""
    if not (weights := group(tensors, "context")):
        return None
    shapes: dict[str, Any] = context_shapes(recipe.members, width, len(facts.owners))
    _check(weights, shapes | {"relevance": (len(facts),)})
    return ContextNetwork(facts, weights, weights.pop("relevance"))


def _check(tensors: Tensors, shapes: dict[str, Any]) -> None:
    if {name: t.shape for name, t in tensors.items()} != shapes:
        raise ValueError("its tensors do not have the shapes that its recipe and space imply")
    if not all(t.dtype == torch.float64 and (t.abs() < 1e100).all() for t in tensors.values()):
        raise ValueError("its tensors are not finite float64 numbers")
