"""Where a history has been. Logs crowd where earlier searches went, and say little elsewhere.

A history is *crowded* if nearly all of its settings lie in a small part of some parameter's range.
The networks are then as sure elsewhere as there, without reason. So take a Matérn process of unit
variance, and condition it on the logged settings. Its deviation `s(x)` is small among them and 1
far from all, and gives the deviation of what the networks cannot know:

    novelty(x) = UNEXPLORED s(x)
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.prior.kernel import inverse_factor, matern
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical

STRAYS = 0.02  # the share of the settings at either end of a range that does not count


@dataclass(frozen=True, eq=False)
class Coverage:
    """What conditioning on `M` logged settings takes.

    Attributes:
        points: Those settings, encoded and over the `length` scale.
        whitener: The inverse Cholesky factor of their kernel matrix.
        explored: For each parameter that they crowd in, the ends of the part that they cover.
    """

    points: Tensor
    whitener: Tensor
    length: float
    explored: dict[str, list[float]]

    @classmethod
    def of(cls, logged: Tensor, space: Space, explored: dict[str, list[float]]) -> Self:
        """That of some encoded settings."""
        length = assumptions.LENGTHSCALE * math.sqrt(len(space))
        points, noise = logged / length, assumptions.COVERAGE_NOISE * torch.eye(len(logged))
        return cls(points, inverse_factor(matern(points, points) + noise), length, explored)

    def novelty(self, U: Tensor) -> Tensor:
        """That of `n` encoded settings, as `n x 1`."""
        whitened = matern(U / self.length, self.points.to(U)) @ self.whitener.to(U).T
        variance = 1 - whitened.square().sum(-1, keepdim=True)
        return assumptions.UNEXPLORED * variance.clamp_min(1e-12).sqrt()


def crowded_parts(logged: Tensor, space: Space) -> dict[str, list[float]]:
    """For each parameter that encoded settings crowd in, the ends of the part that they cover."""
    U = logged[:, [space.column_of.index(i) for i in range(len(space))]]
    ends = torch.from_numpy(np.quantile(U.numpy(), [STRAYS, 1 - STRAYS], axis=0))
    switches = ((U - 0.5).abs() > 0.499).all(0)  # they have only the ends of their ranges
    crowded = (ends[1] - ends[0] < assumptions.CROWDED) & ~switches
    return {
        p.name: own.tolist()
        for p, own, flag in zip(space, space.from_unit(ends).T, crowded, strict=True)
        if flag and not (isinstance(p, Categorical) or p.active_when)
    }
