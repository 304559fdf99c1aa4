"""Finds the setting with the best score, in a pool or in a whole region."""

import math
from collections.abc import Callable

import torch
from botorch.generation.gen import gen_candidates_scipy
from torch import Tensor

from botorch_dkn._util import quiet
from botorch_dkn.space.parameters import Categorical, Real
from botorch_dkn.space.region import Region

# A setting's worth, and by how much it misses what is demanded of it: zero if it qualifies.
Score = Callable[[Tensor], tuple[Tensor, Tensor]]

CHUNK = 2**16  # candidates times trials scored at once, which bounds the memory
SAMPLES, RESTARTS, CHILDREN, ITERATIONS = 768, 6, 16, 40
RADII = (0.2, 0.06, 0.02, 0.005)  # of the random moves, round by round


@torch.no_grad()
def ranks(score: Score, pool: Tensor, trials: int) -> Tensor:
    """A number for each row: its worth if it qualifies, and else less the more it misses."""
    with quiet():
        parts = [score(chunk) for chunk in pool.split(max(CHUNK // max(trials, 64), 64))]
    worth, miss = (torch.cat(part) for part in zip(*parts, strict=True))
    return torch.where(miss > 0, -1e4 - 1e4 * miss + 1e-6 * worth, worth).nan_to_num(-math.inf)


def best_in_region(
    score: Score,
    region: Region,
    visited: Tensor,
    closed: Callable[[Tensor], Tensor],
    seed: int,
    smooth: bool,
) -> Tensor:
    """The `1 x d` maximum. The best samples are refined by random moves, and by gradients.

    Args:
        score: What to maximise.
        region: Where.
        visited: Earlier trials. Late in a run the maximum is a narrow peak beside one.
        closed: Marks the settings that may be chosen only if there is no other.
        seed: Seeds the samples. The moves draw from torch's global generator.
        smooth: Whether the score has no edges, so that gradients alone can refine a setting.
    """

    def ranked(X: Tensor, keep: int) -> Tensor:
        X = X.unique(dim=0)
        value = ranks(score, X, len(visited)) - 1e8 * closed(X)
        return X[value.topk(min(keep, len(X))).indices]

    reach = 10 ** (-1 - 2 * torch.rand(4 * len(visited[-64:]), 1, dtype=torch.float64))
    near = _moved(region, visited[-64:].repeat(4, 1), reach)
    X = ranked(torch.cat([region.sample(SAMPLES, seed), near]), RESTARTS)
    free = region.box[0] < region.box[1]
    if smooth and torch.equal(region.continuous, free) and not len(region.b):
        return ranked(torch.cat([X, _climbed(score, region, X, ITERATIONS)]), 1)
    for radii in (RADII[:3], RADII[1:]):
        for radius in radii:
            X = ranked(torch.cat([X, _moved(region, X.repeat(CHILDREN, 1), radius)]), RESTARTS)
        X = ranked(torch.cat([X, _climbed(score, region, X, ITERATIONS // 5)]), RESTARTS)
    return X[:1]


def _moved(region: Region, X: Tensor, radius: Tensor | float) -> Tensor:
    """Random neighbours. About one discrete parameter in each moves by at least one value."""
    space, steps = region.space, region.space.spacings
    unordered = torch.tensor([isinstance(p, Categorical) for p in space])
    discrete = ~region.continuous & (region.box[0] < region.box[1])
    jumps = discrete & (torch.rand(X.shape) * int(discrete.sum()) < 0.8)
    moved = space.from_unit(space.to_unit(X) + radius * torch.randn_like(X))
    moved = moved + jumps * steps * torch.randn_like(X).sign()
    anywhere = space.sample(max(len(X), 1), int(torch.randint(2**31, ())))[: len(X)]
    far = unordered | (steps == 0) | (torch.rand(X.shape) < 0.2)
    moved = torch.where(jumps & far, anywhere, torch.where(unordered, X, moved))
    return region.nearest(moved)


def _climbed(score: Score, region: Region, starts: Tensor, steps: int) -> Tensor:
    """Where gradients lead the continuous parameters of each start, and points on the way."""
    space, free = region.space, region.continuous
    whole = torch.tensor([not isinstance(p, Real) for p in space])
    if not free.any():
        return starts
    # Every column passes through the optimiser, which moves them independently for each start.
    U, (lower, upper) = space.to_unit(starts), space.to_unit(region.box)

    def value(V: Tensor) -> Tensor:
        X = space.from_unit(V[:, 0].where(free, V[:, 0].detach()))
        worth, miss = score(region.complete(X.where(whole.logical_not(), X.round())))
        return worth - 30 * miss

    with quiet(), torch.enable_grad():
        found, _ = gen_candidates_scipy(
            U.unsqueeze(1),
            value,
            lower.minimum(U.amin(0)),
            upper.maximum(U.amax(0)),
            options={"maxiter": steps, "maxfun": steps, "maxls": 6},
        )
    shares = 1 - torch.cat([U.new_zeros(1), 0.5 ** torch.arange(1, 11)]).view(-1, 1, 1)
    path = space.from_unit(U + shares * (found.detach()[:, 0] - U))
    return region.nearest(path.where(free, starts).flatten(0, 1))
