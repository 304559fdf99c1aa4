"""A prior as a safetensors file. docs/file-format.md specifies it."""

import json
import math
from dataclasses import asdict, replace
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from botorch_dkn.capacity import MAX_CONTEXT, check_limit
from botorch_dkn.history.task import Conventions, outcome_names
from botorch_dkn.prior.audit import Ledger, Roster
from botorch_dkn.prior.container import Format, NeedsCode
from botorch_dkn.prior.encoder import OtherEncoder, class_name
from botorch_dkn.prior.learned import Learned
from botorch_dkn.prior.migration import (
    check_by_the_anchors,
    from_the_anchors,
    from_version_1,
    from_version_2,
    from_version_3,
    resampled,
)
from botorch_dkn.prior.outcome import Calibration, OutcomePrior, Training
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.prior.tensors import (
    context_from,
    group,
    margin_from,
    network_from,
    remainder_from,
    summary_from,
    tensors_of,
)
from botorch_dkn.prior.variables import Variable, Variables
from botorch_dkn.prior.warp import Units, Warp
from botorch_dkn.space import Space
from botorch_dkn.space.conditions import as_table, condition_names
from botorch_dkn.space.parameters import Categorical, Integer, Real

PRIOR = Format(
    noun="prior",
    version=5,
    layout_checked_from=4,
    writers="DKNPrior.save or `botorch-dkn train`",
    restore="Restore it from a backup, or train the prior again.",
)
KINDS: dict[str, Any] = {"real": Real, "integer": Integer, "categorical": Categorical}


def space_to_json(space: Space) -> list[dict[str, Any]]:
    """Each parameter's kind and fields."""
    return [
        {"kind": type(p).__name__.lower(), **{k: v for k, v in asdict(p).items() if v is not None}}
        for p in space
    ]


def space_from_json(stored: list[dict[str, Any]]) -> Space:
    """The inverse of `space_to_json`."""
    return Space(KINDS[p.pop("kind")](**p) for p in stored)


def to_bytes(learned: Learned) -> bytes:
    """The file's content. The same prior always gives the same bytes."""
    encoder, tensors = learned.outcomes[0].network.encoder, dict[str, Tensor]()
    for i, part in enumerate(learned.outcomes):
        tensors |= {f"{i}.{name}": tensor for name, tensor in tensors_of(part).items()}
    if learned.failure is not None:
        tensors |= {f"failure.{name}": t.clone() for name, t in learned.failure.tensors().items()}
    if learned.roster is not None:
        tensors["roster"] = learned.roster.to_tensor()
    conventions = asdict(learned.conventions)
    if conventions["progression"] is None:
        del conventions["progression"]
    described = {
        "space": space_to_json(learned.space),
        "minimize": learned.minimize,
        "directed": learned.directed,
        "leading": learned.leading,
        "minimizes": dict(learned.minimizes),
        "conditions": learned.conditions,
        "usual": learned.usual,
        "blends": learned.blends,
        "context": [asdict(variable) for variable in learned.variables],
        "conventions": conventions,
        "outcomes": [_described(outcome) for outcome in learned.outcomes],
        "encoder": None if encoder is None else class_name(encoder),
    }
    described |= {"note": learned.note} if learned.note else {}
    return PRIOR.pack({key: json.dumps(value) for key, value in described.items()}, tensors)


def _described(prior: OutcomePrior) -> dict[str, Any]:
    parts = ("units", "recipe", "training", "calibration")
    described = {part: asdict(getattr(prior, part)) for part in parts}
    if prior.recipe.max_grad_norm == math.inf:  # JSON has no infinity
        described["recipe"]["max_grad_norm"] = None
    twin = {} if prior.twin is None else {"twin": _described(prior.twin)}
    return {"name": prior.name, **described, **twin}


def from_bytes(
    content: bytes, name: str, encoder: torch.nn.Module | None = None, loader: str = "DKNPrior"
) -> Learned:
    """Checks a file's content and rebuilds the prior.

    Messages call the file `name`, and send the user to the `load` of the class `loader`.
    """
    metadata = PRIOR.metadata(content, name)
    if (metadata.get("encoder", "null") == "null") != (encoder is None):
        raise NeedsCode(
            f"{name} was trained with a custom encoder, {metadata['encoder']}. Give a module of "
            f"the same architecture: {loader}.load(path, encoder=module)."
            if encoder is None
            else f"{name} has no custom encoder. Load it without encoder=."
        )
    try:
        tensors = {name: t.clone() for name, t in safetensors.torch.load(content).items()}
        return _rebuild(metadata, tensors, encoder)
    except OtherEncoder:
        raise NeedsCode(
            f"{name} was trained with other code than this encoder's: with the same weights, it "
            "gave other outputs. Give the module as it was then, with the same activations and "
            "the same forward method, or train the prior again."
        ) from None
    except Exception as error:  # any field of a foreign file may hold anything
        remedy = (
            PRIOR.restore if encoder is None else "Check that the encoder's architecture matches."
        )
        raise ValueError(f"{name} is not a valid prior ({error!s:.300}). {remedy}") from error


def encoder_name(content: bytes, name: str) -> str | None:
    """The class name of the user's encoder that the file needs, if it needs one."""
    stored = PRIOR.metadata(content, name).get("encoder", "null")
    return None if stored == "null" else stored.strip('"')


