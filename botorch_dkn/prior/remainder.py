"""What past learning curves say of a trial's *remainder*: its final value less its last reading.

A few small networks each map the settings, the share of the trial that has passed, and what its
curve has shown, to the centre and the scale of a Student-t distribution of the remainder:

    centre  = mean_e centre_e
    scale^2 = mean_e scale_e^2 + var_e centre_e
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import silu

from botorch_dkn.history.learning_curves import EARLIER, Glimpse

MEMBERS, HIDDEN = 4, (32, 32)
LOG_SCALES = (-7.0, 3.0)  # the least and the greatest, in standardised units
SMALL_CHANGE = 0.25  # standardised: the inputs are linear in a change up to here, then logarithmic


def remainder_shapes(width: int) -> dict[str, tuple[int, ...]]:
    """The name and shape of each weight, for settings with `width` encoded columns."""
    sizes = [width + 5 + len(EARLIER), *HIDDEN, 2]
    shapes: dict[str, tuple[int, ...]] = {}
    for i, (inputs, outputs) in enumerate(pairwise(sizes)):
        shapes |= {f"weight{i}": (MEMBERS, inputs, outputs), f"bias{i}": (MEMBERS, 1, outputs)}
    return shapes


@dataclass(frozen=True, eq=False)
class RemainderPrior:
    """The networks. They work on warped values, which they standardise by `center` and `scale`.

    Attributes:
        end: The progression at which the history's trials usually ended.
    """

    weights: dict[str, Tensor]
    center: float
    scale: float
    end: float

    def __call__(self, U: Tensor, glimpse: Glimpse, passed: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x k` centres and scales for `n` encoded settings, at the shares `passed`."""
        inputs = self.inputs(U, glimpse, passed).flatten(0, 1)
        centres, log_scales = self.by_member(inputs.expand(MEMBERS, -1, -1))
        variance = (2 * log_scales).exp().mean(0) + centres.var(0)
        centre, scale = self.scale * centres.mean(0), self.scale * variance.sqrt()
        return centre.view_as(passed), scale.view_as(passed)

    def inputs(self, U: Tensor, glimpse: Glimpse, passed: Tensor) -> Tensor:
        """What the networks see, in a last dimension."""
        settings = (2 * U.clamp(0, 1) - 1)[:, None].expand(-1, passed.shape[1], -1)
        value = ((glimpse.value - self.center) / self.scale).asinh()
        changes = (glimpse.changes / (SMALL_CHANGE * self.scale)).asinh()
        passed = passed.clamp(0, 1)
        singles = torch.stack([2 * passed - 1, 2 * passed.sqrt() - 1, value], -1)
        return torch.cat([settings, singles, glimpse.gaps, changes], dim=-1)

    def by_member(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's standardised centres and log scales, for its own rows of inputs."""
        hidden = inputs
        for i in range(len(HIDDEN) + 1):
            hidden = silu(hidden) if i else hidden
            hidden = torch.baddbmm(self.weights[f"bias{i}"], hidden, self.weights[f"weight{i}"])
        return hidden[..., 0], hidden[..., 1].clamp(*LOG_SCALES)

    def tensors(self) -> dict[str, Tensor]:
        """The weights and the three numbers, by name."""
        numbers = torch.tensor([self.center, self.scale, self.end], dtype=torch.float64)
        return self.weights | dict(zip(("center", "scale", "end"), numbers, strict=True))
