"""An outcome's prior as named tensors, and the checks that tensors from a file must pass."""

from typing import Any

import torch
from torch import Tensor

from botorch_dkn.prior.context import ContextRegression
from botorch_dkn.prior.encoder import check_probe, output_width, own_copy, probed
from botorch_dkn.prior.margin import Margin
from botorch_dkn.prior.network import Network, weight_shapes
from botorch_dkn.prior.outcome import OutcomePrior, SourceSummary
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.prior.remainder import RemainderPrior, remainder_shapes
from botorch_dkn.prior.variables import Variables

MAX_SOURCES, MAX_ANCHORS = 256, 1024
Tensors = dict[str, Tensor]


def tensors_of(prior: OutcomePrior) -> Tensors:
    """Copies of all its tensors."""
    network, context = prior.network, prior.context
    groups = {"network": network.weights, "summary": prior.summary.tensors()}
    if network.encoder is not None:
        groups["encoder"] = network.encoder.state_dict()
        groups["probe"] = probed(network.encoder, prior.summary.anchors.shape[1])
    groups["context"] = {} if context is None else context.tensors()
    groups["remainder"] = {} if prior.remainder is None else prior.remainder.tensors()
    groups["ledger"] = {} if prior.ledger is None else prior.ledger._asdict()
    groups["twin"] = {} if prior.twin is None else tensors_of(prior.twin)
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
        encoder = own_copy(encoder, width).requires_grad_(False)
        encoder.load_state_dict(group(tensors, "encoder"))
        if probe := group(tensors, "probe"):
            check_probe(encoder, **probe)
    weights = group(tensors, "network")
    _check(weights, weight_shapes(recipe, width, output_width(encoder, width)))
    return Network(recipe, weights, encoder)


def summary_from(tensors: Tensors, recipe: Recipe, width: int) -> SourceSummary:
    """The sources' curves."""
    summary = SourceSummary(**group(tensors, "summary"))
    (M, K), logged = summary.expansion.shape, len(summary.anchors)
    if logged > MAX_ANCHORS or K > MAX_SOURCES or not (M > 0) == (K > 0) == recipe.adaptive:
        raise ValueError(f"it has {M} anchors and {K} sources")
    shapes: dict[str, Any] = {"anchors": (M or logged, width), "expansion": (M, K)}
    shapes |= dict.fromkeys(("offsets", "scales", "shares"), (K,))
    _check(summary.tensors(), shapes | {"mean_level": (), "noise": ()})
    positive = torch.cat([summary.scales, summary.shares, summary.noise[None]])
    if not (positive > 0).all():
        raise ValueError("a scale is not a positive number")
    return summary


def context_from(tensors: Tensors, variables: Variables, curves: int) -> ContextRegression | None:
    """The regression on the context, if there is one. It weighs a number of `curves`."""
    if not (found := group(tensors, "context")):
        return None
    (T, C), V = found["scores"].shape, len(variables)
    if not (0 < T <= MAX_ANCHORS and 2 <= C <= 64 and 0 < found["weight"] < 1):
        raise ValueError("its regression on the context is out of range")
    shapes: dict[str, Any] = {"inputs": (T, len(variables.owners)), "scores": (T, C), "weight": ()}
    shapes |= {"center": (C,), "spread": (C,), "components": (C - 2, curves), "relevance": (V,)}
    _check(found, shapes | {"log_inverse_lengths": (2, V), "log_variances": (3, C)})
    return ContextRegression(variables, **found)


def remainder_from(tensors: Tensors, width: int) -> RemainderPrior | None:
    """What learning curves say of a trial's remainder, if the history had any."""
    if not (found := group(tensors, "remainder")):
        return None
    numbers = ("center", "scale", "end")
    _check(found, remainder_shapes(width) | dict.fromkeys(numbers, ()))
    center, scale, end = (float(found.pop(name)) for name in numbers)
    if min(scale, end) <= 0:
        raise ValueError("a scale is not a positive number")
    return RemainderPrior(found, center, scale, end)


def margin_from(tensors: Tensors, width: int, variables: Variables) -> Margin | None:
    """Where trials fail, if that was learned."""
    if not tensors:
        return None
    M = min(len(tensors["inducing"]), MAX_ANCHORS)
    F = 1 + width + len(variables.owners) + M
    shapes = {"inducing": (M, width), "mean": (F,), "root": (F, F), "offset": (), "spread": ()}
    tensors = {"accidents": torch.zeros((), dtype=torch.float64)} | tensors  # before version 5
    _check(tensors, shapes | {"accidents": ()})
    if not 0 <= tensors["accidents"] < 1:
        raise ValueError("its rate of accidents is no share")
    return Margin(**tensors)


def _check(tensors: Tensors, shapes: dict[str, Any]) -> None:
    if {name: t.shape for name, t in tensors.items()} != shapes:
        raise ValueError("its tensors do not have the shapes that its recipe and space imply")
    if not all(t.dtype == torch.float64 and (t.abs() < 1e100).all() for t in tensors.values()):
        raise ValueError("its tensors are not finite float64 numbers")
