"""A prior as a safetensors file. docs/file-format.md specifies it."""

import copy
import hashlib
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from botorch_dkn._util import FilePath
from botorch_dkn.limits import MAX_PRIOR_BYTES, check_limit
from botorch_dkn.parameters import Categorical, Integer, Real
from botorch_dkn.prior.contents import Contents, Training
from botorch_dkn.prior.family import CALIBRATED_AT, Family, Memory
from botorch_dkn.prior.network import Network, encoder_width, weight_shapes
from botorch_dkn.recipe import Recipe
from botorch_dkn.space import Space

FORMAT, FORMAT_VERSION = "botorch_dkn.prior", 1
MAX_HEADER_BYTES, MAX_SOURCES, MAX_ANCHORS = 8 * 2**20, 256, 1024
KINDS: dict[str, Any] = {"real": Real, "integer": Integer, "categorical": Categorical}
RESTORE = "Restore it from a backup, or train the prior again."


def to_bytes(contents: Contents) -> bytes:
    """The file's content. The same prior always gives the same bytes."""
    network, memory = contents.family.network, contents.family.memory
    groups = {"network": network.weights, "memory": memory.tensors()}
    groups["encoder"] = {} if network.encoder is None else network.encoder.state_dict()
    tensors = {
        f"{group}.{name}": tensor.detach().contiguous().clone()
        for group, members in groups.items()
        for name, tensor in members.items()
    }
    unlimited = contents.recipe.max_grad_norm == math.inf  # JSON has no infinity
    described = {
        "space": [{"kind": type(p).__name__.lower(), **asdict(p)} for p in contents.space],
        "recipe": asdict(contents.recipe) | ({"max_grad_norm": None} if unlimited else {}),
        "outcome": {
            "name": contents.outcome,
            "minimize": contents.minimize,
            "center": contents.center,
            "scale": contents.scale,
        },
        "training": asdict(contents.training),
        "encoder": None if network.encoder is None else type(network.encoder).__name__,
    }
    metadata = {key: json.dumps(value) for key, value in described.items()}
    metadata |= {"format": FORMAT, "format_version": str(FORMAT_VERSION)}
    header, data = _split(safetensors.torch.save(tensors))
    metadata["sha256"] = _checksum(metadata, data)
    # safetensors writes metadata in a random order, so the header is written again, sorted.
    text = json.dumps(header | {"__metadata__": metadata}, sort_keys=True).encode()
    text += b" " * (-len(text) % 8)
    content = len(text).to_bytes(8, "little") + text + data
    check_limit(len(content), MAX_PRIOR_BYTES, "bytes in the prior", "Use a smaller network.")
    return content


def read_file(path: FilePath) -> bytes:
    """A prior file's content, unless it is absent or past the size limit."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no prior file at {path}. Check the path.")
    remedy = "A prior is a few megabytes at most; check that this is the right file."
    check_limit(file.stat().st_size, MAX_PRIOR_BYTES, f"bytes in {path}", remedy)
    return file.read_bytes()


def from_bytes(content: bytes, name: str, encoder: torch.nn.Module | None = None) -> Contents:
    """Checks a file's content and rebuilds the prior. `name` is what messages call the file."""
    metadata, data = _metadata(content, name)
    if metadata.pop("sha256", None) != _checksum(metadata, data):
        raise ValueError(f"{name} is truncated or damaged: its checksum does not match. {RESTORE}")
    if (metadata.get("encoder", "null") == "null") != (encoder is None):
        raise ValueError(
            f"{name} was trained with a custom encoder, {metadata['encoder']}. Give a module of "
            "the same architecture: DKNPrior.load(path, encoder=module)."
            if encoder is None
            else f"{name} has no custom encoder. Load it without encoder=."
        )
    try:
        return _rebuild(metadata, safetensors.torch.load(content), encoder)
    except Exception as error:  # any field of a foreign file may hold anything
        remedy = RESTORE if encoder is None else "Check that the encoder's architecture matches."
        raise ValueError(f"{name} is not a valid prior ({error!s:.300}). {remedy}") from error


def encoder_name(content: bytes, name: str) -> str | None:
    """The class name of the user's encoder that the file needs, if it needs one."""
    stored = _metadata(content, name)[0].get("encoder", "null")
    return None if stored == "null" else stored.strip('"')


