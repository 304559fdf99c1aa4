"""How priors go into Ax's snapshots and databases. docs/file-format.md specifies it."""

import base64
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import torch
from ax.storage.json_store.registry import CORE_ENCODER_REGISTRY

from botorch_dkn._util import FilePath
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.prior.encoder import class_name
from botorch_dkn.prior.file import PRIOR, encoder_name, from_bytes, to_bytes

_ENCODERS: dict[str, torch.nn.Module] = {}


def register_encoder(encoder: torch.nn.Module) -> None:
    """Lets a snapshot be loaded whose prior was trained with `meta_train(encoder=...)`.

    Snapshots hold weights and never code, so call this first with a module of the same class and
    architecture.

    Args:
        encoder: That module. A copy of it receives the stored weights.
    """
    _ENCODERS[class_name(encoder)] = encoder


class PriorFile:
    """A prior that snapshots and databases refer to by path and checksum, and do not embed.

    Args:
        path: A file from `DKNPrior.save`. It must stay in place for as long as the experiment does.
        sha256: The checksum that the file must have. The default is the one it has now.
    """

    def __init__(self, path: FilePath, sha256: str | None = None) -> None:
        self.path = str(Path(path).expanduser().absolute())
        content = PRIOR.read(self.path)
        self.sha256 = hashlib.sha256(content).hexdigest()
        if sha256 not in (None, self.sha256):
            raise ValueError(
                f"{self.path} is not the prior that this experiment was started with: its checksum "
                "differs. Put the original file back."
            )
        self.prior = _prior(content, self.path)

    def __repr__(self) -> str:
        return f"PriorFile({self.path!r}, sha256={self.sha256!r})"


Priors = DKNPrior | PriorFile | Mapping[str, DKNPrior | PriorFile]
"""One prior, or a dictionary of priors by metric."""


def loaded(prior: object) -> DKNPrior:
    """The prior itself. Anything else is refused."""
    prior = prior.prior if isinstance(prior, PriorFile) else prior
    learned_by(prior)
    return cast(DKNPrior, prior)


def _prior(content: bytes, name: str) -> DKNPrior:
    needed = encoder_name(content, name)
    if needed is not None and needed not in _ENCODERS:
        raise ValueError(
            f"{name} was trained with a custom encoder. First call "
            f"botorch_dkn.ax.register_encoder({needed}(...))."
        )
    return DKNPrior(from_bytes(content, name, None if needed is None else _ENCODERS[needed]))


def _encode_prior(prior: DKNPrior) -> dict[str, Any]:
    content = base64.b64encode(to_bytes(learned_by(prior))).decode()
    return {"__type": "DKNPrior", "safetensors": content}


def decode_prior(safetensors: str) -> DKNPrior:
    """A prior that a snapshot embeds."""
    return _prior(base64.b64decode(safetensors), "The snapshot's prior")


def _encode_file(file: PriorFile) -> dict[str, Any]:
    return {"__type": "DKNPriorFile", "path": file.path, "sha256": file.sha256}


CORE_ENCODER_REGISTRY.update({DKNPrior: _encode_prior, PriorFile: _encode_file})
