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
from botorch_dkn.decision.remarks import untried_choices
from botorch_dkn.decision.stopping import Prospects, check_tolerance
from botorch_dkn.history.trials import Status
from botorch_dkn.run.run import Fixed, Run, View

Standing = dict[str, Any]  # docs/file-format.md specifies it: `status` prints it as JSON
MOST_LIKE = 3  # the sources that are named


def answer_of(
    run: Run,
    tolerance: float | None,
    candidates: Any = None,
    fixed: Fixed = None,
    confidence: float = assumptions.CONFIDENT,
) -> Standing:
    """The answer or the front, the safe alternative if one is needed, and the stopping signal."""
    several, view = len(run.goal.objectives) > 1, run.view(fixed)
    if tolerance is not None:
        check_tolerance(tolerance)
        if several:
            warn("The tolerance is not used:", ["Several objectives have no one optimum."])
    found: Standing = {"parameters": None, "chance_near_optimum": None, "tolerance": tolerance}
    found["contradictions"] = run.remarks_on_drift()
    found["awaiting_baseline"] = [*dict.fromkeys([*run.goal.by_forecast, *run.goal.unresolved])]
    try:
        if several:
            X, _ = run.pareto()
            found["front"] = [
                _described(run, view, x) for x in X[view.region.contains(X, False, True)]
            ]
        else:
            found |= _described(run, view, run.recommend(fixed)[0])
            found["safe"] = _safe_alternative(run, view, found)
    except answers.NoAnswer as reason:
        found |= {"front": []} if several else {}
        found["reason"] = str(reason)
    prospects = Prospects() if several else run.prospects(candidates, fixed)
    if tolerance is not None and not several:
        found["chance_near_optimum"] = prospects.chance_within(tolerance)
    amount = prospects.gain_at(confidence)
    gain = {"amount": amount, "chance": prospects.chance_within(amount)}
    return found | {"possible_gain": gain if math.isfinite(amount) else None}


def standing_of(run: Run, tolerance: float | None, today: Fixed = None) -> Standing:
    """All that `botorch-dkn status` says. `today` holds some conditions."""
    found, goal = answer_of(run, tolerance, fixed=today), run.goal
    found["goal"] = {
        "objectives": goal.described(),
        "constraints": [*dict.fromkeys([*goal.texts, *goal.unresolved, *_texts(run)])],
        "risk": goal.risk,
        "max_step": goal.max_step,
        "held": {**run.setup.fixed, **(today or {})},
        "conditions": [
            name for i in run.given if (name := run.space.names[i]) not in (today or {})
        ],
    }
    found["baseline"] = _baseline(run, found, today)
    found["trust"] = run.trust if run.setup.priors else None
    found["trust_by_outcome"] = run.trust_by_outcome()
    found["early_trust"] = run.early_trust
    found["resemblance"] = run.resemblance().nlargest(MOST_LIKE).to_dict()
    found["importance"] = {}
    with contextlib.suppress(answers.NoAnswer):
        found["importance"] = run.importance().sort_values(ascending=False).to_dict()
    counts = {str(status): int(run.trials.having(status).sum()) for status in Status}
    found["trials"] = {status: n for status, n in counts.items() if n or status != Status.STOPPED}
    running = run.trials.having(Status.RUNNING).nonzero()[:, 0].tolist()
    found["should_stop"] = [run.trials.label(n) for n in running if run.should_stop(n)]
    models = zip(goal.outcomes, run.models.outcomes, strict=True)
    found["changed"] = [name for name, model in models if model.stale is not None]
    found["hardly_explored"] = run.hardly_explored()
    found["untried_choices"] = untried_choices(run.models, goal, run.view().region)
    found["units"] = run.units
    return found | {"context": dict(run.setup.context)}


def doubts(described: Standing) -> list[str]:
    """The constraints that a setting may well break."""
    chances = described["constraints"].items()
    return [text for text, chance in chances if (chance or 0) < assumptions.CONFIDENT]


def _texts(run: Run) -> list[str]:
    return [constraint.text for constraint in run.region.constraints if constraint.text]


def _safe_alternative(run: Run, view: View, answer: Standing) -> Standing | None:
    if not doubts(answer):
        return None
    x = answers.safest_choice(*view)
    return None if x is None else _described(run, view, x)


def _baseline(run: Run, answer: Standing, today: Fixed) -> Standing | None:
    if (x := run.goal.baseline) is None:
        return None
    found = {"parameters": run.settings(x), "trial": _trial_at(run, x), "outcomes": {}}
    found["status"] = run.baseline_status and str(run.baseline_status)
    if answer["parameters"] is not None:
        table = run.compare_to_baseline(today)
        found["outcomes"] = {name: _finite(row.to_dict()) for name, row in table.iterrows()}
    return found


@torch.no_grad()
def _described(run: Run, view: View, x: Tensor) -> Standing:
    goal, models, X = view.goal, view.models, x[None]
    forecasts, stopped = {}, run.stopped_at(x)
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
        "trial": _trial_at(run, x) if stopped is None else run.trials.label(stopped),
        "stopped": stopped is not None,
        "outcomes": forecasts,
        "constraints": chances,
        "broken_under": _broken_under(view, x),
        "chance_of_running": None if models.failure is None else float(feasibility(X).runs),
    }


def _broken_under(view: View, x: Tensor) -> dict[str, float]:
    """For each constraint, the share of the conditions under which its forecast breaks it."""
    models, goal = view.models, view.goal
    if models.expected is None or len((every := models.expected.every).rows) == 1:
        return {}
    X = every.crossed(x[None])[0]
    Y = torch.stack([answers.interval(model, X).median for model in models.each.outcomes], dim=1)
    broken = dict.fromkeys(goal.texts, torch.zeros(len(X), dtype=torch.bool))
    for text, excess in zip(goal.texts, goal.excess(Y, models.at_baseline(goal, X)).T, strict=True):
        broken[text] = broken[text] | (excess > 0)
    return {text: float(every.weights[rows].sum()) for text, rows in broken.items()}


def _trial_at(run: Run, x: Tensor) -> int | str | None:
    """What the user calls the latest completed trial at a setting, if there is one."""
    trials = run.trials
    same = run.same_setting(trials.X, x) & trials.having(Status.COMPLETED)
    return trials.label(int(same.nonzero()[-1])) if same.any() else None


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}