def _split(content: bytes) -> tuple[dict[str, Any], bytes]:
    end = 8 + int.from_bytes(content[:8], "little")
    if end > min(len(content), MAX_HEADER_BYTES):
        raise ValueError("the header's length is impossible")
    return dict(json.loads(content[8:end])), content[end:]


def _checksum(metadata: dict[str, str], data: bytes) -> str:
    return hashlib.sha256(json.dumps(metadata, sort_keys=True).encode() + data).hexdigest()


def _metadata(content: bytes, name: str) -> tuple[dict[str, str], bytes]:
    try:
        header, data = _split(content)
        metadata = {key: str(value) for key, value in header.get("__metadata__", {}).items()}
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise ValueError(
            f"{name} is truncated, or is not a safetensors file. Give a file that DKNPrior.save "
            "or `botorch-dkn train` wrote."
        ) from None
    if metadata.get("format") != FORMAT:
        raise ValueError(
            f"{name} is a safetensors file, but not a botorch_dkn prior. Check the path."
        )
    if (version := metadata.get("format_version")) != str(FORMAT_VERSION):
        raise ValueError(
            f"{name} has format version {version!s:.20}, and this release reads version "
            f"{FORMAT_VERSION}. It comes from a newer release: upgrade botorch_dkn."
        )
    return metadata, data


def _rebuild(
    metadata: dict[str, str], tensors: dict[str, Tensor], encoder: torch.nn.Module | None
) -> Contents:
    def group(prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): t for k, t in tensors.items() if k.startswith(prefix)}

    space = Space(KINDS[p.pop("kind")](**p) for p in json.loads(metadata["space"]))
    options = json.loads(metadata["recipe"])
    recipe = Recipe(**options | {"max_grad_norm": options["max_grad_norm"] or math.inf})
    if encoder is not None:
        encoder = copy.deepcopy(encoder).to("cpu", torch.float64).requires_grad_(False)
        encoder.load_state_dict(group("encoder."))
    weights, memory = group("network."), Memory(**group("memory."))
    _check(weights, weight_shapes(recipe, space.width, encoder_width(encoder, space.width)))
    M, K = memory.expansion.shape
    if M > MAX_ANCHORS or K > MAX_SOURCES or not (M > 0) == (K > 0) == recipe.adaptive:
        raise ValueError(f"it has {M} anchors and {K} sources")
    shapes: dict[str, Any] = {"anchors": (M, space.width), "expansion": (M, K)}
    shapes |= dict.fromkeys(("offsets", "scales", "spans"), (K,))
    _check(
        memory.tensors(), shapes | {"mean_level": (), "noise": (), "widths": (len(CALIBRATED_AT),)}
    )
    outcome, record = json.loads(metadata["outcome"]), json.loads(metadata["training"])
    center, scale = float(outcome["center"]), float(outcome["scale"])
    positive = torch.cat([memory.scales, memory.spans, memory.widths, memory.noise[None]])
    if not (math.isfinite(center) and 0 < scale < math.inf and (positive > 0).all()):
        raise ValueError("a scale is not a positive number")
    training = Training(
        recipe=str(record["recipe"]),
        **{key: int(record[key]) for key in ("seed", "tasks", "rows", "steps")},
        lowest=float(record["lowest"]),
        highest=float(record["highest"]),
        interrupted=bool(record["interrupted"]),
        curve=tuple((int(step), float(a), float(b)) for step, a, b in record["curve"]),
    )
    family = Family(Network(recipe, weights, encoder), memory)
    curves, embedding = family(space.encode(space.bounds))
    if not (curves.abs().max() < 1e100 and embedding.variance().max() < 1e100):
        raise ValueError("its weights overflow")
    name = None if outcome["name"] is None else str(outcome["name"])
    return Contents(space, bool(outcome["minimize"]), name, center, scale, family, training)


def _check(tensors: dict[str, Tensor], shapes: dict[str, Any]) -> None:
    if {name: t.shape for name, t in tensors.items()} != shapes:
        raise ValueError("its tensors do not have the shapes that its recipe and space imply")
    if not all(t.dtype == torch.float64 and t.isfinite().all() for t in tensors.values()):
        raise ValueError("its tensors are not finite float64 numbers")
