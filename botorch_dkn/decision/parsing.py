"""From the texts of an objective and of constraints to a goal and a search region."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import torch
from torch import Tensor

from botorch_dkn._util import as_list, listing
from botorch_dkn.capacity import MAX_CONSTRAINTS, TooLarge, check_limit
from botorch_dkn.decision.goal import Goal, Relative
from botorch_dkn.space import Space
from botorch_dkn.space.constraints import Constraint, LinearConstraint
from botorch_dkn.space.expressions import (
    Inequality,
    Linear,
    conjuncts,
    masked,
    names_in,
    parse_constraint,
    parse_objectives,
)
from botorch_dkn.space.grammar import ON_OUTCOMES, parse_formula
from botorch_dkn.space.parameters import Categorical, Real, spacing
from botorch_dkn.space.region import Region

BASELINE = "baseline"  # in a constraint, unless an outcome or a parameter has this name
_LOGIC = re.compile(r"!=|≠|''|&&|\|\||\b(and|or|not|in(?=\s*[(\[{]))\b|%\s*[\w(]", re.IGNORECASE)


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
    for text in (part for whole in texts for part in conjuncts(whole, names)):
        if (found := _linear(text, space, names, any_name, units)) is None:
            formulas += _formula(
                text, space, [*outcomes, *(n for each in sums for n in each)], any_name
            )
            continue
        used = [name for each in found for name in each.weights if name]
        settings = [name for name in used if name in space.names]
        if settings and (len(settings) < len(used) or set(settings) & set(outcomes)):
            raise ValueError(
                f"The constraint {text!r} mixes parameters with outcomes or unknown names. It must "
                f"be about outcomes alone, or about some of {listing(space.names, 30)} alone."
            )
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


def _linear(
    text: str, space: Space, names: list[str], any_name: bool, units: Mapping[str, str] | None
) -> list[Inequality] | None:
    """A constraint's inequalities, or None if it has to be read as a formula on parameters."""
    symbols, named = masked(text, names), names_in(text, names)
    parameters = [p for p in space if p.name in named]
    if parameters and _LOGIC.search(symbols):
        return None
    try:
        found = parse_constraint(text, [*names, BASELINE], any_name, units)
    except ValueError:
        computes = re.search(r"[*/^(]", symbols) and "%" not in symbols.replace("(%)", "")
        if (
            computes
            or _LOGIC.search(symbols)
            or any(isinstance(p, Categorical) for p in parameters)
        ):
            return None
        raise
    used = [p for p in space if any(p.name in each.weights for each in found)]
    # A sum of weights can say neither what a category's number is, nor which listed value is next.
    strict = any(each.sign in ("<", ">") for each in found)
    listed = strict and any(isinstance(p, Real) and p.values for p in used)
    return None if listed or any(isinstance(p, Categorical) for p in used) else found


def _formula(text: str, space: Space, outcomes: Sequence[str], any_name: bool) -> list[Constraint]:
    try:
        return parse_formula(text, space, [*outcomes, BASELINE])
    except ValueError as error:
        if isinstance(error, TooLarge) or not any_name or names_in(text, space.names):
            raise
        raise ValueError(f"{error} {ON_OUTCOMES}") from None  # the unknown name may be an outcome's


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
