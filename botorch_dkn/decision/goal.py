"""What a run is after: objectives, limits on outcomes, and how carefully to proceed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real as Number

import torch
from torch import Tensor

from botorch_dkn._util import listing
from botorch_dkn.capacity import MAX_CONSTRAINTS, check_limit
from botorch_dkn.space import Space
from botorch_dkn.space.expressions import Linear, parse_constraint, parse_objectives
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region


def check_shares(risk: float | None, max_step: float | None) -> None:
    """Refuses a risk or a step that is no share."""
    if risk is not None and not (isinstance(risk, Number) and 0 < risk < 1):
        raise ValueError(f"risk is {risk!r:.40}. Give a share of trials between 0 and 1, as 0.05.")
    if max_step is not None and not (isinstance(max_step, Number) and 0 < max_step <= 1):
        raise ValueError(f"max_step is {max_step!r:.40}. Give a share of each range, as 0.2.")


@dataclass(frozen=True, eq=False)
class Goal:
    """Maximise each row of `objectives @ y`, such that `A @ y <= b`.

    Attributes:
        outcomes: The names of the `m` outcomes `y`.
        objectives: `k x m` weights.
        A: `c x m` weights.
        b: `c` limits.
        risk: The share of trials that may break a limit or fail, if any is set.
        max_step: The share of each range by which one trial may differ from the last.
    """

    outcomes: Sequence[str]
    objectives: Tensor
    A: Tensor
    b: Tensor
    risk: float | None = None
    max_step: float | None = None

    def __post_init__(self) -> None:
        check_shares(self.risk, self.max_step)

    @property
    def signs(self) -> Tensor:
        """For each outcome, 1 if more is better, -1 if less is, and 0 if it is no objective."""
        total = self.objectives.sum(0)
        return total.where(total != 0, self.objectives.abs().sum(0)).sign()

    def merits(self, Y: Tensor) -> Tensor:
        """The `n x k` objectives of `n x m` outcomes."""
        return _weighted(Y, self.objectives)

    def excess(self, Y: Tensor) -> Tensor:
        """By how much each of `n` trials breaks each limit: NaN where that was not measured."""
        return _weighted(Y, self.A) - self.b


def check_risk(goal: Goal, knows_failures: bool) -> None:
    """Refuses a risk that there is nothing to judge by."""
    if goal.risk is not None and not len(goal.b) and not knows_failures:
        raise ValueError(
            "risk needs something to avoid, but there is no limit on an outcome, and the history "
            "has no failures to learn from. Add a constraint, as 'overshoot <= 5', or drop risk."
        )


def _weighted(Y: Tensor, weights: Tensor) -> Tensor:
    return (Y.unsqueeze(-2) * weights).where(weights != 0, 0.0).sum(-1)


def parse_goal(
    space: Space,
    outcomes: Sequence[str],
    objective: str | None,
    constraints: str | Iterable[str] | None,
    minimize: bool,
    any_name: bool = False,
) -> tuple[Goal, Region]:
    """The goal and the search region that users' expressions describe.

    Args:
        space: The parameters.
        outcomes: The outcomes that are known.
        objective: As in Ax. The default is the first outcome.
        constraints: Each about outcomes alone, or about parameters alone.
        minimize: The direction of that default.
        any_name: Whether a name that is not known is a further outcome, and not a mistake.
    """
    texts = [constraints] if isinstance(constraints, str) else list(constraints or ())
    check_limit(len(texts), MAX_CONSTRAINTS, "constraints", "Keep those that can bind.")
    names = [*outcomes, *space.names]
    if objective is None:
        sums: list[Linear] = [{outcomes[0]: -1.0 if minimize else 1.0}]
    else:
        sums = parse_objectives(objective, names, any_name)
    if wrong := [n for each in sums for n in each if n in space.names and n not in outcomes]:
        raise ValueError(f"The objective names the parameter {wrong[0]!r}. It must name outcomes.")
    limits, cuts = list[Linear](), list[Linear]()
    for text in texts:
        found = parse_constraint(text, names, any_name)
        used = [name for each in found for name in each if name]
        settings = [name for name in used if name in space.names]
        if settings and (len(settings) < len(used) or set(settings) & set(outcomes)):
            raise ValueError(
                f"The constraint {text!r} mixes parameters with outcomes or unknown names. It must "
                f"be about outcomes alone, or about some of {listing(space.names, 30)} alone."
            )
        for name in settings:
            if isinstance(space[space.names.index(name)], Categorical):
                raise ValueError(f"{text!r} adds up the category {name!r}. Use fixed= or space=.")
        if not settings and "==" in text:
            raise ValueError(f"No outcome meets {text!r} exactly. Give a band, as '4 <= y <= 6'.")
        (cuts if settings else limits).extend(found)
    everything = [*dict.fromkeys([*outcomes, *(n for each in sums + limits for n in each if n)])]
    goal = Goal(everything, _rows(sums, everything)[0], *_rows(limits, everything))
    A, b = _rows(cuts, space.names)
    region = replace(Region.whole(space), A=A, b=b)
    if cuts:
        region.any_setting()
    return goal, region


def _rows(sums: list[Linear], names: Sequence[str]) -> tuple[Tensor, Tensor]:
    rows = [[each.get(name, 0.0) for name in (*names, "")] for each in sums]
    table = torch.tensor(rows, dtype=torch.float64).view(-1, len(names) + 1)
    return table[:, :-1], -table[:, -1]
