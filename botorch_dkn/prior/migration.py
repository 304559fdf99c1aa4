"""Turns the content of an older prior file into that of the next version.

- Version 1 may have two sets of networks for an outcome, with a warp and without. The second is
  kept as the outcome's `twin`, and the trials decide which of the two is used.
- Version 2 has networks for context and failure. They are sampled, and the regression and the
  margin are fitted to those samples.
- Before version 4, the checksum leaves out the header's entries, and blends are found from the 128
  stored settings. The `reach` in a calibration of version 4 is not used.
- Before version 5, there is no roster and no ledger, the rate of accidents is 0, and the crowded
  parts of the ranges are found from the stored settings. There is no probe either, so a user's
  encoder is judged by whether it would have chosen the stored settings in their order. That check
  is not possible for the paper's recipe.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import silu

from botorch_dkn.history.blends import find_blends
from botorch_dkn.prior.encoder import OtherEncoder
from botorch_dkn.prior.kernel import cholesky
from botorch_dkn.prior.learned import Learned
from botorch_dkn.prior.margin import Margin, fit_margin
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.prior.regression import regress
from botorch_dkn.prior.tensors import Tensors, group
from botorch_dkn.prior.variables import Variables

SAMPLED_TASKS = 128
BLUR = 0.3  # the error that version 2 assumed in a standardised context variable


def from_version_1(old: dict[str, Any], tensors: Tensors) -> tuple[dict[str, Any], Tensors]:
    """Version 1 has one outcome, and for a skewed one a second set of networks on warped values.

    That second set becomes the outcome's prior, and the first becomes its twin.
    """
    unwarped = {"sign": 0, "knot": 0, "width": 1}
    outcome, new = _networks(old, old["outcome"], unwarped, tensors)
    if "twin" in old:
        warp = old["twin"]["warp"] | {"knot": old["twin"]["warp"]["best"]}
        twin, first = outcome, {f"twin.{name}": tensor for name, tensor in new.items()}
        outcome, new = _networks(old, old["twin"], warp, group(tensors, "twin"))
        outcome, new = outcome | {"twin": twin}, new | first
    described = {"space": old["space"], "minimize": old["outcome"]["minimize"], "facts": []}
    described |= {"outcomes": [outcome], "failure": None}
    described["conventions"] = {"task": None, "units": {}, "idle": {}}
    return described, {f"0.{name}": tensor for name, tensor in new.items()}


def _networks(
    old: dict[str, Any], units: dict[str, Any], warp: dict[str, Any], tensors: Tensors
) -> tuple[dict[str, Any], Tensors]:
    summary = group(tensors, "memory")
    summary.pop("widths", None)
    summary["shares"] = torch.ones_like(summary["scales"]) / len(summary["scales"])
    new = {name: t for name, t in tensors.items() if name.startswith(("network.", "encoder."))}
    new |= {f"summary.{name}": tensor for name, tensor in summary.items()}
    if old["recipe"]["label_scaling"] == "task":  # the offsets' variance was fixed at 1
        new["network.offset"] = torch.zeros_like(new["network.noise"])
    outcome = {
        "name": old["outcome"]["name"],
        "units": {"warp": warp, "center": units["center"], "scale": units["scale"]},
        "recipe": {"warp": False} | old["recipe"],
        "training": old["training"],
        "calibration": {},
    }
    return outcome, new


def from_version_2(old: dict[str, Any], tensors: Tensors) -> tuple[dict[str, Any], Tensors]:
    """All of version 2 that carries over as it is. Failure becomes one more outcome, for now.

    Its factors on intervals belonged to other processes, and are dropped.
    """
    outcomes = old["outcomes"] + ([] if old["failure"] is None else [old["failure"]])
    for each in outcomes:
        kept = ("usefulness", "caution", "slack")
        each["calibration"] = {k: v for k, v in each["calibration"].items() if k in kept}
    plain = {name: tensor for name, tensor in tensors.items() if ".context." not in name}
    return old | {"outcomes": outcomes, "context": old["facts"], "directed": True}, plain


def from_version_3(old: dict[str, Any], tensors: Tensors) -> tuple[dict[str, Any], Tensors]:
    """Version 3 has the range of each source's curve, which nothing uses, and has no blends."""
    kept = {name: t for name, t in tensors.items() if not name.endswith(".summary.spans")}
    return old | {"blends": [], "leading": old["directed"]}, kept


