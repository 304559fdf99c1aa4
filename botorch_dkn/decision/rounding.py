"""Rounds a setting to the digits that a person can type, without leaving its region."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_dkn.space.region import Region

DRAWS = 4096
FINEST = 1e-3  # of a range: more digits are kept where the last one would be coarser than this


def rounded(
    x: Tensor, region: Region, digits: int, unsafe: Callable[[Tensor], Tensor], rng: Generator
) -> Tensor:
    """The valid setting nearest to `1 x d` `x`, of `digits` significant digits if there is one.

    Rounding each value by itself could cross a bound, so the last digits are drawn at random.
    Among the valid draws, those that `unsafe` does not mark come first.
    """
    free, (lower, upper), ends = region.continuous, region.box, region.space.bounds
    sizes = x[0].abs().where(x[0] != 0, ends.abs().amax(0)).clamp_min(1e-290)
    places = (digits - 1 - sizes.log10().floor()).maximum(-(FINEST * ends.diff(dim=0)[0]).log10())
    places = places.ceil().where(free, 0)
    if (tied := region.tied & free).any():  # or no sum could come out even
        places[tied] = places[tied].min()
    reach = torch.logspace(-1, 1.5, DRAWS, dtype=x.dtype)[:, None]
    shifts = reach * (2 * torch.rand(DRAWS, x.shape[1], generator=rng, dtype=x.dtype) - 1)
    shifts[0] = 0
    for more in range(7):
        up, down = (10 ** (sign * (places + more)).clamp_min(0) for sign in (1, -1))
        X = ((x * up / down + shifts).round() * down / up).where(free, x).unique(dim=0)
        X = X[region.contains(X) & (~free | ((lower <= X) & (upper >= X))).all(-1)]
        if len(X):
            X = X[((X - x) * up / down).norm(dim=-1).argsort()[:64]]
            return X[unsafe(X).int().argmin(), None]
    return x