def _rebuild(
    metadata: dict[str, str], tensors: dict[str, Tensor], encoder: torch.nn.Module | None
) -> Learned:
    stored = {key: json.loads(text) for key, text in metadata.items() if key != "format"}
    version, original = stored["format_version"], tensors
    if version == 1:
        stored, tensors = from_version_1(stored, tensors)
    outcome_names(str(outcome["name"]) for outcome in stored["outcomes"])
    if version < 3:
        stored, tensors = from_version_2(stored, tensors)
    if version < 4:
        stored, tensors = from_version_3(stored, tensors)
    space = space_from_json(stored["space"])
    check_limit(len(stored["context"]), MAX_CONTEXT, "context variables", "")
    variables = Variables(
        Variable(**v | {"choices": tuple(v["choices"])}) for v in stored["context"]
    )
    outcomes = tuple(
        _outcome(described, group(tensors, str(i)), space, variables, encoder)
        for i, described in enumerate(stored["outcomes"])
    )
    if version < 5 and encoder is not None:
        check_by_the_anchors(outcomes[0])
    failure = margin_from(group(tensors, "failure"), space.width, variables)
    task, units, idle = (stored["conventions"][part] for part in ("task", "units", "idle"))
    units = {name: str(unit) for name, unit in units.items()}
    stage = stored["conventions"].get("progression")
    conventions = Conventions(task and str(task), units, dict(idle), stage and str(stage))
    minimize, directed = bool(stored["minimize"]), bool(stored["directed"])
    blends = tuple((tuple(parts), float(total)) for parts, total in stored["blends"])
    if not all(set(parts) <= set(space.names) for parts, _ in blends):
        raise ValueError("a blend has an unknown part")
    learned = Learned(space, minimize, outcomes, failure, variables, conventions, directed, blends)
    minimizes = {name: bool(flag) for name, flag in stored.get("minimizes", {}).items()}
    learned = replace(learned, leading=bool(stored["leading"]), minimizes=minimizes)
    learned = replace(learned, roster=_roster(tensors, outcomes), note=str(stored.get("note", "")))
    if version < 4:
        learned = from_the_anchors(learned)
    else:
        conditions, usual = as_table(stored["conditions"]), tuple(map(float, stored["usual"]))
        learned = replace(learned, conditions=conditions, usual=usual)
        space.check(learned.usual_setting[None], "the usual setting")
        condition_names(conditions, space)
    return resampled(learned, stored["failure"] is not None, original) if version == 2 else learned


def _outcome(
    stored: dict[str, Any],
    tensors: dict[str, Tensor],
    space: Space,
    variables: Variables,
    encoder: torch.nn.Module | None,
) -> OutcomePrior:
    options, record, units = stored["recipe"], stored["training"], stored["units"]
    recipe = Recipe(**options | {"max_grad_norm": options["max_grad_norm"] or math.inf})
    training = Training(
        recipe=str(record["recipe"]),
        **{key: int(record[key]) for key in ("seed", "tasks", "rows", "steps")},
        lowest=float(record["lowest"]),
        highest=float(record["highest"]),
        interrupted=bool(record["interrupted"]),
        curve=tuple((int(step), float(a), float(b)) for step, a, b in record["curve"]),
        crowded=_crowded(record.get("crowded"), space),
    )
    twin = stored.get("twin")
    warp = Warp(*(float(units["warp"][key]) for key in ("sign", "knot", "width")))
    prior = OutcomePrior(
        None if stored["name"] is None else str(stored["name"]),
        Units(warp, float(units["center"]), float(units["scale"])),
        network_from(tensors, recipe, space.width, encoder),
        summary := summary_from(tensors, recipe, space.width),
        training,
        _calibration(stored["calibration"]),
        context_from(tensors, variables, 2 + len(summary.scales)),
        twin and _outcome(twin | {"twin": None}, group(tensors, "twin"), space, variables, encoder),
        remainder_from(tensors, space.width),
        Ledger(**ledger) if (ledger := group(tensors, "ledger")) else None,
    )
    curves, embedding = prior(space.encode(space.bounds))
    size = float(prior.units.restore(curves.new_tensor([-1.0, 1.0])).abs().max())
    sizes = (float(curves.abs().max()), float(embedding.variance().max()), size)
    if not all(size < 1e100 for size in sizes) or not 0 < training.tasks < 2**63:
        raise ValueError("its numbers overflow")
    return prior


def _roster(tensors: dict[str, Tensor], outcomes: tuple[OutcomePrior, ...]) -> Roster | None:
    if "roster" not in tensors:
        return None
    roster = Roster.from_tensor(tensors["roster"])
    for outcome in outcomes:
        if outcome.ledger is not None:
            outcome.ledger.check(len(roster.names), len(outcome.summary.shares))
    return roster


def _crowded(stored: dict[str, Any] | None, space: Space) -> dict[str, list[float]] | None:
    if stored is None:
        return None
    return {name: [float(a), float(b)] for name, (a, b) in stored.items() if name in space.names}


def _calibration(stored: dict[str, Any]) -> Calibration:
    fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
    fields.pop("reach", None)  # version 4 widened the stopping signal's paths by it
    return Calibration(**fields)
