"""Families of tasks: source logs, and targets that are pools of settings with known outcomes.

Every outcome here is maximised.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_dkn import Real, SourceTask
from botorch_dkn.space import Space
from botorch_dkn.systems import Building, CartPole, PaperSystem, PIDLoop, System, source_tasks

POOL, SOURCES, ROWS, TARGETS = 1024, 20, 50, 8
SMALL_TABLE = 40  # tasks


@dataclass(frozen=True)
class Target:
    """A pool `X` with true outcomes `y`, NaN where a trial fails, and what a trial would read."""

    X: Tensor
    y: Tensor
    reading: Tensor


@dataclass(frozen=True)
class Draw:
    """One history, and the new systems that it should help to tune."""

    space: Space
    sources: list[SourceTask]
    targets: list[Target]

    def with_sources(self, change: Callable[[Tensor], Tensor]) -> "Draw":
        """The same draw with the sources' outcomes changed."""
        return replace(self, sources=[SourceTask(t.X, change(t.Y)) for t in self.sources])

    def with_targets(self, change: Callable[[Tensor], Tensor]) -> "Draw":
        """The same draw with the targets' readings changed. Regret stays on the true outcomes."""
        return replace(self, targets=[replace(t, reading=change(t.reading)) for t in self.targets])


def target_system(family: type[System], seed: int, number: int) -> System:
    """The system behind one target of a draw."""
    return family.sample(1000 * (seed + 1) + number)


def simulated(family: type[System], seed: int) -> Draw:
    """Twenty logs of fifty trials. A cost is scored by its logarithm, as its tail is long."""

    def merit(Y: Tensor) -> Tensor:
        return -Y.log() if family.minimize else Y

    sources = [SourceTask(t.X, merit(t.Y)) for t in source_tasks(family, SOURCES, ROWS, seed=seed)]
    pool, targets = family.space.sample(POOL, seed), []
    for number in range(TARGETS):
        system = target_system(family, seed, number)
        run = system.steady_state if isinstance(system, PaperSystem) else system
        y = merit(run(pool))[:, 0].nan_to_num(neginf=torch.nan)
        targets.append(Target(pool, y, y))
    return Draw(family.space, sources, targets)


