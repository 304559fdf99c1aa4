"""A prior as a safetensors file. docs/file-format.md specifies it."""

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
from botorch_dkn.capacity import MAX_PRIOR_BYTES, check_limit
from botorch_dkn.prior.contents import Contents, Training, Twin
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.prior.tensors import family_from, tensors_of
from botorch_dkn.prior.warp import Warp
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, Integer, Real

FORMAT, FORMAT_VERSION = "botorch_dkn.prior", 1
MAX_HEADER_BYTES, TWIN = 8 * 2**20, "twin."
KINDS: dict[str, Any] = {"real": Real, "integer": Integer, "categorical": Categorical}
RESTORE = "Restore it from a backup, or train the prior again."


def to_bytes(contents: Contents) -> bytes:
    """The file's content. The same prior always gives the same bytes."""
    network, tensors = contents.family.network, tensors_of(contents.family, "")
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
    if (twin := contents.twin) is not None:
        tensors |= tensors_of(twin.family, TWIN)
        described["twin"] = {"warp": asdict(twin.warp), "center": twin.center, "scale": twin.scale}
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
    space = Space(KINDS[p.pop("kind")](**p) for p in json.loads(metadata["space"]))
    options = json.loads(metadata["recipe"])
    limit = options["max_grad_norm"] or math.inf
    recipe = Recipe(**{"warp": False} | options | {"max_grad_norm": limit})
    outcome, record = json.loads(metadata["outcome"]), json.loads(metadata["training"])
    training = Training(
        recipe=str(record["recipe"]),
        **{key: int(record[key]) for key in ("seed", "tasks", "rows", "steps")},
        lowest=float(record["lowest"]),
        highest=float(record["highest"]),
        interrupted=bool(record["interrupted"]),
        curve=tuple((int(step), float(a), float(b)) for step, a, b in record["curve"]),
    )
    family, twin = family_from(tensors, "", recipe, space, encoder), None
    if "twin" in metadata:
        stored = json.loads(metadata["twin"])
        second = family_from(tensors, TWIN, recipe, space, encoder)
        warp = Warp(*(float(stored["warp"][key]) for key in ("sign", "best", "width")))
        twin = Twin(warp, *_units(stored), second)
    name = None if outcome["name"] is None else str(outcome["name"])
    minimize = bool(outcome["minimize"])
    return Contents(space, minimize, name, *_units(outcome), family, training, twin)


def _units(stored: dict[str, Any]) -> tuple[float, float]:
    center, scale = float(stored["center"]), float(stored["scale"])
    if not (math.isfinite(center) and 0 < scale < math.inf):
        raise ValueError("a scale is not a positive number")
    return center, scale
