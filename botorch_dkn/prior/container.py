"""A safetensors file with a format, a version and a checksum. Priors and runs are stored so."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
from torch import Tensor

from botorch_dkn._util import FilePath
from botorch_dkn.capacity import MAX_PRIOR_BYTES, check_limit

MAX_HEADER_BYTES = 8 * 2**20


class Format(NamedTuple):
    """One kind of file: its noun, its newest version, what writes it, and how to get it back."""

    noun: str
    version: int
    writers: str
    restore: str

    @property
    def name(self) -> str:
        """What a file's metadata calls it."""
        return f"botorch_dkn.{self.noun}"

    def pack(self, metadata: dict[str, str], tensors: dict[str, Tensor]) -> bytes:
        """A file's content. The same arguments always give the same bytes."""
        metadata = metadata | {"format": self.name, "format_version": str(self.version)}
        header, data = split(safetensors.torch.save(tensors))
        metadata["sha256"] = checksum(metadata, data)
        # safetensors writes metadata in a random order, so the header is written again, sorted.
        text = json.dumps(header | {"__metadata__": metadata}, sort_keys=True).encode()
        text += b" " * (-len(text) % 8)
        content = len(text).to_bytes(8, "little") + text + data
        remedy = "Use a smaller network."
        check_limit(len(content), MAX_PRIOR_BYTES, f"bytes in the {self.noun}", remedy)
        return content

    def read(self, path: FilePath) -> bytes:
        """A file's content, unless it is absent or too large."""
        file = Path(path).expanduser()
        if not file.is_file():
            raise FileNotFoundError(f"There is no {self.noun} file at {path}. Check the path.")
        remedy = f"A {self.noun} is a few megabytes at most; check that this is the right file."
        check_limit(file.stat().st_size, MAX_PRIOR_BYTES, f"bytes in {path}", remedy)
        return file.read_bytes()

    def metadata(self, content: bytes, name: str) -> dict[str, str]:
        """The metadata of an intact file that this release can read. Messages call it `name`."""
        try:
            header, data = split(content)
            metadata = {key: str(value) for key, value in header.get("__metadata__", {}).items()}
        except (ValueError, TypeError, AttributeError, RecursionError):
            raise ValueError(
                f"{name} is truncated, or is not a safetensors file. Give a file that "
                f"{self.writers} wrote."
            ) from None
        if (found := metadata.get("format", "")) != self.name:
            ours = {"botorch_dkn.prior": "DKNPrior", "botorch_dkn.run": "DKNOptimizer"}.get(found)
            remedy = f"Open it with {ours}.load." if ours else "Check the path."
            raise ValueError(
                f"{name} is a safetensors file, but not a botorch_dkn {self.noun}. {remedy}"
            )
        if (version := metadata.get("format_version", "")) not in map(
            str, range(1, self.version + 1)
        ):
            raise ValueError(
                f"{name} has format version {version!s:.20}, and this release reads up to "
                f"{self.version}. It comes from a newer release: upgrade botorch_dkn."
            )
        if metadata.pop("sha256", None) != checksum(metadata, data):
            raise ValueError(
                f"{name} is truncated or damaged: its checksum does not match. {self.restore}"
            )
        return metadata

    def describes(self, path: FilePath) -> bool:
        """Whether there is a file at `path` that says that it has this format."""
        try:
            with Path(path).expanduser().open("rb") as file:
                header = split(file.read(MAX_HEADER_BYTES))[0]
            return bool(header["__metadata__"]["format"] == self.name)
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            return False


def split(content: bytes) -> tuple[dict[str, Any], bytes]:
    """The header and the tensors' bytes."""
    end = 8 + int.from_bytes(content[:8], "little")
    if end > min(len(content), MAX_HEADER_BYTES):
        raise ValueError("the header's length is impossible")
    return dict(json.loads(content[8:end])), content[end:]


def checksum(metadata: dict[str, str], data: bytes) -> str:
    """The SHA-256 of the metadata and the tensors' bytes."""
    return hashlib.sha256(json.dumps(metadata, sort_keys=True).encode() + data).hexdigest()
