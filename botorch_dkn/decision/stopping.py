"""The chance that no feasible setting beats the recommended one by more than a tolerance.

It is the share of joint paths on which none is found. All paths are first drawn through the same
likely settings. Each path that has no such setting among those is then searched for its own.
"""

import math
from numbers import Real
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_dkn import assumptions
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.rivals import Axes, Contenders
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.paths import Paths
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region

PATHS, CONTENDERS = 500, 128  # joint draws, and the likely settings that all pass through
POOL_CONTENDERS, POOL_SEARCHED = 192, 256  # of a pool: the same, and the rows that are searched
SHORTER, LONGER = 0.6, 1.4  # a path's second try, if its first move gained less or more than hoped


def check_tolerance(tolerance: float) -> None:
    """Refuses a tolerance that is no positive number."""
    if not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
        raise ValueError(
            f"tolerance is {tolerance!r:.40}. Give the least gain that is worth another trial, as "
            "a positive number in the objective's own units."
        )


def check_confidence(confidence: float) -> None:
    """Refuses a confidence that is no chance."""
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise ValueError(f"confidence is {confidence!r:.40}. Give one between 0 and 1, as 0.9.")


def check_one_objective(goal: Goal) -> None:
    """Refuses a goal that has a front, and no one optimum."""
    if len(goal.objectives) > 1:
        raise ValueError(
            "With several objectives there is no single optimum to be near. Keep one, and turn the "
            "others into constraints."
        )


@torch.no_grad()
def chance_near_optimum(
    models: Models,
    goal: Goal,
    trials: Trials,
    region: Region,
    tolerance: float,
    seed: int = 0,
    pool: Tensor | None = None,
    answer: Tensor | None = None,
) -> float:
    """The share of joint paths, in a region or on a pool, that have no such setting.

    `answer` is the recommended setting, or None while there is none.
    """
    check_tolerance(tolerance)
    check_one_objective(goal)
    if pool is None:
        pool = region.everything()
    elif not len(pool := pool[region.contains(pool, bounded=False, logged=True)]):
        raise ValueError("No candidate meets the parameter constraints. Give some that do.")
    informed = all(model.informed for model in models.used_by(goal.objectives))
    judged = all(model.forecaster() for model in models.used_by(goal.A)) and not goal.unresolved
    if answer is None or not (informed and judged):
        return 0.0
    if models.failure is not None and models.failure(answer[None]).exp() < 0.5:
        return 0.0  # an answer that will probably fail is near nothing

    rng = torch.Generator().manual_seed(seed % 2**63)
    contenders = Contenders(models, goal, trials, answer, tolerance)
    question = _Question(models, goal, answer, tolerance, rng)
    if pool is None:
        beaten = _beaten_in_region(question, contenders, region)
    else:
        beaten = _beaten_in_pool(question, contenders, pool)
    unseen = (1 - models.trust(goal)) * _unseen_share(trials, region, pool)
    return (1 - float(beaten.double().mean())) * (1 - unseen)


class _Question(NamedTuple):
    """Whether `answer` is beaten by more than `tolerance`."""

    models: Models
    goal: Goal
    answer: Tensor
    tolerance: float
    rng: Generator


