"""Where to look for a setting that beats the answer: on all paths alike, and on each by itself."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_dkn.decision import search
from botorch_dkn.decision.feasibility import Feasibility
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import Trials
from botorch_dkn.model.forecasts import summed_up
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region

OFFSETS = (0.07, 0.16, 0.03, 0.35)  # shares of a range, either way, the most useful first
AXIS_POINTS = 160  # about this many in all, however many parameters there are
SLIGHT, HOPED_AT = 0.01, 256  # a chance, and the settings at which its gain is looked up
PRICES = (0.0, 0.25, 1.0, 4.0)  # of a constraint's room, in gain, with both at their usual size


class Contenders:
    """Draws settings by their chance of beating the answer clearly, so no likely place is missed.

    A clear gain is half of the most that any of the settings `X` has a `SLIGHT` chance of.
    """

    def __init__(
        self, models: Models, goal: Goal, trials: Trials, answer: Tensor, X: Tensor
    ) -> None:
        found = models.forecaster(goal.objectives[0])
        assert found is not None
        self._forecaster, factor = found
        self._sign, self._trials, self._X = math.copysign(1, factor), trials, X
        self._feasibility = Feasibility(models, goal)
        self._level, _ = self._forecaster(answer[None])
        most = search.ranks(self._hoped, X[:: -(-len(X) // HOPED_AT)], len(trials)).max()
        self._level = self._level + self._sign * most.clamp_min(0) / 2

    def drawn(self, count: int, rng: Generator, X: Tensor | None = None) -> Tensor:
        """Up to `count` of those or other settings, the likelier ones first. None has failed."""
        X = self._X if X is None else X
        X = X[~self._trials.space.among(X, self._trials.failed)]
        if not len(X):
            return X
        gumbel = -X.new_empty(len(X)).exponential_(generator=rng).log()
        ranks = search.ranks(self._log_chance, X, len(self._trials)) + gumbel
        return X[ranks.topk(min(count, len(X))).indices]

    def within(self, region: Region, count: int, rng: Generator) -> Tensor:
        """Some of them, and as many that have moved on to likelier places in a region."""
        peaks = spread = self.drawn(count // 2, rng)
        for radius in search.RADII[:2]:
            near = search.moved(region, peaks.repeat(3, 1), radius, rng)
            peaks = self.drawn(count // 2, rng, torch.cat([peaks, near]))
        return torch.cat([spread, peaks]).unique(dim=0)

    def _hoped(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised gain that each setting has a slight chance of, if it may be feasible."""
        mean, deviation = self._forecaster(X)
        weights = self._forecaster.log_weights.exp()
        gain, spread = summed_up(self._sign * (mean - self._level), deviation, weights)
        hoped = gain - torch.special.ndtri(X.new_tensor(SLIGHT)) * spread
        if self._feasibility:
            hoped = hoped * (self._feasibility(X).log_likely > math.log(SLIGHT))
        return hoped, X.new_zeros(len(X))

    def _log_chance(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = self._forecaster(X)
        each = torch.special.log_ndtr(self._sign * (mean - self._level) / deviation)
        total = (each + self._forecaster.log_weights).logsumexp(-1)
        if self._feasibility:
            total = total + self._feasibility(X).log_likely
        return total, X.new_zeros(len(X))


class Axes(NamedTuple):
    """Valid settings that each differ from `origin` in one parameter, as far as constraints allow.

    A path's gains along different axes roughly add up. So with many parameters, its best setting
    is far better than any of these, and lies where its best moves along all axes lead together.
    """

    region: Region
    origin: Tensor
    X: Tensor  # (axes x moves) x d
    moves: int  # along each axis

    @classmethod
    def through(cls, origin: Tensor, region: Region, rng: Generator) -> "Axes":
        """The axes of the parameters that can move."""
        columns = region.free.nonzero()[:, 0].tolist()
        each_way = min(max(AXIS_POINTS // (2 * max(len(columns), 1)), 1), len(OFFSETS))
        offsets = origin.new_tensor([OFFSETS[:each_way], OFFSETS[:each_way]])
        offsets[1] *= -1
        X = origin.repeat(len(columns), offsets.numel(), 1)
        for axis, column in enumerate(columns):
            X[axis, :, column] = _values(origin, region, column, offsets.flatten(), rng)
        return cls(region, origin, _valid(region, X.flatten(0, 1), origin), offsets.numel())

    def best_moves(self, gains: Tensor, changes: Tensor, room: Tensor) -> tuple[Tensor, Tensor]:
        """For each path, the sum of its best moves in the unit cube, and the gain that they add to.

        Under constraints, each move pays a price for the room that it uses. The best price is the
        one whose moves add up to the largest gain, while they keep the constraints together.

        Args:
            gains: Each path's `paths x n` gains over the origin, at `X`.
            changes: The `paths x n x c` changes in each constraint's excess.
            room: The `paths x c` changes that the origin has room for.
        """
        space, paths = self.region.space, torch.arange(len(gains))[:, None]
        steps = space.to_unit(self.X) - space.to_unit(self.origin)
        binding = (changes > room[:, None]).double().mean((0, 1))
        usual = changes.abs().mean((0, 1)).clamp_min(1e-300) / gains.abs().mean()
        costs = (changes / usual) @ (binding / binding.sum().clamp_min(1e-300))
        first_rows = self.moves * torch.arange(len(self.X) // self.moves)
        best_gain = torch.full((len(gains),), -math.inf, dtype=gains.dtype)
        best_move = steps.new_zeros(len(gains), len(space))
        for price in PRICES if changes.shape[-1] else PRICES[:1]:
            worth, move = (gains - price * costs).unflatten(1, (-1, self.moves)).max(-1)
            rows, taken = first_rows + move, (worth > 0).double()
            total = (taken * gains[paths, rows]).sum(1)
            kept = ((taken[..., None] * changes[paths, rows]).sum(1) <= room).all(-1)
            better = kept & (total > best_gain)
            best_gain = total.where(better, best_gain)
            best_move[better] = (taken[..., None] * steps[rows]).sum(1)[better]
        return best_move, best_gain

    def reached(self, moves: Tensor, shares: Tensor) -> Tensor:
        """The valid settings that a share of each move leads to. Categories change in full."""
        space = self.region.space
        unordered = torch.tensor([isinstance(p, Categorical) for p in space])
        U = space.to_unit(self.origin) + moves * shares[:, None].where(~unordered, 1.0)
        return _valid(self.region, space.from_unit(U), self.origin)


def _values(origin: Tensor, region: Region, column: int, offsets: Tensor, rng: Generator) -> Tensor:
    """Other values of one parameter, one for each offset."""
    p, space, now = region.space[column], region.space, origin[column]
    listed = (
        torch.arange(p.upper + 1.0) if isinstance(p, Categorical) else region.levels.get(column)
    )
    if listed is None:
        values = space.from_unit(space.to_unit(origin) + offsets[:, None])[:, column]
        return values + offsets.sign() * space.spacings[column] / 2  # at least one of its own steps
    others = listed[listed != now].double()
    distances = (others - now).abs()
    if isinstance(p, Categorical):
        distances = torch.rand(len(others), generator=rng)
    return others[distances.argsort()][torch.arange(len(offsets)) % len(others)]


def _valid(region: Region, X: Tensor, otherwise: Tensor) -> Tensor:
    X = region.repaired(X)
    return X.where(region.contains(X)[:, None], otherwise)
