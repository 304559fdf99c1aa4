"""How much could still be gained over the recommended setting, and with what chance.

Each of some joint paths is one way that the target may be, and has a best feasible gain over the
answer. All paths are first drawn through the same likely settings. Then each is searched for its
own. The share `s` of the paths that gain no more than a tolerance ranks runs well, but is too high,
since a target has surprises that no model of it allows for. One monotone map makes it a chance. In
a region, each of the `d` free parameters is one more way to be surprised:

    chance = s^power,    power = max(STOP_POWER, POWER_BY_PARAMETER d)
"""

import math
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from botorch_dkn import assumptions
from botorch_dkn.decision import search
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.rivals import Axes, Contenders
from botorch_dkn.history.trials import ENDED, Trials
from botorch_dkn.model.paths import Paths
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region

PATHS, CONTENDERS = 500, 128  # joint draws, and the likely settings that all pass through
POOL_CONTENDERS, POOL_SEARCHED = 192, 256  # of a pool: the same, and the rows that are searched
SEARCHED = 64  # the paths that promise most, on which every high chance rests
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


class Prospects(NamedTuple):
    """What could still be gained over the answer.

    Attributes:
        gains: The best feasible gain on each path. There is none while nothing can be said.
        unseen: The chance that no path is to be believed, for lack of a history and of trials.
        power: That of the map from a share of the paths to a chance.
    """

    gains: Tensor = torch.empty(0)
    unseen: float = 0.0
    power: float = assumptions.STOP_POWER

    def chance_within(self, tolerance: float) -> float:
        """The chance that no feasible setting beats the answer by more than `tolerance`."""
        if not len(self.gains):
            return 0.0
        share = float((self.gains <= tolerance).double().mean())
        return float(share**self.power * (1 - self.unseen))

    def gain_at(self, confidence: float) -> float:
        """The least tolerance that has this chance if the paths are to be believed, or infinity."""
        paths = math.ceil(len(self.gains) * confidence ** (1 / self.power))
        return float(self.gains.kthvalue(paths).values) if paths else math.inf


@torch.no_grad()
def prospects(
    models: Models,
    goal: Goal,
    trials: Trials,
    region: Region,
    seed: int = 0,
    pool: Tensor | None = None,
    answer: Tensor | None = None,
) -> Prospects:
    """Those in a region or on a pool. `answer` is the recommended setting, if there is one."""
    check_one_objective(goal)
    if pool is None:
        pool = region.everything()
    elif not len(pool := pool[region.contains(pool, bounded=False, logged=True)]):
        raise ValueError("No candidate meets the parameter constraints. Give some that do.")
    informed = all(model.informed for model in models.used_by(goal.objectives))
    judged = all(model.forecaster() for model in models.used_by(goal.A)) and not goal.unresolved
    if answer is None or not (informed and judged):
        return Prospects()
    if models.failure is not None and models.failure(answer[None]).exp() < 0.5:
        return Prospects()  # an answer that will probably fail is near nothing

    rng = torch.Generator().manual_seed(seed % 2**63)
    # Running trials count only through the models, so they must not change the draws.
    trials = replace(trials, rows=tuple(trials.rows[number] for number in sorted(trials.finished)))
    question = _Question(models, goal, trials, answer, rng)
    unseen = (1 - models.trust(goal)) * _unseen_share(trials, region, pool)
    if pool is not None:
        return Prospects(_gains_in_pool(question, pool), unseen)
    power = max(assumptions.STOP_POWER, assumptions.POWER_BY_PARAMETER * int(region.free.sum()))
    return Prospects(_gains_in_region(question, region), unseen, power)


class _Question(NamedTuple):
    """By how much `answer` can be beaten."""

    models: Models
    goal: Goal
    trials: Trials
    answer: Tensor
    rng: Generator


