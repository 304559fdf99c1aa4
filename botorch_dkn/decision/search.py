"""Finds the setting with the best score, in a pool or in a whole region."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_dkn.prior.fitting import descend
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region

# A setting's worth, and by how much it misses what is demanded of it: zero if it qualifies.
Score = Callable[[Tensor], tuple[Tensor, Tensor]]

CHUNK = 2**16  # candidates times trials scored at once, which bounds the memory
SAMPLES, RESTARTS, CHILDREN, ITERATIONS = 512, 6, 16, 20
RADII = (0.2, 0.06, 0.02, 0.005)  # of the random moves, round by round


@torch.no_grad()
def ranks(score: Score, pool: Tensor, trials: int) -> Tensor:
    """A number for each row: its worth if it qualifies, and else less the more it misses."""
    parts = [score(chunk) for chunk in pool.split(max(CHUNK // max(trials, 64), 64))]
    worth, miss = (torch.cat(part) for part in zip(*parts, strict=True))
    return torch.where(miss > 0, -1e4 - 1e4 * miss + 1e-6 * worth, worth).nan_to_num(-math.inf)


def best_in_region(
    score: Score,
    region: Region,
    visited: Tensor,
    closed: Callable[[Tensor], Tensor],
    rng: Generator,
    smooth: bool,
) -> Tensor:
    """The `1 x d` maximum. The best samples are refined by random moves, and by gradients.

    Args:
        score: What to maximise.
        region: Where.
        visited: Earlier trials. Late in a run the maximum is a narrow peak beside one.
        closed: Marks the settings that may be chosen only if there is no other.
        rng: Draws the samples and the moves.
        smooth: Whether the score has no edges, so that gradients alone can refine a setting.
    """

    def ranked(X: Tensor, keep: int) -> Tensor:
        X = X.unique(dim=0) if len(X) < SAMPLES else X
        value = ranks(score, X, len(visited)) - 1e8 * closed(X)
        return X[value.topk(min(keep, len(X))).indices]

    X = ranked(starts(region, visited, rng), RESTARTS)
    if smooth and torch.equal(region.continuous, region.free) and not region.constraints:
        X = ranked(torch.cat([X, _climbed(score, region, X, ITERATIONS, 1)]), 1)
        return ranked(torch.cat([X, _climbed(score, region, X, ITERATIONS, 1)]), 1)
    for radius in (*RADII[:3], *RADII[1:]):
        X = ranked(torch.cat([X, moved(region, X.repeat(CHILDREN, 1), radius, rng)]), RESTARTS)
    return ranked(torch.cat([X, _climbed(score, region, X, ITERATIONS // 2, 10)]), 1)


def starts(region: Region, visited: Tensor, rng: Generator) -> Tensor:
    """Settings all over the region, and others at all distances from the latest trials."""
    near = visited[-64:].repeat(4, 1)
    radius = 10 ** (-1 - 2 * torch.rand(len(near), 1, generator=rng, dtype=near.dtype))
    return torch.cat([region.sample(SAMPLES, _seed(rng)), moved(region, near, radius, rng)])


def moved(region: Region, X: Tensor, radius: Tensor | float, rng: Generator) -> Tensor:
    """Random neighbours. About one discrete parameter in each moves by at least one value."""
    space, steps = region.space, region.space.spacings
    offset, direction = torch.randn(2, *X.shape, generator=rng, dtype=X.dtype)
    whether, where, how_far = torch.rand(3, *X.shape, generator=rng, dtype=X.dtype)
    unordered = torch.tensor([isinstance(p, Categorical) for p in space])
    discrete = ~region.continuous & region.free
    jumps = discrete & (whether * int(discrete.sum()) < 0.8)

    near = space.from_unit(space.to_unit(X) + radius * offset) + jumps * steps * direction.sign()
    near = torch.where(unordered, X, near)
    any_category = where * (space.bounds[1] + 1) - 0.5
    anywhere = torch.where(unordered, any_category, space.from_unit(where))
    listed = torch.tensor([i in region.levels for i in range(len(space))])
    far = jumps & (unordered | listed | (steps == 0) | (how_far < 0.2))
    return region.nearest(torch.where(far, anywhere, near))


def _seed(rng: Generator) -> int:
    return int(torch.randint(2**31, (), generator=rng))


def _climbed(score: Score, region: Region, X: Tensor, steps: int, stops: int) -> Tensor:
    """Where gradients lead the continuous parameters of each row, and `stops` points on the way."""
    space, free = region.space, region.continuous
    if not free.any():
        return X
    U, (lower, upper) = space.to_unit(X), space.to_unit(region.box)

    def loss(V: Tensor) -> Tensor:
        worth, miss = score(region.complete(space.from_unit(V).where(free, X)))
        return (30 * miss - worth).sum()

    found = descend(loss, U, lower.minimum(U), upper.maximum(U), steps)
    shares = 1 - torch.cat([U.new_zeros(1), 0.5 ** torch.arange(1, stops + 1)]).view(-1, 1, 1)
    path = space.from_unit(U + shares * (found - U))
    return region.nearest(path.where(free, X).flatten(0, 1))
