"""Where a run stands, as plain values: its answer, and how far that can be trusted."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import warn
from botorch_dkn.decision import answers
from botorch_dkn.decision.feasibility import Feasibility, chances_within
from botorch_dkn.decision.stopping import check_tolerance
from botorch_dkn.history.trials import Status
from botorch_dkn.run.run import Fixed, Run

Standing = dict[str, Any]  # docs/stopping.md specifies it, since `status` prints it as JSON


def answer_of(
    run: Run, tolerance: float | None, candidates: Any = None, fixed: Fixed = None
) -> Standing:
    """The answer or the front, the safe alternative if one is needed, and the stopping signal."""
    several, region = len(run.goal.objectives) > 1, run.holding(fixed)
    if tolerance is not None:
        check_tolerance(tolerance)
        if several:
            warn("The tolerance is not used:", ["Several objectives have no one optimum."])
    found: Standing = {"parameters": None, "chance_near_optimum": None, "tolerance": tolerance}
    try:
        if several:
            X, _ = run.pareto()
            found["front"] = [_described(run, x) for x in X[region.contains(X, False, True)]]
        else:
            found |= _described(run, run.recommend(fixed)[0])
            found["safe"] = _safe_alternative(run, found, fixed)
    except answers.NoAnswer as reason:
        found |= {"front": []} if several else {}
        found["reason"] = str(reason)
    if tolerance is not None and not several:
        found["chance_near_optimum"] = run.chance_near_optimum(tolerance, candidates, fixed)
    return found


def standing_of(run: Run, tolerance: float | None) -> Standing:
    """All that `botorch-dkn status` says."""
    found, goal = answer_of(run, tolerance), run.goal
    found["goal"] = {
        "objectives": goal.described(),
        "constraints": [*dict.fromkeys([*goal.texts, *goal.unresolved, *_texts(run)])],
        "held": dict(run.setup.fixed),
    }
    found["baseline"] = _baseline(run, found)
    found["trust"] = run.trust if run.setup.priors else None
    found["trust_by_outcome"] = run.trust_by_outcome()
    found["importance"] = {}
    with contextlib.suppress(answers.NoAnswer):
        found["importance"] = run.importance().sort_values(ascending=False).to_dict()
    found["trials"] = {str(status): int(run.trials.having(status).sum()) for status in Status}
    models = zip(goal.outcomes, run.models.outcomes, strict=True)
    found["changed"] = [name for name, model in models if model.stale is not None]
    return found | {"context": dict(run.setup.context)}


def doubts(described: Standing) -> list[str]:
    """The constraints that a setting may well break."""
    chances = described["constraints"].items()
    return [text for text, chance in chances if (chance or 0) < assumptions.CONFIDENT]


def _texts(run: Run) -> list[str]:
    return [constraint.text for constraint in run.region.constraints if constraint.text]


def _safe_alternative(run: Run, answer: Standing, fixed: Fixed) -> Standing | None:
    if not doubts(answer):
        return None
    x = answers.safest_choice(run.models, run.goal, run.trials, run.holding(fixed))
    return None if x is None else _described(run, x)


def _baseline(run: Run, answer: Standing) -> Standing | None:
    if (x := run.goal.baseline) is None:
        return None
    found = {"parameters": run.settings(x), "trial": _trial_at(run, x), "outcomes": {}}
    if answer["parameters"] is not None:
        table = run.compare_to_baseline()
        found["outcomes"] = {name: _finite(row.to_dict()) for name, row in table.iterrows()}
    return found


@torch.no_grad()
def _described(run: Run, x: Tensor) -> Standing:
    goal, models, X = run.goal, run.models, x[None]
    forecasts = {}
    for name, model in zip(goal.outcomes, models.outcomes, strict=True):
        ends = map(float, answers.interval(model, X))
        forecasts[name] = _finite(
            dict(zip(("predicted", "lower_90", "upper_90"), ends, strict=True))
        )
    feasibility = Feasibility(models, goal)
    chances: dict[str, Any] = dict.fromkeys(goal.unresolved)
    for text, bound in zip(goal.texts, feasibility.bounds, strict=True):
        missed = 1 - float(chances_within(bound, X)[1]) if bound else None  # a band has two sides
        chances[text] = None if missed is None else max(chances.get(text, 1.0) - missed, 0.0)
    return {
        "parameters": run.settings(x),
        "trial": _trial_at(run, x),
        "outcomes": forecasts,
        "constraints": chances,
        "chance_of_running": None if models.failure is None else float(feasibility(X).runs),
    }


def _trial_at(run: Run, x: Tensor) -> int | str | None:
    """What the user calls the latest completed trial at a setting, if there is one."""
    trials = run.trials
    same = trials.space.among(trials.X, x[None]) & trials.having(Status.COMPLETED)
    return trials.label(int(same.nonzero()[-1])) if same.any() else None


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}
