"""Finds what in a goal or a suggestion is allowed, but is probably not what the user meant."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress

import torch
from scipy.optimize import linprog
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import listing
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.situation import Situation
from botorch_dkn.model.drift import clash
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.placement import Placement
from botorch_dkn.prior import learned_by
from botorch_dkn.space.constraints import ROUNDING
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region
from botorch_dkn.space.values import Value
from botorch_dkn.wording import option, worded
from botorch_dkn.written.units import FRACTION

MOST_COMPARED = 64  # the latest readings of the baseline
BLENDS = "The history is of blends:"
RISKY_BASELINE = "The baseline is suggested since its result is needed, but it breaks the risk:"


def remarks_on_goal(goal: Goal, region: Region, placement: Placement, stated: bool) -> list[str]:
    """Notes on the constraints and, if the user `stated` them, on the objectives' directions."""
    notes = _directions(goal, placement) if stated else []
    unknown = (-torch.inf, torch.inf)
    ranges = [placement.ranges.get(name, unknown) for name in goal.outcomes]
    for text, weights, bound in zip(goal.texts, goal.A, goal.b.tolist(), strict=True):
        low, high = _extent(weights, goal.b.new_tensor(ranges).T)
        names = [name for name, weight in zip(goal.outcomes, weights, strict=True) if weight]
        side = 1.0 if weights.sum() > 0 else -1.0
        held = "The history has it from {:.4g} to {:.4g}.".format(
            *sorted((side * low, side * high))
        )
        if note := _percentages(
            text, names, placement, abs(bound) >= 1 or not low <= bound <= high
        ):
            notes.append(note)
        elif _far_above(bound, low, high):
            notes.append(f"The constraint {text!r} would never bind. {held} Check its unit.")
        elif _far_above(-bound, -high, -low):
            notes.append(f"The constraint {text!r} would never hold. {held} Check its unit.")
    for constraint in region.constraints:
        names = list(compress(region.space.names, constraint.columns))
        never_binds = bool((constraint.excess(_corners(region)) < 0).all())
        if note := _percentages(constraint.text, names, placement, never_binds):
            notes.append(note)
    return list(dict.fromkeys(notes + _contradictions(goal)))


def _corners(region: Region) -> Tensor:
    """Corners of the box. If a constraint holds at all of them, it can hardly bind."""
    upper = torch.quasirandom.SobolEngine(len(region.space)).draw(256) >= 0.5
    return torch.where(upper, region.box[1], region.box[0])


def _directions(goal: Goal, placement: Placement) -> list[str]:
    notes = []
    for name, sign in zip(goal.outcomes, goal.signs.tolist(), strict=True):
        prior = placement.given.get(name)
        if sign and prior and learned_by(prior).leading and prior.minimize != (sign < 0):
            verbs = ["minimise", "maximise"][:: -1 if prior.minimize else 1]
            notes.append(
                f"The objective will {verbs[0]} {name!r}, but the prior was trained to {verbs[1]} "
                f"it, which is the opposite direction. To {verbs[1]} it, write "
                f"{'-' * prior.minimize + name!r}, or give an Optuna study that direction."
            )
    return notes


def _extent(weights: Tensor, box: Tensor) -> tuple[float, float]:
    """The least and the greatest value of a weighted sum within `2 x n` bounds."""
    ends = (weights * box)[:, weights != 0]
    return float(ends.amin(0).sum()), float(ends.amax(0).sum())


def _far_above(level: float, low: float, high: float) -> bool:
    """Whether a level exceeds a range by half its width, or leaves negative values far behind."""
    return level > high + (high - low) / 2 or (high < 0 and level > high / 3)


def _percentages(text: str, names: list[str], placement: Placement, suspect: bool) -> str | None:
    columns = [name for name in names if placement.units.get(name) == FRACTION]
    if not (columns and suspect) or "%" in text.replace("(%)", ""):
        return None
    return (
        f"In the constraint {text!r}, {listing(columns)} is a fraction: the history's 5% was read "
        "as 0.05. If you mean a percentage, write the number with a percent sign."
    )


