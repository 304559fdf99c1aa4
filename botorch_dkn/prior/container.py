"""A safetensors file with a format, a version and a checksum. Priors and runs are stored so."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
from torch import Tensor

from botorch_dkn._util import FilePath
from botorch_dkn.capacity import MAX_PRIOR_BYTES, check_limit
from botorch_dkn.wording import worded

MAX_HEADER_BYTES = 8 * 2**20


class NeedsCode(ValueError):
    """A file is sound, but needs a class or an object that only the caller can give."""


class Format(NamedTuple):
    """One kind of file.

    Attributes:
        noun: What messages call it.
        version: The newest one.
        layout_checked_from: The first version whose checksum covers the tensors' names, types and
            shapes.
        writers: What writes it.
        restore: How to get it back.
    """

    noun: str
    version: int
    layout_checked_from: int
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
        metadata["sha256"] = checksum(metadata, data, header)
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
            noun = found.removeprefix("botorch_dkn.")
            remedy = worded(f"Open it with {ours}.load.", f"It is a {noun}.")
            remedy = remedy if ours else "Check the path."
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
        layout = header if int(version) >= self.layout_checked_from else None
        if metadata.pop("sha256", None) != checksum(metadata, data, layout):
            raise ValueError(
                f"{name} is truncated or damaged: its checksum does not match. {self.restore}"
            )
        return metadata

    def describes(self, path: FilePath) -> bool:
        """Whether there is a file at `path` that says that it has this format."""
        return stated_format(path) == self.noun


def stated_format(path: FilePath) -> str | None:
    """The noun of the format that the file at `path` claims, if it is one of ours."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return format_of(file.read(MAX_HEADER_BYTES))
    except (OSError, ValueError, TypeError):
        return None


def format_of(content: bytes) -> str | None:
    """The same for a file that has been read."""
    try:
        header, _ = split(content)
        package, noun = header["__metadata__"]["format"].split(".")
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None
    return str(noun) if package == "botorch_dkn" else None


def split(content: bytes) -> tuple[dict[str, Any], bytes]:
    """The header and the tensors' bytes."""
    end = 8 + int.from_bytes(content[:8], "little")
    if end > min(len(content), MAX_HEADER_BYTES):
        raise ValueError("the header's length is impossible")
    return dict(json.loads(content[8:end])), content[end:]


def checksum(metadata: dict[str, str], data: bytes, header: dict[str, Any] | None = None) -> str:
    """The SHA-256 of the metadata, of the tensors' entries in the `header`, and of their bytes."""
    text = json.dumps(metadata, sort_keys=True)
    if header is not None:
        layout = {name: entry for name, entry in header.items() if name != "__metadata__"}
        text += json.dumps(layout, sort_keys=True)
    return hashlib.sha256(text.encode() + data).hexdigest()