def held_out(tasks: int) -> int:
    """How many of a table's tasks are the targets of one draw: a fifth, and eight at most."""
    return max(1, min(TARGETS, tasks // 5))


def draws_of(tasks: int, seeds: int) -> int:
    """How many draws a table gets. A small one gets enough to make every task a target once."""
    every = math.ceil(tasks / held_out(tasks))
    return every if tasks <= SMALL_TABLE else min(seeds, every)


def tabulated(tasks: list[SourceTask], seed: int) -> Draw:
    """Some of a table's tasks as targets, and fifty rows of each other one as a log.

    Consecutive seeds take the targets from one shuffled list in turn, and the last takes the rest.
    """
    held = held_out(len(tasks))
    left = len(tasks) - seed * held % len(tasks)
    order = np.roll(np.random.default_rng(7).permutation(len(tasks)), -seed * held)
    rng, sources, targets = np.random.default_rng(seed), [], []
    for place, task in enumerate(tasks[i] for i in order):
        y = task.Y[:, 0] * (-1 if task.minimize else 1)
        if place < min(held, left):
            targets.append(Target(task.X, y, y))
        else:
            rows = rng.permutation(len(y))[:ROWS]
            sources.append(SourceTask(task.X[rows], y[rows]))
    return Draw(tasks[0].space, sources, targets)


def _pid(seed: int) -> Draw:
    return simulated(PIDLoop, seed)


def _noise_like(seed: int) -> Callable[[Tensor], Tensor]:
    rng = torch.Generator().manual_seed(seed)
    return lambda y: torch.randn(y.shape, generator=rng, dtype=y.dtype)


def _few(sources: int, seed: int) -> Draw:
    draw = _pid(seed)
    return replace(draw, sources=draw.sources[:sources])


def _short_logs(logs: int, seed: int) -> Draw:
    """The first twenty trials of a few logs, which are random ones."""
    draw = _pid(seed)
    return replace(draw, sources=[SourceTask(t.X[:20], t.Y[:20]) for t in draw.sources[:logs]])


def _noisy(seed: int) -> Draw:
    """Noise of a quarter of the outcome's standard deviation, on sources and targets."""
    draw, noise = _pid(seed), _noise_like(seed)
    size = 0.25 * draw.targets[0].y.std()

    def change(y: Tensor) -> Tensor:
        return y + size * noise(y)

    return draw.with_sources(change).with_targets(change)


def _skewed(seed: int) -> Draw:
    """The square of the raw cost, which spans more than two orders of magnitude."""

    def change(y: Tensor) -> Tensor:
        return -(-2 * y).exp()

    return _pid(seed).with_sources(change).with_targets(change)


def _sparse(seed: int) -> Draw:
    """Seventeen further parameters that do nothing."""
    draw, rng = _pid(seed), np.random.default_rng(seed)

    def widen(X: Tensor) -> Tensor:
        return torch.cat([X, torch.from_numpy(rng.random((len(X), 17)))], dim=1)

    return Draw(
        Space([*draw.space, *(Real(f"idle{i}", 0, 1) for i in range(17))]),
        [SourceTask(widen(task.X), task.Y) for task in draw.sources],
        [replace(target, X=widen(target.X)) for target in draw.targets],
    )


def scramble(space: Space, X: Tensor, seed: int) -> Tensor:
    """Settings with their parameters exchanged and mirrored."""
    return space.from_unit(1 - space.to_unit(X).roll(1 + seed % (len(space) - 1), 1))


def _scrambled(family: type[System], seed: int) -> Draw:
    """Targets with outcomes like the sources', in other places."""
    draw = simulated(family, seed)
    moved = [replace(t, X=scramble(draw.space, t.X, seed)) for t in draw.targets]
    return replace(draw, targets=moved)


def _shuffled(seed: int) -> Draw:
    """Each log keeps its outcomes, but against the wrong settings."""
    rng = torch.Generator().manual_seed(seed)
    return _pid(seed).with_sources(lambda Y: Y[torch.randperm(len(Y), generator=rng)])


def _other_function(seed: int) -> Draw:
    """Sources that are related to each other, being waves with one set of directions."""
    draw, rng = _pid(seed), np.random.default_rng(seed)
    directions, phases = 3 * rng.standard_normal((3, 4)), rng.uniform(0, 7, 4)
    sources = []
    for task in draw.sources:
        angles = draw.space.to_unit(task.X).numpy() @ directions + rng.normal(phases, 0.3)
        sources.append(SourceTask(task.X, np.sin(angles).sum(1)))
    return replace(draw, sources=sources)


Family = Callable[[int], Draw]
RELATED: dict[str, Family] = {
    "paper": partial(simulated, PaperSystem),
    "pid": _pid,
    "cartpole": partial(simulated, CartPole),
    "building": partial(simulated, Building),
}
SHORT: dict[str, Family] = {f"{n}-short": partial(_short_logs, n) for n in (1, 3, 10)}
HARD: dict[str, Family] = {
    "2-sources": partial(_few, 2),
    "5-sources": partial(_few, 5),
    **SHORT,
    "noisy": _noisy,
    "skewed": _skewed,
    "3-of-20": _sparse,
    "rescaled": lambda seed: _pid(seed).with_targets(lambda y: 3 * y - 5),
}
USELESS: dict[str, Family] = {
    "scrambled": partial(_scrambled, PIDLoop),
    "flipped": lambda seed: _pid(seed).with_sources(torch.neg),
    "pure-noise": lambda seed: _pid(seed).with_sources(_noise_like(seed)),
    "shuffled": _shuffled,
    "other-function": _other_function,
}
FAMILIES = RELATED | HARD | USELESS
REPORTED = ("pid", "cartpole", "building", *SHORT, "scrambled", "flipped")  # in the manual
SAME_TARGETS = {"2-sources", "5-sources", *SHORT, *USELESS} - {"scrambled"}  # as those of "pid"
