"""The units that an outcome is modelled in: a monotone warp, then a standardisation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

Number = float | Tensor  # a `... x 1` tensor has one number for each model of a batch


def _between(low: float, number: Number, high: float) -> bool:
    inside = (low < number) & (number < high)
    return bool(inside.all() if isinstance(inside, Tensor) else inside)


@dataclass(frozen=True)
class Warp:
    """Logarithmic along one tail and linear beyond the knot, so that any outcome has an image.

    Attributes:
        sign: 1 to shorten the tail of small values, -1 that of large ones, and 0 for the identity.
            The order of outcomes is kept.
        knot: Where the tail begins.
        width: The distance from the knot at which the slope has halved.
    """

    sign: float = 0.0
    knot: Number = 0.0
    width: Number = 1.0

    def __post_init__(self) -> None:
        finite = _between(-1e100, self.knot, 1e100) and _between(1e-100, self.width, 1e100)
        if self.sign not in (-1, 0, 1) or not finite:
            raise ValueError(f"{self} is not a warp")

    def __call__(self, y: Tensor) -> Tensor:
        """The warped outcomes."""
        if not self.sign:
            return y
        lead = self._lead(y)
        return self.sign * torch.where(lead > 0, lead, -(-lead.clamp_max(0)).log1p())

    def inverse(self, z: Tensor) -> Tensor:
        """The outcomes whose warped values are `z`."""
        if not self.sign:
            return z
        lead = self.sign * z
        tail = -(-lead.clamp(-200, 0)).expm1()
        return self.knot + self.sign * self.width * torch.where(lead > 0, lead, tail)

    def slope(self, y: Tensor) -> Tensor:
        """The derivative at `y`. Its square converts a variance."""
        if not self.sign:
            return torch.ones_like(y)
        return 1 / (self.width * (1 - self._lead(y).clamp_max(0)))

    def _lead(self, y: Tensor) -> Tensor:
        return self.sign * (y - self.knot) / self.width


@dataclass(frozen=True)
class Units:
    """A model's value for the outcome `y` is `(warp(y) - center) / scale`."""

    warp: Warp = Warp()
    center: Number = 0.0
    scale: Number = 1.0

    def __post_init__(self) -> None:
        if not (_between(-math.inf, self.center, math.inf) and _between(0, self.scale, math.inf)):
            raise ValueError("a scale is not a positive number")

    def standardize(self, y: Tensor) -> Tensor:
        """From the user's units to the model's."""
        return (self.warp(y) - self.center) / self.scale

    def restore(self, z: Tensor) -> Tensor:
        """From the model's units to the user's."""
        return self.warp.inverse(self.center + self.scale * z)

    def moved(self, factor: float, shift: float) -> "Units":
        """The units in which `factor * y + shift` has the value that `y` has in these."""
        if not (warp := self.warp).sign:
            return Units(warp, factor * self.center + shift, factor * self.scale)
        moved = Warp(warp.sign, factor * warp.knot + shift, factor * warp.width)
        return Units(moved, self.center, self.scale)

    def slope(self, y: Tensor) -> Tensor:
        """The derivative of `standardize` at `y`."""
        return self.warp.slope(y) / self.scale
