"""Rounds a setting to the digits that a person can type, without leaving its region."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_dkn.space.region import Region

DRAWS = 4096
MOST_FURTHER = 6  # digits that are added, one by one, while no draw is valid
FINEST = 1e-3  # of a range: more digits are kept where the last one would be coarser than this


def rounded(
    x: Tensor, region: Region, digits: int, faults: Callable[[Tensor], Tensor], rng: Generator
) -> Tensor:
    """The valid setting nearest to `1 x d` `x`, of `digits` significant digits if there is one.

    Rounding each value by itself could cross a bound, so the last digits are drawn at random.
    Among the valid draws, those with the fewest `faults` come first.
    """
    free, (lower, upper) = region.continuous, region.box
    places = _decimals(x[0], region, digits)
    radius = torch.logspace(-1, 1.5, DRAWS, dtype=x.dtype)[:, None]
    shifts = radius * (2 * torch.rand(DRAWS, x.shape[1], generator=rng, dtype=x.dtype) - 1)
    shifts[0] = 0
    for further in range(MOST_FURTHER + 1):
        # Multiplying by one whole number and dividing by another keeps the decimals exact.
        up = 10 ** (places + further).clamp_min(0)
        down = 10 ** (-places - further).clamp_min(0)
        X = (x * up / down + shifts).round() * down / up
        X = X.where(free, x).unique(dim=0)
        inside = (~free | ((lower <= X) & (upper >= X))).all(-1)
        X = X[region.contains(X) & inside]
        if len(X):
            distances = ((X - x) * up / down).norm(dim=-1)
            X = X[distances.argsort()[:64]]
            return X[faults(X).int().argmin(), None]
    return x


def _decimals(x: Tensor, region: Region, digits: int) -> Tensor:
    """The decimal places to keep of each continuous parameter."""
    free, bounds = region.continuous, region.space.bounds
    sizes = x.abs().where(x != 0, bounds.abs().amax(0)).clamp_min(1e-290)
    for_digits = digits - 1 - sizes.log10().floor()
    for_range = -(FINEST * (bounds[1] - bounds[0])).log10()
    places = for_digits.maximum(for_range).ceil().where(free, 0)
    if (tied := region.tied & free).any():  # or no sum could come out even
        places[tied] = places[tied].min()
    return places