def _contradictions(goal: Goal) -> list[str]:
    """Names a least set of constraints that no outcomes could meet together, if there is one."""

    def possible(rows: list[int]) -> bool:
        A, b = goal.A[rows].numpy(), goal.b[rows].numpy()
        size = abs(b).max() or 1.0  # the solver's tolerance is absolute
        return bool(linprog(0 * A[0], A, b / size, bounds=(None, None)).status != 2)

    rows = list(range(len(goal.b)))
    if len(rows) < 2 or possible(rows):
        return []
    for row in list(rows):
        if not possible(others := [other for other in rows if other != row]):
            rows = others
    texts = listing(dict.fromkeys(goal.texts[row] for row in rows))
    return [f"The constraints contradict each other, so no trial can keep them all: {texts}."]


def hardly_explored(placement: Placement, region: Region) -> dict[str, list[float]]:
    """For each parameter whose logs crowd into less than half of its range, where they lie."""
    space, found = region.space, dict[str, list[float]]()
    if not any(prior.coverage for prior in placement.priors.values()) or not region.inhabited():
        return found
    reach = torch.stack(region.sample(256, 0).aminmax(dim=0))  # what the constraints leave open
    whole = space.to_unit(reach).diff(dim=0)[0]
    for prior in placement.priors.values():
        for name, ends in prior.coverage.explored.items() if prior.coverage else ():
            if (i := prior.mapping.columns.get(name)) is None or isinstance(space[i], Categorical):
                continue
            box = reach.clone()
            box[:, i] = box.new_tensor(ends).clamp(*reach[:, i])
            if space.to_unit(box).diff(dim=0)[0, i] < whole[i] / 2:
                found[space.names[i]] = ends
    return found


def remarks_on_coverage(explored: Mapping[str, Sequence[float]]) -> list[str]:
    """Those in words."""
    notes = []
    for name, ends in explored.items():
        lower, upper = (f"{end:.3g}" for end in ends)
        where = f"other than {lower}" if lower == upper else f"outside {lower} to {upper}"
        notes.append(f"The history has hardly any trial with {name!r} {where}.")
    return notes


def untried_choices(models: Models, goal: Goal, region: Region) -> dict[str, list[Value]]:
    """Without a prior, the choices in the region that no trial has had, once a trial has ended."""
    space, tried = region.space, models.record.X[models.record.finished]
    tuned = {i: p for i, p in enumerate(space) if isinstance(p, Categorical) and region.free[i]}
    if any(model.prior for model in models.used_by(goal.objectives)):
        return {}
    if not tuned or not len(tried) or not region.inhabited():
        return {}
    offered, found = region.sample(1024, 0), {}
    offered_applies, tried_applies = ~space.idle(offered), ~space.idle(tried)
    for i, p in tuned.items():
        every = set(offered[offered_applies[:, i], i].tolist())
        used = set(tried[tried_applies[:, i], i].tolist())
        if left := sorted(every - used):
            found[p.name] = [p.choices[round(number)] for number in left]
    return found


def remarks_on_drift(models: Models, goal: Goal) -> list[str]:
    """One note if trials contradict each other in order of time, and the run does not allow it."""
    used = goal.rows.any(0) & (not models.drift)
    drift = worded("set drift=True", "add --drift")
    for name, model in compress(zip(goal.outcomes, models.outcomes, strict=True), used):
        if goal.baseline is not None and (moved := _baseline_moved(model, goal.baseline, models)):
            return [
                f"The baseline's {name!r} has changed from {moved[0]:.4g} to {moved[1]:.4g}, which "
                "noise does not explain. If each batch has a level of its own, shift its results "
                f"so that the baseline keeps its first value. If the system changes, {drift}."
            ]
        suspect = clash(model.space, model.X[model.measured], model.y[model.measured])
        if suspect and model.changes and model.changes.log_odds > assumptions.CLEARLY:
            return [
                f"Later trials contradict earlier ones in {name!r}, at nearly the same settings. "
                f"If the system wears, warms up or gets a new load, {drift}."
            ]
    return []


