"""A user's encoder: the library's own copy of it, and the check that it is still the same code."""

import copy

import torch
from torch import Tensor
from torch.nn import Module, UninitializedBuffer

from botorch_dkn._util import seeded

PROBES = 16  # settings at which a file records the encoder's outputs


class OtherEncoder(ValueError):
    """A module takes the stored weights, but computes something else with them."""


def own_copy(encoder: Module, width: int, seed: int = 0) -> Module:
    """A float64 copy on the CPU, or an error if it cannot encode `width` columns.

    It has been called once, so that lazy layers have their weights. Those follow from the `seed`.
    """
    lazy = (buffer for buffer in encoder.buffers() if isinstance(buffer, UninitializedBuffer))
    stand_ins = {id(buffer): UninitializedBuffer() for buffer in lazy}
    own = copy.deepcopy(encoder, stand_ins)  # PyTorch cannot copy such a buffer by itself
    own = own.to("cpu", torch.float64)
    with seeded(seed):
        output_width(own, width)
    return own


def output_width(encoder: Module | None, width: int) -> int | None:
    """The number of its outputs, found by trying it."""
    if encoder is None:
        return None
    remedy = f"The encoder must map an n x {width} tensor to an n x k tensor."
    try:
        with torch.no_grad():
            output = encoder.eval()(torch.full((2, width), 0.5, dtype=torch.float64))
    except RuntimeError as error:
        raise ValueError(f"{remedy} It failed with: {error}") from error
    if not isinstance(output, Tensor) or output.dim() != 2 or len(output) != 2:
        raise ValueError(f"{remedy} It returned something else.")
    return output.shape[1]


def class_name(encoder: Module) -> str:
    """The name of its class, or for a lazy layer, of the class that it will become."""
    return (getattr(encoder, "cls_to_become", None) or type(encoder)).__name__


@torch.no_grad()
def probed(encoder: Module, width: int) -> dict[str, Tensor]:
    """Some `inputs` all over the unit cube, and the encoder's `outputs` there."""
    rng = torch.Generator().manual_seed(0)
    inputs = torch.rand(PROBES, width, generator=rng, dtype=torch.float64)
    return {"inputs": inputs, "outputs": encoder(inputs.clone())}


@torch.no_grad()
def check_probe(encoder: Module, inputs: Tensor, outputs: Tensor) -> None:
    """Refuses an encoder that does not give the recorded outputs, up to rounding."""
    found, size = encoder(inputs.clone()), float(outputs.abs().max())
    if found.shape != outputs.shape or not torch.allclose(found, outputs, rtol=0, atol=1e-6 * size):
        raise OtherEncoder
