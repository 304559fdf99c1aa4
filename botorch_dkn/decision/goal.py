"""What a run is after: objectives, constraints on outcomes, and how carefully to proceed."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import compress
from numbers import Real as Number
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import as_list, listing
from botorch_dkn.capacity import MAX_CONSTRAINTS, check_limit
from botorch_dkn.space import Space
from botorch_dkn.space.constraints import Constraint, LinearConstraint
from botorch_dkn.space.expressions import (
    Inequality,
    Linear,
    is_nonlinear,
    malformed,
    parse_constraint,
    parse_objectives,
)
from botorch_dkn.space.formulas import FormulaConstraint, parse_formula
from botorch_dkn.space.parameters import Categorical, spacing
from botorch_dkn.space.region import Region
from botorch_dkn.wording import option, space_option

_LINEAR = (
    "A constraint on outcomes must be linear: a sum of names times numbers. For abs(y) <= 2, write "
    "'-2 <= y <= 2'."
)
BASELINE = "baseline"  # in a constraint, unless an outcome or a parameter has this name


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
        by_forecast: Those that got it from a forecast, since the baseline has no result yet.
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

    def under(self, settled: Callable[[Tensor], Tensor]) -> "Goal":
        """With its baseline under the usual conditions."""
        return self if self.baseline is None else replace(self, baseline=settled(self.baseline))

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

    def excess(self, Y: Tensor) -> Tensor:
        """By how much each of `n` trials breaks each constraint: NaN where not measured."""
        return _weighted(Y, self.A) - self.b


def check_risk(goal: Goal, knows_failures: bool) -> None:
    """Refuses a risk that there is nothing to judge by."""
    if goal.risk is not None and not (len(goal.b) or goal.unresolved or knows_failures):
        raise ValueError(
            "risk needs something to avoid, but there is no outcome constraint, and the history "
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
    units: Mapping[str, str] | None = None,
) -> tuple[Goal, Region]:
    """The goal and the search region that users' expressions describe.

    Args:
        space: The parameters.
        outcomes: The outcomes that are known.
        objective: As in Ax. The default is the first outcome.
        constraints: Each about outcomes alone, or about parameters alone.
        minimize: The direction of that default.
        any_name: Whether a name that is not known is a further outcome, and not a mistake.
        units: The units of the history's columns.
    """
    texts = as_list(constraints)
    check_limit(len(texts), MAX_CONSTRAINTS, "constraints", "Keep those that can bind.")
    names = [*outcomes, *space.names]
    if objective is None:
        sums: list[Linear] = [{outcomes[0]: -1.0 if minimize else 1.0}]
    else:
        sums = parse_objectives(objective, names, any_name)
    if wrong := [n for each in sums for n in each if n in space.names and n not in outcomes]:
        raise ValueError(f"The objective names the parameter {wrong[0]!r}. It must name outcomes.")
    limits, cuts, formulas = list[Inequality](), list[Inequality](), list[Constraint]()
    for text in texts:
        try:
            found = parse_constraint(text, [*names, BASELINE], any_name, units)
        except ValueError as error:
            formulas += _nonlinear(text, space, outcomes, error)
            continue
        used = [name for each in found for name in each.weights if name]
        settings = [name for name in used if name in space.names]
        if settings and (len(settings) < len(used) or set(settings) & set(outcomes)):
            raise ValueError(
                f"The constraint {text!r} mixes parameters with outcomes or unknown names. It must "
                f"be about outcomes alone, or about some of {listing(space.names, 30)} alone."
            )
        for name in settings:
            if isinstance(space[space.names.index(name)], Categorical):
                remedy = f"Use {option('fixed')} or {space_option()}."
                raise ValueError(f"{text!r} adds up the category {name!r}. {remedy}")
        if not settings and any(each.sign == "==" for each in found):
            raise ValueError(f"No outcome meets {text!r} exactly. Give a band, as '4 <= y <= 6'.")
        (cuts if settings else limits).extend(found)
    on_outcomes = [_on_readings(each) for each in limits]
    factors = [0.0 if BASELINE in names else each.pop(BASELINE, 0.0) for each in on_outcomes]
    everything = [
        *dict.fromkeys([*outcomes, *(n for each in sums + on_outcomes for n in each if n)])
    ]
    objectives, written = _rows(sums, everything)[0], [each.text for each in limits]
    goal = Goal(everything, objectives, *_rows(on_outcomes, everything), written)
    relative = [_relative(goal, row, factor) for row, factor in enumerate(factors) if factor]
    goal = replace(goal, relative=relative)
    A, b = _rows([_on_settings(each, space) for each in cuts], space.names)
    texts = [each.text for each in cuts]
    region = Region.whole(space).cut(map(LinearConstraint, A, b.tolist(), texts)).cut(formulas)
    if region.constraints:
        region.any_setting()
    return goal, region


def _nonlinear(
    text: str, space: Space, outcomes: Sequence[str], linear_error: ValueError
) -> list[FormulaConstraint]:
    """A text that is no linear constraint, as one on parameters, or the error that suits it."""
    if not isinstance(text, str) or not is_nonlinear(text):
        raise linear_error
    names = [*space.names, *(name for name in [*outcomes, BASELINE] if name not in space.names)]
    try:
        found = parse_formula(text, names)
    except ValueError as error:  # without a prior, an unknown name may be an outcome's
        raise error if outcomes else ValueError(f"{error} {_LINEAR}") from None
    for constraint in found:
        if constraint.columns[len(space) :].any():
            raise malformed(text, _LINEAR)
        for p in compress(space, constraint.columns):
            if isinstance(p, Categorical):
                remedy = f"Use {option('fixed')}."
                raise ValueError(f"{text!r} computes with the category {p.name!r}. {remedy}")
    return [replace(each, columns=each.columns[: len(space)]) for each in found]


def _relative(goal: Goal, row: int, coefficient: float) -> Relative:
    """For `A[row] @ y + coefficient * baseline <= b[row]`.

    The word stands for the baseline's value of the one outcome, or of the sum on the other side.
    """
    weights, side = goal.A[row], -math.copysign(1, coefficient)
    if not weights.any():
        raise ValueError(f"The constraint {goal.texts[row]!r} names no outcome. Add one.")
    if (weights != 0).sum() > 1:
        return Relative(row, side * weights, abs(coefficient), side)
    size = float(weights.sum())
    return Relative(row, weights / size, -coefficient / size, size)


def _on_readings(inequality: Inequality) -> Linear:
    """A strict inequality excludes a reading that equals its bound, up to rounding."""
    constant = inequality.weights.get("", 0.0)
    margin = max(1e-12 * abs(constant), 1e-300) if inequality.sign in ("<", ">") else 0.0
    return inequality.weights | {"": constant + margin}


def _on_settings(inequality: Inequality, space: Space) -> Linear:
    """A strict inequality on whole or stepped numbers ends at the last sum that they can reach."""
    weights = inequality.weights
    used = [p for p in space if p.name in weights]
    if inequality.sign not in ("<", ">") or not all(map(spacing, used)):
        return weights

    def exact(value: float) -> Fraction:
        return Fraction(value).limit_denominator(10**9)

    steps = [exact(weights[p.name]) * exact(spacing(p)) for p in used]
    common = math.lcm(*(step.denominator for step in steps))
    grain = Fraction(math.gcd(*(int(step * common) for step in steps)) or 1, common)
    start = sum(exact(weights[p.name]) * exact(p.lower) for p in used)
    count = math.ceil((-exact(weights.get("", 0.0)) - start) / grain) - 1
    return weights | {"": -float(start + count * grain)}


def _rows(sums: list[Linear], names: Sequence[str]) -> tuple[Tensor, Tensor]:
    rows = [[each.get(name, 0.0) for name in (*names, "")] for each in sums]
    table = torch.tensor(rows, dtype=torch.float64).view(-1, len(names) + 1)
    return table[:, :-1], -table[:, -1]
