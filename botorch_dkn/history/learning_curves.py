"""The readings that trials report as they go, thinned to a few for each trial."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_dkn.history.failures import SENTINEL

POINTS = 16  # of a learning curve; a longer one is averaged over this many stretches
EARLIER = (0.75, 0.5, 0.25, 0.0)  # the shares of a progression that a glimpse looks back to
UNKNOWN = -1.0  # the progression of a reading that came without one


def check_progression(progression: Tensor, what: str) -> None:
    """Refuses a progression that does not count up from zero. NaN stands for none."""
    if ((progression < 0) | progression.isinf()).any():
        raise ValueError(
            f"{what} is negative or infinite. Give how far the trial had got, such as its epoch."
        )


class Glimpse(NamedTuple):
    """What `n` learning curves had shown by each of `k` progressions.

    Attributes:
        value: The `n x k` values then, without what may be a spike.
        doubt: What was taken for a spike.
        changes: The values' changes since each of the `EARLIER` moments, in a last dimension.
        gaps: Likewise, the shares of each progression that lie before the first reading, and after
            the reading before the latest.
    """

    value: Tensor
    doubt: Tensor
    changes: Tensor
    gaps: Tensor

    @property
    def recent(self) -> Tensor:
        """The change over the second half of each progression."""
        return self.changes[..., EARLIER.index(0.5)]


class LearningCurves(NamedTuple):
    """One outcome's readings in `n` trials, in order of progression.

    Both fields are `n x points`. A shorter curve repeats its last reading, and a trial without any
    has NaN throughout.
    """

    progression: Tensor
    values: Tensor

    @classmethod
    def of(cls, trial: Tensor, progression: Tensor, values: Tensor, n: int) -> "LearningCurves":
        """From readings in any order, each with its trial's number.

        Readings that are no measurements are left out, and repeats at one progression are averaged.
        """
        known = (values.abs() < SENTINEL) & ~progression.isnan()
        number, at, y = (part[known].numpy() for part in (trial, progression, values))
        order = np.lexsort((at, number))
        number, at, y = number[order], at[order], y[order]
        repeated = (np.diff(number, prepend=-1) == 0) & (np.diff(at, prepend=np.nan) == 0)
        number, at, y = _averaged(number, at, y, ~repeated)
        new_stretch = np.diff(POINTS * number + _stretches(number), prepend=-1) != 0
        number, at, y = _averaged(number, at, y, new_stretch)

        lengths = np.bincount(number, minlength=n)[:, None]
        starts = lengths.cumsum()[:, None] - lengths
        places = starts + np.minimum(np.arange(lengths.max(initial=1)), lengths - 1)
        places = np.where(lengths > 0, places, -1)
        return cls(*(torch.from_numpy(np.append(part, np.nan)[places]) for part in (at, y)))

    @classmethod
    def joined(cls, several: Sequence["LearningCurves"]) -> "LearningCurves":
        """All their trials, one after another."""
        places = torch.arange(max(each.values.shape[1] for each in several))

        def padded(part: Tensor) -> Tensor:
            return part[:, places.clamp_max(part.shape[1] - 1)]

        return cls(*(torch.cat([*map(padded, parts)]) for parts in zip(*several, strict=True)))

    @classmethod
    def none(cls, n: int) -> "LearningCurves":
        """Those of trials that have reported nothing."""
        return cls(*torch.full((2, n, 1), torch.nan, dtype=torch.float64))

    @property
    def present(self) -> Tensor:
        """Marks the trials that have a reading."""
        return ~self.reached.isnan()

    @property
    def reached(self) -> Tensor:
        """The progression of each trial's last reading."""
        return self.progression[:, -1]

    @property
    def last(self) -> Tensor:
        """Each trial's last reading."""
        return self.values[:, -1]

    @property
    def starting_size(self) -> float:
        """The usual magnitude of a first reading, which may be far above that of a final value."""
        return float(self.values[:, 0].abs().nanmedian().nan_to_num()) if len(self.values) else 0.0

    def rows(self, keep: Tensor) -> "LearningCurves":
        """Some of the trials."""
        return LearningCurves(self.progression[keep], self.values[keep])

    def without(self, marked: Tensor) -> "LearningCurves":
        """The same trials, of which some have no readings."""
        return LearningCurves(*(part.masked_fill(marked[:, None], torch.nan) for part in self))

    def end(self, finals: Tensor) -> float:
        """The progression at which trials usually end, by those that have a final value.

        A final value that differs from the last reading is taken to come one step after it. Without
        any final value, this is the furthest that a trial has got.
        """
        whole = (self.reached >= 0) & ~finals.isnan()
        if not whole.any():
            return float(self.reached.nan_to_num().clamp_min(0).max())
        at, reached = self.progression[whole], self.reached[whole]
        step = reached - at.where(at < reached[:, None], 0.0).amax(-1)
        later = ~torch.isclose(finals[whole], self.last[whole], rtol=1e-6, atol=0)
        return float((reached + later * step).median())

    def at(self, progression: Tensor) -> Tensor:
        """Each curve at `n x k` progressions: linear between its readings, and level beyond."""
        last = self.values.shape[1] - 1
        after = torch.searchsorted(self.progression.contiguous(), progression.contiguous())
        left, right = (after - 1).clamp(0, last), after.clamp_max(last)
        start, stop = self.progression.gather(1, left), self.progression.gather(1, right)
        share = ((progression - start) / (stop - start)).where(stop > start, 0.0)
        return self.values.gather(1, left).lerp(self.values.gather(1, right), share)

    def glimpse(self, progression: Tensor) -> Glimpse:
        """What each had shown by `n x k` progressions.

        A single reading may be a spike. So each earlier one is the median of itself and its two
        neighbours. By Tukey's rule for the end of a series, the latest is:

            value = median(latest, previous, previous + 2 (previous - the one before))
        """
        latest, steady = self.at(progression), self._without_spikes()
        earlier = torch.searchsorted(self.progression.contiguous(), progression.contiguous())
        one_back, two_back = ((earlier - back).clamp_min(0) for back in (1, 2))
        previous = _median(self.values.gather(1, two_back), self.values.gather(1, one_back), latest)
        line = 3 * previous - 2 * steady.values.gather(1, two_back)
        value = _median(latest, previous, line).where(earlier >= 2, latest)

        # After the previous reading, the curve is a line to that value.
        since = self.progression.gather(1, one_back)
        moments = progression[..., None] * progression.new_tensor(EARLIER)
        share = (moments - since[..., None]) / (progression - since)[..., None]
        on_the_line = previous[..., None].lerp(value[..., None], share.nan_to_num().clamp(0, 1))
        seen = steady.at(moments.flatten(1)).view_as(moments)
        seen = on_the_line.where(moments >= since[..., None], seen)
        gaps = torch.stack([self.progression[:, :1] / progression, 1 - since / progression], -1)
        gaps = gaps.nan_to_num(1.0).clamp(0, 1)
        return Glimpse(value, latest - value, value[..., None] - seen, gaps)

    def _without_spikes(self) -> "LearningCurves":
        places = torch.arange(width := self.values.shape[1])
        left, right = (self.values[:, (places + step).clamp(0, width - 1)] for step in (-1, 1))
        return self._replace(values=_median(left, self.values, right))


def _median(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a.minimum(b).maximum(a.maximum(b).minimum(c))


def _averaged(
    trial: np.ndarray, at: np.ndarray, y: np.ndarray, begins: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One reading for each group. `begins` marks the first reading of each."""
    group = begins.cumsum() - 1
    sizes = np.bincount(group)
    return trial[begins], np.bincount(group, at) / sizes, np.bincount(group, y) / sizes


def _stretches(trial: np.ndarray) -> np.ndarray:
    """The stretch of its curve that each reading is in. A curve's first is one by itself.

    They are shortest at the start, where a curve changes most, and at the end, which tells most.
    """
    lengths = np.bincount(trial)[trial]
    rank = np.arange(len(trial)) - np.searchsorted(trial, trial)
    angle = np.arccos(1 - 2 * rank / lengths) / math.pi
    return np.where(lengths <= POINTS, rank, np.ceil((POINTS - 1) * angle)).astype(int)
