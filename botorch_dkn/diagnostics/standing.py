"""Where a run stands: its answer, and how far that can be trusted."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

from botorch_dkn._util import count, warn
from botorch_dkn.decision.answers import NoAnswer
from botorch_dkn.decision.feasibility import Feasibility, chances_within
from botorch_dkn.decision.stopping import check_tolerance
from botorch_dkn.history.trials import Status
from botorch_dkn.run import Run

CONFIDENT = 0.9  # the chance of being near the optimum from which stopping is advised
Standing = dict[str, Any]  # docs/stopping.md specifies it, since `status` prints it as JSON
Rows = list[list[str]]


def standing_of(run: Run, tolerance: float | None) -> Standing:
    """All that `botorch-dkn status` says, as plain values."""
    goal, trials, models, setup = run.goal, run.trials, run.models, run.setup
    several, region = len(goal.objectives) > 1, run.holding()
    if tolerance is not None:
        check_tolerance(tolerance)
        warn("The tolerance is not used:", ["Several objectives have no one optimum."] * several)
    found: Standing = {"parameters": None, "chance_near_optimum": None, "tolerance": tolerance}
    try:
        if several:
            X = run.pareto()[0]
            found["front"] = [_described(run, x) for x in X[region.contains(X, False, True)]]
        else:
            found |= _described(run, run.recommend()[0])
    except NoAnswer as reason:
        found |= {"front": []} if several else {}
        found["reason"] = str(reason)
    if tolerance is not None and not several:
        found["chance_near_optimum"] = run.chance_near_optimum(tolerance)
    found["trust"], found["importance"] = run.trust if setup.priors else None, {}
    with contextlib.suppress(NoAnswer):
        found["importance"] = run.importance().sort_values(ascending=False).to_dict()
    found["trials"] = {str(status): int(trials.having(status).sum()) for status in Status}
    pairs = zip(goal.outcomes, models.outcomes, strict=True)
    found["changed"] = [name for name, model in pairs if model.stale is not None]
    return found | {"context": dict(setup.context)}


@torch.no_grad()
def _described(run: Run, x: Tensor) -> dict[str, Any]:
    goal, trials, models, X = run.goal, run.trials, run.models, x[None]
    values = [v if math.isfinite(v) else None for v in run.predict(X).iloc[0].tolist()]
    forecasts = {
        name: dict(zip(("predicted", "lower_90", "upper_90"), values[3 * i :], strict=False))
        for i, name in enumerate(goal.outcomes)
    }
    feasibility, chances = Feasibility(models, goal), dict[str, Any]()
    for text, bound in zip(goal.texts, feasibility.bounds, strict=True):
        missed = 1 - float(chances_within(bound, X)[1]) if bound else None
        chances[text] = None if missed is None else max(chances.get(text, 1.0) - missed, 0.0)
    same = trials.space.among(trials.X, X) & trials.having(Status.COMPLETED)
    return {
        "parameters": run.space.to_dicts(X)[0],
        "trial": trials.label(int(same.nonzero()[-1])) if same.any() else None,
        "outcomes": forecasts,
        "constraints": chances,
        "chance_of_running": None if models.failure is None else float(feasibility(X).runs),
    }


def verdict(standing: Standing) -> str:
    """Whether to stop, in words."""
    chance, tolerance = standing["chance_near_optimum"], standing["tolerance"]
    if "reason" in standing:
        return f"There is no answer yet. {standing['reason']}"
    if "front" in standing:
        return f"The front has {count(len(standing['front']), 'setting')}. No trial beats them."
    if chance is None:
        return "To learn whether to stop, give the least gain that is worth a trial as --tolerance."
    advice = "You can stop." if chance >= CONFIDENT else "More trials may pay."
    doubtful = [text for text, kept in standing["constraints"].items() if (kept or 0) < CONFIDENT]
    if doubtful and chance >= CONFIDENT:
        advice = f"You can stop searching, but measure again that the answer keeps {doubtful[0]}."
    if standing["trial"] is None:
        advice = "Try these settings before you rely on them."
    return (
        f"{advice} The chance that no feasible setting is better by more than {tolerance:g} is "
        f"{percent(chance)}."
    )


def remarks(standing: Standing) -> list[str]:
    """The trials, the trust and any change, in words."""
    counts = ", ".join(f"{number} {status}" for status, number in standing["trials"].items())
    found = [f"Trials: {counts}."]
    if standing["trust"] is not None:
        found.append(f"Trust in the history: {percent(standing['trust'])}.")
    if context := standing["context"]:
        found.append(f"Context: {', '.join(f'{k} = {shown(v)}' for k, v in context.items())}.")
    if changed := standing["changed"]:
        found.append(
            f"The system has changed in {', '.join(changed)}. This is about it as it is now."
        )
    return found


def answer_tables(standing: Standing) -> list[Rows]:
    """The answer with its forecasts and chances, or the front. Headers come first."""
    if front := standing.get("front"):
        header = ["trial", *front[0]["parameters"], *front[0]["outcomes"], *front[0]["constraints"]]
        rows = [
            [
                *map(shown, [each["trial"], *each["parameters"].values()]),
                *(shown(forecast["predicted"], 4) for forecast in each["outcomes"].values()),
                *map(percent, each["constraints"].values()),
            ]
            for each in front
        ]
        return [[header, *rows]]
    if standing["parameters"] is None:
        return []
    origin = "not tried yet" if standing["trial"] is None else f"trial {standing['trial']}"
    settings = [[name, shown(value)] for name, value in standing["parameters"].items()]
    forecasts = [
        [name, shown(f["predicted"], 4), f"{shown(f['lower_90'], 4)} to {shown(f['upper_90'], 4)}"]
        for name, f in standing["outcomes"].items()
    ]
    chances = [[text, percent(chance)] for text, chance in standing["constraints"].items()]
    if standing["chance_of_running"] is not None:
        chances.append(["the trial does not fail", percent(standing["chance_of_running"])])
    tables = [
        [["parameter", f"recommended ({origin})"], *settings],
        [["outcome", "forecast", "90% interval"], *forecasts],
        [["constraint", "chance of keeping it"], *chances],
    ]
    return [table for table in tables if len(table) > 1]


def shown(value: object, digits: int = 6) -> str:
    """A value as a table shows it."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return "unknown" if value is None else str(value)


def percent(chance: float | None) -> str:
    """A chance, rounded down, and never as a certainty."""
    return "unknown" if chance is None else f"{min(math.floor(100 * chance + 1e-9), 99)}%"