def from_the_anchors(learned: Learned) -> Learned:
    """Files before version 4 have only their anchor points to show the usual setting and blends."""
    space, X = learned.space, learned.logged_settings
    learned = replace(learned, usual=tuple(space.usual(X).tolist()))
    lower, upper = space.bounds
    if ((X[:1] == X).all(0) & (lower < upper)).any():  # they miss a rare part, and would mislead
        return learned
    return replace(learned, blends=find_blends(space, X))


def check_by_the_anchors(prior: OutcomePrior) -> None:
    """Files before version 5 have no probe of a user's encoder, but their anchors betray another.

    Training chose each anchor as the point that the earlier ones explained least. With `L` for the
    Cholesky factor of their kernel matrix, that is, for every `i > j`:

        L_jj^2 >= sum_(k >= j) L_ik^2
    """
    if not len(prior.summary.expansion):
        return
    K = prior.anchors.covariance(prior.anchors)
    unexplained = cholesky(K).square().flip(1).cumsum(1).flip(1)
    margin = 1e-3 * unexplained.diagonal() + 1e-7 * K.diagonal().max()
    if (unexplained > unexplained.diagonal() + margin).any():
        raise OtherEncoder


@torch.no_grad()
def resampled(learned: Learned, failure: bool, tensors: Tensors) -> Learned:
    """Version 2's networks of the context and of failure, sampled and fitted as they are today."""
    variables, rng = learned.variables, torch.Generator().manual_seed(0)
    outcomes, margin = list(learned.outcomes), None
    networks = [group(tensors, f"{i}.context") for i in range(len(outcomes))]
    if failure:
        margin = _margin(outcomes.pop(), networks.pop(), variables, rng)
    for i, (prior, weights) in enumerate(zip(outcomes, networks, strict=True)):
        if weights:
            inputs, F = _sampled_tasks(prior, weights, variables, rng)
            usual = (prior.anchor_curves @ prior.sources.shapes.T).std(0) @ prior.sources.shares
            scales = (F.std(1) / usual).nan_to_num(1.0).clamp(*prior.sources.scales.aminmax())
            model = regress(prior, variables, inputs, prior.summary.anchors, F, scales)
            # Sampled tasks always follow their context, so real ones must vouch for the weight.
            relevance = weights["relevance"]
            weight = model.weight * (0.6 + 2 * relevance.max()).clamp(0.3, 1)
            outcomes[i] = replace(prior, context=replace(model, weight=weight, relevance=relevance))
    return replace(learned, outcomes=tuple(outcomes), failure=margin)


def _sampled_tasks(
    prior: OutcomePrior, w: Tensors, variables: Variables, rng: torch.Generator
) -> tuple[Tensor, Tensor]:
    """`T x D` random contexts, and the networks' `T x M` curves for them at the anchors."""
    inputs = torch.cat([variable.sample(SAMPLED_TASKS, rng) for variable in variables], dim=1)
    blurred = inputs + BLUR * torch.randn(inputs.shape, generator=rng, dtype=inputs.dtype)
    values = blurred * w["gate"]
    bias = w["bias0"] + values @ (w["shift"] @ w["weight0"] + w["effect"])
    offset, stretch = (values @ w["level"]).split(1, dim=-1)
    hidden = silu(((2 * prior.summary.anchors - 1) @ w["weight0"]).unsqueeze(1) + bias.unsqueeze(2))
    last = silu(hidden.flatten(1, 2) @ w["weight1"] + w["bias1"])
    shape = (last @ w["weight2"] + w["bias2"]).view(hidden.shape[:-1])
    curves, tasks = offset + (2 * torch.tanh(stretch / 2)).exp() * shape, torch.arange(len(inputs))
    return inputs, curves[tasks % len(curves), tasks]


def _margin(
    prior: OutcomePrior, weights: Tensors, variables: Variables, rng: torch.Generator
) -> Margin:
    """Version 2 learned failure as an outcome of 0 or 1. Its curves label the anchors anew."""
    levels, scales, shapes, _ = prior.sources
    F = levels[:, None] + scales[:, None] * (shapes @ prior.anchor_curves.T)
    inputs = F.new_zeros(len(F), len(variables.owners))
    if weights:
        inputs, F = _sampled_tasks(prior, weights, variables, rng)
    chance, (T, M) = prior.units.restore(F).flatten(), F.shape
    # A chance within the networks' misfit of 0 or 1 is taken for just that.
    failed = chance > 0.1 + 0.8 * torch.rand(T * M, generator=rng, dtype=F.dtype)
    tasks = torch.arange(T).repeat_interleave(M)
    return fit_margin(prior.summary.anchors.repeat(T, 1), inputs[tasks], tasks, failed)
