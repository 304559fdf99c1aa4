"""A change of units that shortens a long tail of bad outcomes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Warp:
    """Logarithmic on the bad side of `best` and linear beyond it, so any outcome has an image.

    Attributes:
        sign: 1 if larger outcomes are better, and -1 if smaller ones are. The order is kept.
        best: The best outcome in the history.
        width: The distance from `best` at which the slope has halved.
    """

    sign: float
    best: float
    width: float

    def __post_init__(self) -> None:
        if not (abs(self.sign) == 1 and math.isfinite(self.best) and 0 < self.width < math.inf):
            raise ValueError(f"{self} is not a warp")

    def __call__(self, y: Tensor) -> Tensor:
        """The warped outcomes."""
        lead = self._lead(y)
        return self.sign * torch.where(lead > 0, lead, -lead.abs().log1p())

    def slope(self, y: Tensor) -> Tensor:
        """The derivative at `y`. Its square converts a noise variance."""
        return 1 / (self.width * (1 - self._lead(y).clamp_max(0)))

    def _lead(self, y: Tensor) -> Tensor:
        return self.sign * (y - self.best) / self.width
