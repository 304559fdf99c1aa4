"""Finds the setting that an acquisition function likes best, in a pool or in a whole space."""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from botorch_dkn._util import quiet
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, Real

CHUNK = 2**16  # candidates times trials scored at once, which bounds the memory
ENUMERATED = 20_000  # a discrete space up to this size is searched whole
SAMPLES, RESTARTS, SWEPT_VALUES = 1024, 6, 64


def all_settings(space: Space) -> Tensor | None:
    """Every setting of a small discrete space, or None for any other space."""
    if any(isinstance(p, Real) for p in space):
        return None
    if math.prod(p.upper - p.lower + 1 for p in space) > ENUMERATED:
        return None
    axes = [
        lower + torch.arange(upper - lower + 1, dtype=torch.float64)
        for lower, upper in space.bounds.T.tolist()
    ]
    return torch.cartesian_prod(*axes).view(-1, len(space))


def is_among(space: Space, pool: Tensor, X: Tensor) -> Tensor:
    """Marks the rows of `pool` that `X` has too, up to float32's rounding."""
    found, U = torch.zeros(len(pool), dtype=torch.bool), space.to_unit(pool)
    for u in space.to_unit(X):
        rows = ((U[:, 0] - u[0]).abs() < 2e-7).nonzero()[:, 0]
        found[rows[(U[rows] - u).abs().amax(-1) < 2e-7]] = True
    return found


@torch.no_grad()
def scores(acquisition: AcquisitionFunction, pool: Tensor, trials: int) -> Tensor:
    """The value of each row of `pool`."""
    with quiet():
        chunks = pool.unsqueeze(1).split(max(CHUNK // max(trials, 64), 16))
        return torch.cat([acquisition(chunk) for chunk in chunks]).nan_to_num(-math.inf)


def best_in_space(
    acquisition: AcquisitionFunction, space: Space, visited: Tensor, seed: int
) -> Tensor:
    """The `1 x d` maximum: the best samples are refined, by gradients and by discrete moves."""
    # Late in a run the maximum is a narrow peak beside an earlier trial, which samples miss.
    near = space.to_unit(visited[-64:]).repeat(4, 1)
    near = near + torch.randn_like(near) * 10 ** (-1 - 2 * torch.rand_like(near[:, :1]))
    X = torch.cat([space.sample(SAMPLES, seed), space.snap(space.from_unit(near))])
    X = X[scores(acquisition, X, len(visited)).topk(RESTARTS).indices]
    if all(isinstance(p, Real) for p in space):
        return _climb(acquisition, space, X)
    found = []
    for x in X[: RESTARTS // 2].split(1):
        x = _climb(acquisition, space, _sweep(acquisition, space, x, visited))
        if not torch.equal(moved := _sweep(acquisition, space, x, visited), x):
            x = _climb(acquisition, space, moved)
        found.append(x)
    return found[int(scores(acquisition, torch.cat(found), len(visited)).argmax())]


class _OnUnitCube(AcquisitionFunction):
    def __init__(self, inner: AcquisitionFunction, space: Space, template: Tensor) -> None:
        super().__init__(inner.model)
        self.inner, self.space, self.template = inner, space, template
        self.real = torch.tensor([isinstance(p, Real) for p in space])

    def settings(self, U: Tensor) -> Tensor:
        full = U.new_zeros(*U.shape[:-1], len(self.space))
        full[..., self.real] = U
        return torch.where(self.real, self.space.from_unit(full), self.template)

    def forward(self, U: Tensor) -> Tensor:
        return self.inner(self.settings(U))


def _climb(acquisition: AcquisitionFunction, space: Space, starts: Tensor) -> Tensor:
    """Refines the real parameters. The others keep the values of the first start."""
    unit = _OnUnitCube(acquisition, space, starts[0])
    if not unit.real.any():
        return starts[:1]
    U = space.to_unit(starts)[:, None, unit.real].clamp(0, 1)
    with quiet(), torch.enable_grad():
        best, _ = optimize_acqf(
            unit,
            torch.stack([torch.zeros_like(U[0, 0]), torch.ones_like(U[0, 0])]),
            q=1,
            num_restarts=len(U),
            batch_initial_conditions=U,
            options={"maxiter": 60},
            retry_on_optimization_warning=False,
        )
    return space.snap(unit.settings(best.detach()))


def _sweep(acquisition: AcquisitionFunction, space: Space, x: Tensor, visited: Tensor) -> Tensor:
    """Gives each discrete parameter in turn its best value."""
    for i, p in enumerate(space):
        if isinstance(p, Real):
            continue
        size = len(p.choices) if isinstance(p, Categorical) else SWEPT_VALUES
        grid = Space([p]).from_unit(torch.linspace(0, 1, size, dtype=torch.float64)[:, None])
        values = torch.cat([grid[:, 0], x[0, i] + torch.arange(-8, 9)]).round().unique()
        moves = x.repeat(len(values), 1)
        moves[:, i] = values.clamp(*space.bounds[:, i])
        value = scores(acquisition, moves, len(visited))
        x = moves[value.masked_fill(is_among(space, moves, visited), -math.inf).argmax(), None]
    return x