class _Worlds:
    """Paths of every outcome of the goal, through the answer, the baseline and some settings `X`.

    With `doubting`, they allow for directions that no source has shown.

    Attributes:
        gains: The `paths x n` gains of those settings over the answer.
        excess: By how much they break each constraint, `paths x n x c`.
        room: How far the answer is from breaking each, `paths x c`.
        best: Each path's best feasible gain so far, or 0.
    """

    def __init__(self, question: _Question, X: Tensor, doubting: bool = False) -> None:
        self._models, self._goal, _, answer, rng = question
        baseline = answer if self._goal.shares is None else self._goal.baseline
        assert baseline is not None
        through = torch.cat([answer[None], baseline[None], X])
        self._paths = {}
        for i in self._goal.rows.any(0).nonzero()[:, 0].tolist():
            model = self._models.outcomes[i]
            forecaster = model.doubting if doubting else model.forecaster()
            assert forecaster is not None
            self._paths[i] = Paths(forecaster, through, PATHS, rng)
        # One draw for each path says where trials run, since failures come in whole regions.
        self._luck = torch.rand(PATHS, 1, generator=rng, dtype=X.dtype)
        Y = self._stacked({i: paths.values for i, paths in self._paths.items()})
        self._at_answer, self._at_baseline = Y[:, :1], Y[:, 1:2]
        gains, excess = self._judged(Y, slice(None))
        self.gains, self.excess, self.room = gains[:, 2:], excess[:, 2:], -excess[:, 0]
        counted = self.gains.where((self.excess <= 0).all(-1) & self._run(X[None]), 0.0)
        self.best = pad(counted, (0, 1)).amax(-1)

    def try_own(self, paths: Tensor, X: Tensor) -> Tensor:
        """Tries a setting of its own on each of some paths. It returns their gains if feasible."""
        Y = self._stacked({i: each.at_own(paths, X)[:, None] for i, each in self._paths.items()})
        gains = self._feasible_gains(Y, paths)
        counted = gains.where(self._run(X[:, None], paths), 0.0)[:, 0]
        self.best[paths] = self.best[paths].maximum(counted)
        return gains[:, 0]

    def best_expected(self, paths: Tensor, X: Tensor) -> Tensor:
        """For some paths, the row of `X` that each expects to be the best of the feasible ones."""
        Y = self._stacked({i: each.expected(paths, X) for i, each in self._paths.items()})
        return X[self._feasible_gains(Y, paths).argmax(-1)]

    def _stacked(self, values: dict[int, Tensor]) -> Tensor:
        """The values of all outcomes, from those of the outcomes in use."""
        unused = torch.zeros_like(next(iter(values.values())))
        return torch.stack([values.get(i, unused) for i in range(len(self._goal.outcomes))], dim=-1)

    def _judged(self, Y: Tensor, paths: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The gain over the answer and each constraint's excess, of `paths x n x m` outcomes."""
        gains = self._goal.merits(Y - self._at_answer[paths])[..., 0]
        return gains, self._goal.excess(Y, self._at_baseline[paths])

    def _feasible_gains(self, Y: Tensor, paths: Tensor) -> Tensor:
        gains, excess = self._judged(Y, paths)
        return gains.where((excess <= 0).all(-1), -math.inf)

    def _run(self, X: Tensor, paths: Tensor | slice = slice(None)) -> Tensor:
        """Marks the `paths x n` settings at which a trial runs."""
        if (failure := self._models.failure) is None:
            return torch.tensor(True)
        return self._luck[paths] < failure(X.flatten(0, 1)).exp().view(X.shape[:2])


def _gains_in_region(question: _Question, region: Region) -> Tensor:
    models, goal, trials, answer, rng = question
    axes, starts = Axes.through(answer, region, rng), search.starts(region, trials.visited, rng)
    likely = Contenders(models, goal, trials, answer, starts).within(region, CONTENDERS, rng)
    worlds = _Worlds(question, torch.cat([axes.X, likely]), doubting=True)
    if not len(axes.X):
        return worlds.best
    changes = worlds.excess[:, : len(axes.X)] + worlds.room[:, None]
    moves, hoped = axes.best_moves(worlds.gains[:, : len(axes.X)], changes, worlds.room)
    paths = hoped.maximum(worlds.best).topk(SEARCHED).indices
    gains = worlds.try_own(paths, axes.reached(moves[paths], hoped.new_ones(SEARCHED)))
    shares = torch.where(gains < hoped[paths], SHORTER, LONGER).double()
    worlds.try_own(paths, axes.reached(moves[paths], shares))
    # The other paths are taken to reach the same share of what their moves add up to.
    reached = (worlds.best / hoped)[paths][hoped[paths] > 0].median().nan_to_num(0.0).clamp_max(1)
    others = torch.ones_like(hoped).index_fill(0, paths, 0.0)
    return worlds.best.maximum(others * reached * hoped.clamp_min(0))


def _gains_in_pool(question: _Question, pool: Tensor) -> Tensor:
    models, goal, trials, answer, rng = question
    rows = Contenders(models, goal, trials, answer, pool).drawn(
        POOL_CONTENDERS + POOL_SEARCHED, rng
    )
    worlds, paths = _Worlds(question, rows[:POOL_CONTENDERS]), torch.arange(PATHS)
    if len(rest := rows[POOL_CONTENDERS:]):
        worlds.try_own(paths, worlds.best_expected(paths, rest))
    return worlds.best


def _unseen_share(trials: Trials, region: Region, pool: Tensor | None) -> float:
    """The chance that the trials have missed how far the outcome varies, without a history.

    A Gaussian process takes that from its readings, however few or close together they are. So it
    is not believed about the settings that lie far from all trials. Among the others, `n`
    separate readings may all be from the worse half, which has the chance `2^-n`.
    """
    space, tried = trials.space, trials.X[trials.having(*ENDED)]
    settings = region.sample(512, 0) if pool is None else pool[:: -(-len(pool) // 512)]
    # Two categories count as half a range apart.
    unordered = torch.tensor([isinstance(space[i], Categorical) for i in space.column_of])
    factors = torch.where(unordered, 0.5 / math.sqrt(2), 1.0)
    gaps = torch.cdist(space.encode(settings) * factors, space.encode(tried) * factors).amin(-1)
    far = gaps > assumptions.SEEN * math.sqrt(int(region.free.sum()))
    separate = len((space.encode(tried) / assumptions.NEARBY).round().unique(dim=0))
    return float(torch.where(far, 1.0, (gaps > 1e-6) * 0.5**separate).mean())