def _baseline_moved(model: OutcomeModel, x: Tensor, models: Models) -> list[float]:
    """Two readings of the baseline, under equal conditions, whose gap is large and is no noise.

    Noise that was not stated is taken from the history, since the trials would take any gap for it.
    """
    settled = (lambda X: X) if models.conditions is None else models.conditions.settled
    own = model.space.among(settled(model.X), settled(x[None])) & model.measured
    rows = own.nonzero()[-MOST_COMPARED:, 0]
    if len(rows) < 2 or not model.varied:
        return []
    X, y, variances = model.X[rows], model.y[rows], model.Yvar[rows]
    usual = torch.full_like(y, float(model.y.var()) / assumptions.MOVED**2)
    if model.prior is not None:
        usual = model.prior.outcome.summary.noise / model.mixture.units.slope(y) ** 2
    variances = variances.where(~variances.isnan(), usual)
    gaps = (y[:, None] - y).abs().triu() * (model.space.distances(X, X) < assumptions.REPEAT)
    gaps = gaps * (gaps > assumptions.MOVED * (variances[:, None] + variances).sqrt())
    if gaps.max() <= model.y.std() / 2:
        return []
    return y[list(divmod(int(gaps.argmax()), len(y)))].tolist()


def remarks_on_blends(X: Tensor, region: Region, placement: Placement) -> list[str]:
    """Notes on parameters that add up to one constant in the history, and do not in `X`."""
    notes, names = [], region.space.names
    blends = {blend for prior in placement.given.values() for blend in learned_by(prior).blends}
    for parts, total in sorted(blends):
        columns = [column for name in parts if (column := placement.column(name)) is not None]
        if len(columns) < len(parts) or set(columns) & set(region.given):
            continue
        if any(each.equality and each.columns[columns].all() for each in region.constraints):
            continue
        if ((X[:, columns].sum(-1) - total).abs() > ROUNDING * abs(total)).any():
            terms = " + ".join(names[column] for column in columns)
            notes.append(
                f"In the history, {terms} always adds up to {total:g}, and in this suggestion it "
                f"does not. If they are parts of a whole, add the constraint "
                f"'{terms} == {total:g}'."
            )
    return notes


def remarks_on_risk(situation: Situation, x: Tensor) -> list[str]:
    """Notes on a `1 x d` setting that does not keep the risk: how far, why, and what to do."""
    goal, chances = situation.goal, situation.of_the_trial(x)
    dangers = (1 - torch.cat([chances.kept[0], chances.runs])).tolist()
    worst = max(range(len(dangers)), key=dangers.__getitem__)
    remedies = [f"raise {option('risk').strip('=')}"]
    safe_start = "run a setting that you know to be safe"
    if len(situation.trials.pending) and not situation.trials.finished:
        safe_start = "wait for the first result before you run more trials"
    if worst < len(goal.b):
        cause = f"Its chance of breaking {goal.texts[worst]!r} is {_rounded_up(dangers[worst])}."
        if situation.of_the_trial.bounds[worst] is None:
            cause = f"Nothing is known yet of the outcomes in {goal.texts[worst]!r}."
        remedies += ["loosen that constraint", safe_start]
    elif (accidents := situation.models.accidents) > dangers[worst] / 2:
        cause = f"About {accidents:.0%} of the trials fail by accident, whatever their setting."
        remedies += ["mark such trials as cancelled if their failure did no harm"]
    else:
        cause = f"Its chance of failing is {_rounded_up(dangers[worst])}."
        remedies += [safe_start]
    if situation.today is not None and len(situation.today.every.rows) > 1:
        remedies.append(f"state this trial's conditions with {option('fixed')}")
    if goal.max_step is not None and worst < len(goal.b):
        remedies.append(f"raise {option('max_step').strip('=')}")
    return [
        f"The safest has about a {_rounded_up(1 - chances.safe)} chance of breaking a constraint "
        f"or failing. {cause}",
        f"You can run it as it is, {', '.join(remedies[:-1])}, or {remedies[-1]}.",
    ]


def remarks_on_baseline(situation: Situation, x: Tensor) -> list[str]:
    """A note if what is known speaks against the `1 x d` baseline. Otherwise it counts as safe."""
    risk, feasibility = situation.goal.risk, situation.of_the_trial
    if risk is None:
        return []
    chances, judged = feasibility(x), [bound is not None for bound in feasibility.bounds]
    danger = 1 - chances.runs[0] * chances.kept[0, judged].prod()
    note = f"Its chance of breaking a constraint or failing is {_rounded_up(danger)}."
    return [note, "Run it only if you know it to be safe."] if danger > risk else []


def _rounded_up(danger: float | Tensor) -> str:
    return f"{math.ceil(100 * float(danger) - 1e-9)}%"
