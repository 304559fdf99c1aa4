"""The record of one run: an ordered table of trials, each with a status."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import chain, compress
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_dkn._util import cached_property
from botorch_dkn.capacity import MAX_OBSERVATIONS, MAX_ROWS, check_limit
from botorch_dkn.history.learning_curves import LearningCurves
from botorch_dkn.space import Space

SAME_TRIAL = 0.02  # of a range: a parameter is rarely set by hand more finely than this
MOST_ROUNDING = 0.5  # of a range: a rounding that moves a setting further makes another trial
USER = "user"  # the origin of a trial that was not suggested
ORIGINS = ("dkn", "gp", "spread", "random", "baseline")


class Status(StrEnum):
    """What became of a trial.

    A cancelled one never ran, so it says nothing about its setting. A stopped one ran well as far
    as it went, and its readings are evidence of the final values that it would have had.
    """

    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"
    STOPPED = "stopped"


RAN_WELL = (Status.COMPLETED, Status.STOPPED)
ENDED = (*RAN_WELL, Status.FAILED)


class Reading(NamedTuple):
    """The value of one outcome, by its place, when a trial had got to some progression."""

    progression: float
    outcome: int
    value: float


class Trial(NamedTuple):
    """One row of the record.

    Attributes:
        x: Its `d` settings.
        y: Its `m` outcomes as they were reported, NaN for one that has not arrived.
        variance: Their noise variances, NaN where unknown.
        status: What became of it.
        origin: What suggested it.
        void: The outcomes whose reported number stands for a failure and is no measurement.
        ended: Its place in the order in which trials ended.
        confirmed: Whether the user has vouched for its numbers, however poor they are.
        offered: Whether it is a candidate of the user's that lies beyond the bounds.
        label: What the user's table or experiment calls it, if it comes from one.
        unknown: The columns of conditions that nobody has stated. They hold their usual values.
        readings: What it reported as it went, in any order.
    """

    x: tuple[float, ...]
    y: tuple[float, ...]
    variance: tuple[float, ...]
    status: Status = Status.RUNNING
    origin: str = USER
    void: tuple[int, ...] = ()
    ended: int = 0
    confirmed: bool = False
    offered: bool = False
    label: int | str | None = None
    unknown: tuple[int, ...] = ()
    readings: tuple[Reading, ...] = ()


@dataclass(frozen=True, eq=False)
class Trials:
    """The trials of a run, in the order in which they started. A trial's number is its place.

    Attributes:
        space: The target's parameters.
        outcomes: The names of the `m` outcomes.
        rows: The trials.
        past: Whether they only serve as history, which may be longer than a run.
    """

    space: Space
    outcomes: Sequence[str]
    rows: tuple[Trial, ...] = ()
    past: bool = False

    def __post_init__(self) -> None:
        remedy = "Running trials count too. Keep those that matter."
        check_limit(len(self.rows), MAX_ROWS if self.past else MAX_OBSERVATIONS, "trials", remedy)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def X(self) -> Tensor:
        """The `n x d` settings of all trials."""
        return _table([row.x for row in self.rows], len(self.space))

    @cached_property
    def reported(self) -> Tensor:
        """The `n x m` outcomes as they were reported."""
        return _table([row.y for row in self.rows], len(self.outcomes))

    @cached_property
    def Y(self) -> Tensor:
        """The `n x m` measurements, with NaN for whatever is none."""
        Y = self.reported.where(self.reported.isfinite(), torch.nan)
        Y[self.having(Status.CANCELLED)] = torch.nan
        for number, row in enumerate(self.rows):
            for outcome in row.void:
                Y[number, outcome] = torch.nan
        return Y

    @cached_property
    def Yvar(self) -> Tensor:
        """Their noise variances, NaN where unknown."""
        return _table([row.variance for row in self.rows], len(self.outcomes))

    @cached_property
    def readings(self) -> Tensor:
        """A row for each reading: its trial's number, and then its three fields."""
        counts = torch.tensor([len(row.readings) for row in self.rows], dtype=torch.long)
        fields = chain.from_iterable(chain.from_iterable(row.readings for row in self.rows))
        table = torch.from_numpy(np.fromiter(fields, np.float64)).view(-1, 3)
        return torch.cat([torch.arange(len(self)).repeat_interleave(counts)[:, None], table], dim=1)

    @cached_property
    def last_readings(self) -> Tensor:
        """The `n x m` values at the highest progression, whatever they are, or NaN without any."""
        found = torch.full_like(self.reported, torch.nan)
        for number, row in enumerate(self.rows):
            for outcome, reading in latest(row.readings).items():
                found[number, outcome] = reading.value
        return found

    def learning_curves(self, outcome: int) -> LearningCurves:
        """One outcome's readings, but for those of trials that failed, diverged or never ran."""
        sound = ~self.having(Status.FAILED, Status.CANCELLED)
        sound &= torch.tensor([outcome not in row.void for row in self.rows], dtype=torch.bool)
        number, progression, place, values = self.readings.T
        own = (place == outcome) & sound[number.long()]
        return LearningCurves.of(number[own].long(), progression[own], values[own], len(self))

    @cached_property
    def unknown(self) -> Tensor:
        """Marks the entries of `X` that stand in for an unknown condition."""
        marked = torch.zeros_like(self.X, dtype=torch.bool)
        for number, row in enumerate(self.rows):
            if row.unknown:
                marked[number, row.unknown] = True
        return marked

    def filled(self, usual: Tensor) -> "Trials":
        """With the `d` usual values in the place of NaN, and of every other unknown condition."""
        unknown = self.unknown | self.X.isnan()
        rows = zip(self.rows, usual.where(unknown, self.X).tolist(), unknown.tolist(), strict=True)
        filled = (
            row._replace(x=tuple(x), unknown=tuple(compress(range(len(x)), marks)))
            for row, x, marks in rows
        )
        return replace(self, rows=tuple(filled))

    def having(self, *statuses: Status) -> Tensor:
        """Marks the trials that have one of these statuses."""
        return torch.tensor([row.status in statuses for row in self.rows], dtype=torch.bool)

    @cached_property
    def finished(self) -> list[int]:
        """The numbers of the completed, stopped and failed trials, in the order of their ends."""
        numbers = self.having(*ENDED).nonzero()[:, 0].tolist()
        return sorted(numbers, key=lambda number: self.rows[number].ended)

    @property
    def pending(self) -> Tensor:
        """The settings of the running trials."""
        return self.X[self.having(Status.RUNNING)]

    @property
    def failed(self) -> Tensor:
        """The settings of the failed trials."""
        return self.X[self.having(Status.FAILED)]

    @property
    def visited(self) -> Tensor:
        """The settings of the trials that ran or are running, in order."""
        return self.X[~self.having(Status.CANCELLED)]

    def label(self, number: int) -> int | str:
        """What the user calls a trial."""
        label = self.rows[number].label
        return number if label is None else label

    def with_readings(self, readings: Iterable[Iterable[Reading]]) -> "Trials":
        """With these readings, for each trial in turn."""
        pairs = zip(self.rows, readings, strict=True)
        return replace(self, rows=tuple(row._replace(readings=tuple(own)) for row, own in pairs))

    def started(self, X: Tensor, origin: str = USER, offered: bool = False) -> "Trials":
        """With more trials running."""
        blank = (math.nan,) * len(self.outcomes)
        new = (Trial(tuple(x), blank, blank, origin=origin, offered=offered) for x in X.tolist())
        return replace(self, rows=(*self.rows, *new))

    def changed(self, changes: Iterable[tuple[int, Trial]]) -> "Trials":
        """With some trials replaced, by number. Those that end now come after all that have."""
        rows, turn = list(self.rows), max((row.ended for row in self.rows), default=0)
        for number, row in changes:
            ends = row.status in ENDED and rows[number].status not in ENDED
            rows[number] = row._replace(ended=(turn := turn + 1)) if ends else row
        return replace(self, rows=tuple(rows))

    def matches(
        self, X: Tensor, among: Tensor | None = None, ignored: Sequence[int] = ()
    ) -> list[int | None]:
        """For each row of `X`, the number of the running trial that it stands for, if any.

        That is the nearest one that it equals, is close to, or is a rounding of. Exact pairs are
        settled first, and no trial is matched twice. `among` marks other trials to choose from,
        and the `ignored` columns take no part.
        """
        found: list[int | None] = [None] * len(X)
        among = self.having(Status.RUNNING) if among is None else among
        numbers, pending = among.nonzero()[:, 0], self.X[among]
        if not len(pending) or not len(X):
            return found
        X, ignored = X.clone(), list(ignored)
        X[:, ignored] = pending[:, ignored] = self.space.bounds[0, ignored]
        gaps = self.space.distances(X, pending)
        for row in gaps.amin(1).argsort(stable=True).tolist():
            gap, nearest = gaps[row].min(0)
            if gap < MOST_ROUNDING and self._rounds(pending[nearest], X[row]):
                found[row], gaps[:, nearest] = int(numbers[nearest]), torch.inf
        return found

    def _rounds(self, asked: Tensor, told: Tensor) -> bool:
        """Whether each value is near the one asked for, or is that to fewer decimals."""
        near = (self.space.to_unit(asked) - self.space.to_unit(told)).abs()
        return bool((are_roundings(told, asked) | (near <= SAME_TRIAL)).all())


