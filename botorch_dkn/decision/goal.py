"""What a run is after: objectives, constraints on outcomes, and how carefully to proceed."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real as Number
from typing import NamedTuple

import torch
from torch import Tensor


def check_shares(risk: float | None, max_step: float | None) -> None:
    """Refuses a risk or a step that is no share."""
    if risk is not None and not (isinstance(risk, Number) and 0 < risk < 1):
        raise ValueError(f"risk is {risk!r:.40}. Give a share of trials between 0 and 1, as 0.05.")
    if max_step is not None and not (isinstance(max_step, Number) and 0 < max_step <= 1):
        raise ValueError(f"max_step is {max_step!r:.40}. Give a share of each range, as 0.2.")


class Relative(NamedTuple):
    """A constraint whose bound grows by `side * factor * (weights @ y)` at the baseline."""

    row: int
    weights: Tensor
    factor: float
    side: float  # positive for a bound from above, and negative for one from below


@dataclass(frozen=True, eq=False)
class Goal:
    """Maximise each row of `objectives @ y`, such that `A @ y <= b`.

    Attributes:
        outcomes: The names of the `m` outcomes `y`.
        objectives: `k x m` weights.
        A: `c x m` weights.
        b: `c` bounds.
        texts: The constraint that each row comes from, as the user wrote it.
        risk: The share of trials that may break a constraint or fail, if any is set.
        max_step: The share of each range by which one trial may differ from the last.
        baseline: The `d` settings that are in use today, if they were named.
        relative: The constraints whose bounds still lack their part of the baseline's outcomes.
        shares: Once they have it, each constraint's factor on the baseline's outcomes, or 0.
        levels: The `m` outcomes of the baseline that the bounds `b` then assume.
        baseline_keeps: Marks the constraints that the baseline keeps, whatever its outcomes are.
        by_forecast: Those that got their bounds from a forecast, as the baseline has no result.
        unresolved: Those that were left out, since there is no forecast either.
    """

    outcomes: Sequence[str]
    objectives: Tensor
    A: Tensor
    b: Tensor
    texts: Sequence[str] = ()
    risk: float | None = None
    max_step: float | None = None
    baseline: Tensor | None = None
    relative: Sequence[Relative] = ()
    shares: Tensor | None = None
    levels: Tensor | None = None
    baseline_keeps: Tensor | None = None
    by_forecast: Sequence[str] = ()
    unresolved: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_shares(self.risk, self.max_step)

    @property
    def signs(self) -> Tensor:
        """For each outcome, 1 if more is better, -1 if less is, and 0 if it is no objective."""
        total = self.objectives.sum(0)
        return total.where(total != 0, self.objectives.abs().sum(0)).sign()

    @property
    def optimised(self) -> list[int]:
        """The places of the outcomes that are part of an objective."""
        return self.signs.nonzero()[:, 0].tolist()

    @property
    def rows(self) -> Tensor:
        """The weights of all objectives and constraints, which show what outcomes are in use."""
        return torch.cat([self.objectives, self.A])

    def described(self) -> list[str]:
        """Each objective with its direction, as in 'minimise cost'."""
        found = []
        for weights in self.objectives:
            sign = -1 if (weights <= 0).all() else 1
            pairs = zip(self.outcomes, (sign * weights).tolist(), strict=True)
            terms = [name if w == 1 else f"{w:g} * {name}" for name, w in pairs if w]
            total = " + ".join(terms).replace("+ -", "- ")
            found.append(f"{'minimise' if sign < 0 else 'maximise'} {total}")
        return found

    def merits(self, Y: Tensor) -> Tensor:
        """The `n x k` objectives of `n x m` outcomes."""
        return _weighted(Y, self.objectives)

    def excess(self, Y: Tensor, at_baseline: Tensor | None = None) -> Tensor:
        """By how much each of `n` trials breaks each constraint: NaN where not measured.

        If the baseline's outcomes are not `levels` but `at_baseline`, the bounds move with them:

            excess = A (y - share (at_baseline - levels)) - b
        """
        excess = _weighted(Y, self.A) - self.b
        if at_baseline is None or self.shares is None or self.levels is None:
            return excess
        return excess - _weighted(at_baseline - self.levels, self.shares[:, None] * self.A)


def check_risk(goal: Goal, knows_failures: bool) -> None:
    """Refuses a risk that there is nothing to judge by."""
    if goal.risk is not None and not (len(goal.b) or goal.unresolved or knows_failures):
        raise ValueError(
            "risk needs something to avoid, but there is no outcome constraint, and the history "
            "has no failures to learn from. Add a constraint, as 'overshoot <= 5', or drop risk."
        )


def _weighted(Y: Tensor, weights: Tensor) -> Tensor:
    return (Y.unsqueeze(-2) * weights).where(weights != 0, 0.0).sum(-1)