class _Worlds:
    """Paths of every outcome of the goal, through the answer and some settings `X`.

    With `doubting`, they allow for directions that no source has shown.

    Attributes:
        gains: The `paths x n` gains of those settings over the answer.
        excess: By how much they break each constraint, `paths x n x c`.
        room: How far the answer is from breaking each, `paths x c`.
        beaten: Marks the paths on which a feasible setting has beaten the answer so far.
    """

    def __init__(self, question: _Question, X: Tensor, doubting: bool = False) -> None:
        self._models, self._goal, answer, self._tolerance, rng = question
        self._paths = {}
        for i in self._goal.rows.any(0).nonzero()[:, 0].tolist():
            model = self._models.outcomes[i]
            forecaster = model.doubting if doubting else model.forecaster()
            assert forecaster is not None
            width = model.calibration.reach
            self._paths[i] = Paths(forecaster, torch.cat([answer[None], X]), PATHS, width, rng)
        # One draw for each path says where trials run, since failures come in whole regions.
        self._luck = torch.rand(PATHS, generator=rng, dtype=X.dtype)
        merits, excess = self._judged({i: paths.values for i, paths in self._paths.items()})
        self._level = merits[:, 0]
        self.gains = merits[:, 1:] - self._level[:, None]
        self.excess, self.room = excess[:, 1:], -excess[:, 0]
        self.beaten = self._beats(self.gains, self.excess, X, self._luck[:, None]).any(-1)

    @property
    def open(self) -> Tensor:
        """The places of the paths on which the answer still stands."""
        return (~self.beaten).nonzero()[:, 0]

    def try_own(self, paths: Tensor, X: Tensor) -> Tensor:
        """Tries a setting of its own on each of some paths. It returns their gains if feasible."""
        merits, excess = self._judged({i: p.at_own(paths, X) for i, p in self._paths.items()})
        gains = merits - self._level[paths]
        self.beaten[paths] |= self._beats(gains, excess, X, self._luck[paths])
        return gains.where((excess <= 0).all(-1), -math.inf)

    def best_expected(self, paths: Tensor, X: Tensor) -> Tensor:
        """For some paths, the row of `X` that each expects to be the best of the feasible ones."""
        merits, excess = self._judged({i: p.expected(paths, X) for i, p in self._paths.items()})
        return X[merits.where((excess <= 0).all(-1), -math.inf).argmax(-1)]

    def _judged(self, values: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
        """The objective and each constraint's excess, from the values of the outcomes in use."""
        unused = torch.zeros_like(next(iter(values.values())))
        Y = torch.stack([values.get(i, unused) for i in range(len(self._goal.outcomes))], dim=-1)
        return self._goal.merits(Y)[..., 0], self._goal.excess(Y)

    def _beats(self, gains: Tensor, excess: Tensor, X: Tensor, luck: Tensor) -> Tensor:
        beats = (gains > self._tolerance) & (excess <= 0).all(-1)
        failure = self._models.failure
        return beats if failure is None else beats & (luck < failure(X).exp())


def _beaten_in_region(question: _Question, contenders: Contenders, region: Region) -> Tensor:
    axes = Axes.through(question.answer, region, question.rng)
    X = torch.cat([axes.X, contenders.within(region, CONTENDERS, question.rng)])
    worlds = _Worlds(question, X, doubting=True)
    if not len(paths := worlds.open) or not len(axes.X):
        return worlds.beaten
    room = worlds.room[paths]
    changes = worlds.excess[paths, : len(axes.X)] + room[:, None]
    moves, hoped = axes.best_moves(worlds.gains[paths, : len(axes.X)], changes, room)
    gains = worlds.try_own(paths, axes.reached(moves, torch.ones_like(hoped)))
    again = ~worlds.beaten[paths] & (gains.maximum(hoped) > question.tolerance / 2)
    if again.any():
        shares = torch.where(gains < hoped, SHORTER, LONGER).double()
        worlds.try_own(paths[again], axes.reached(moves[again], shares[again]))
    return worlds.beaten


def _beaten_in_pool(question: _Question, contenders: Contenders, pool: Tensor) -> Tensor:
    rows = contenders.among(pool, POOL_CONTENDERS + POOL_SEARCHED, question.rng)
    worlds = _Worlds(question, rows[:POOL_CONTENDERS])
    if len(rest := rows[POOL_CONTENDERS:]) and len(paths := worlds.open):
        worlds.try_own(paths, worlds.best_expected(paths, rest))
    return worlds.beaten


def _unseen_share(trials: Trials, region: Region, pool: Tensor | None) -> float:
    """The chance that the trials have missed how far the outcome varies, without a history.

    A Gaussian process takes that from its readings, however few or close together they are. So it
    is not believed about the settings that lie far from all trials. Among the others, `n`
    separate readings may all be from the worse half, which has the chance `2^-n`.
    """
    space, tried = trials.space, trials.X[trials.having(Status.COMPLETED, Status.FAILED)]
    settings = region.sample(512, 0) if pool is None else pool[:: -(-len(pool) // 512)]
    # Two categories count as half a range apart.
    unordered = torch.tensor([isinstance(space[i], Categorical) for i in space.column_of])
    factors = torch.where(unordered, 0.5 / math.sqrt(2), 1.0)
    gaps = torch.cdist(space.encode(settings) * factors, space.encode(tried) * factors).amin(-1)
    far = gaps > assumptions.SEEN * math.sqrt(int(region.free.sum()))
    separate = len((space.encode(tried) / assumptions.NEARBY).round().unique(dim=0))
    return float(torch.where(far, 1.0, (gaps > 1e-6) * 0.5**separate).mean())