def trials_of(
    data: tuple[Tensor, Tensor, Tensor],
    statuses: Iterable[Status],
    origins: Iterable[str],
    confirmed: Iterable[bool],
    labels: Iterable[int | str],
) -> tuple[Trial, ...]:
    """The rows of a record from its settings, outcomes and variances, as Ax or a table has them."""
    numbers = zip(*(map(tuple, part.tolist()) for part in data), strict=True)
    about = zip(numbers, statuses, origins, confirmed, labels, strict=True)
    return tuple(
        Trial(x, y, variance, status, origin, confirmed=bool(vouched), label=label)
        for (x, y, variance), status, origin, vouched, label in about
    )


def latest(readings: Iterable[Reading]) -> dict[int, Reading]:
    """The reading at the highest progression, for each outcome that has any."""
    return {reading.outcome: reading for reading in sorted(readings, key=itemgetter(0))}


def are_roundings(values: Tensor, exact: Tensor) -> Tensor:
    """Marks the `... x d` values that are the `d` exact ones, to all their decimals or to fewer."""
    rounded = torch.stack([exact, *(exact.round(decimals=places) for places in range(-3, 7))])
    return torch.isclose(rounded, values.unsqueeze(-2), rtol=2e-7, atol=0).any(-2)


def _table(rows: list[tuple[float, ...]], width: int) -> Tensor:
    with torch.inference_mode(False):  # or the cache could never take part in a gradient
        return torch.tensor(rows, dtype=torch.float64).view(-1, width)
