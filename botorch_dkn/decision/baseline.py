"""The setting that is in use today: constraints relative to it, and the answer's gain over it."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from botorch_dkn.decision import answers
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.models import Models
from botorch_dkn.history.trials import SAME_TRIAL, Status, Trials, are_roundings
from botorch_dkn.model.forecasts import JointForecaster
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.model.paths import Paths
from botorch_dkn.wording import option

DRAWS = 4000
COLUMNS = ["baseline", "answer", "change", "change_lower_90", "change_upper_90"]


@torch.no_grad()
def resolved(goal: Goal, models: Models) -> Goal:
    """The goal with a number as the bound of each constraint that is relative to the baseline.

    As in Ax, `y <= 1.1 * baseline` allows a tenth of the baseline's magnitude more than it has:

        bound = level + (factor - 1) |level|

    The level is the mean of the baseline's measurements, or until it has any, its forecast. A
    constraint that has neither is set aside. Chances do not rest on that one number, but on the
    joint forecast of the baseline and the setting.
    """
    if not goal.relative:
        return goal
    assert goal.baseline is not None
    b, kept, forecast = goal.b.clone(), torch.ones(len(goal.b), dtype=torch.bool), []
    shares, levels = torch.zeros_like(b), b.new_zeros(len(goal.outcomes))
    allowed = torch.zeros_like(kept)
    for row, weights, factor, side in goal.relative:
        allowed[row] = _allows_baseline(side * (factor - 1), float(goal.b[row]))
        found = [_level(model, goal.baseline) for model in models.used_by(weights)]
        levels[weights != 0] = b.new_tensor([value for value, _ in found])
        level = weights[weights != 0] @ levels[weights != 0]
        shares[row] = factor if level >= 0 else 2 - factor
        b[row] += side * shares[row] * level
        kept[row] = not level.isnan()
        if kept[row] and not all(measured for _, measured in found):
            forecast.append(goal.texts[row])
    texts = {
        flag: [t for t, k in zip(goal.texts, kept, strict=True) if k == flag] for flag in (0, 1)
    }
    return replace(
        goal,
        A=goal.A[kept],
        b=b[kept],
        texts=texts[1],
        relative=(),
        shares=shares[kept],
        levels=levels,
        baseline_keeps=allowed[kept],
        unresolved=(*goal.unresolved, *texts[0]),
        by_forecast=tuple(forecast),
    )


def _allows_baseline(share: float, constant: float) -> bool:
    """Whether the baseline's room, `share |level| + constant`, is enough at every level."""
    return share >= 0 and constant + 1e-12 * share >= 0  # a strict inequality needs some room


def _level(model: OutcomeModel, baseline: Tensor) -> tuple[float, bool]:
    """An outcome's value at the baseline, NaN if it is unknown, and whether it was measured."""
    own = model.space.among(model.X, baseline[None]) & model.measured
    if own.any() and model.stale is None:
        return float(model.y[own].mean()), True
    if not model.informed:
        return torch.nan, False
    return float(answers.interval(model, baseline[None]).median), bool(own.any())


def as_tried(x: Tensor, trials: Trials, X: Tensor) -> Tensor | None:
    """The baseline `x` as a trial had it, if one has. `X` are the trials' comparable settings.

    People round what they type in, so a nearby trial counts if it is a rounding of the baseline, or
    was suggested as the baseline.
    """
    gaps = trials.space.distances(X, x[None])[:, 0]
    suggested = torch.tensor([row.origin == "baseline" for row in trials.rows], dtype=torch.bool)
    meant = suggested | are_roundings(X, x).all(-1) | trials.space.among(X, x[None])
    own = meant & (gaps <= SAME_TRIAL) & ~trials.having(Status.CANCELLED)
    if (completed := own & trials.having(Status.COMPLETED)).any():
        own = completed
    return X[own][gaps[own].argmin()] if own.any() else None


def awaited(goal: Goal, trials: Trials, as_a_start: bool = False) -> Tensor | None:
    """The `1 x d` baseline, if no trial has had it, and it is needed by a constraint or a start."""
    if goal.baseline is None or not (as_a_start or goal.by_forecast or goal.unresolved):
        return None
    return goal.baseline[None] if as_tried(goal.baseline, trials, trials.X) is None else None


def check_named(goal: Goal) -> None:
    """Refuses a goal that has no baseline."""
    if goal.baseline is None:
        raise ValueError(
            "There is no baseline to compare with. Name the setting that is in use with "
            f"{option('baseline')}, or in Ax, attach it as the status quo."
        )


@torch.no_grad()
def compared(models: Models, goal: Goal, answer: Tensor, seed: int) -> pd.DataFrame:
    """Each outcome's forecast at the baseline and at the answer, and the interval of the change."""
    assert goal.baseline is not None
    X, rng = torch.stack([goal.baseline, answer]), torch.Generator().manual_seed(seed % 2**63)
    same = bool(models.placement.space.among(X[:1], X[1:]))
    rows = []
    for model in models.outcomes:
        before, after = answers.interval(model, X).median.tolist()
        change = after - before
        if same:
            lower = upper = change = 0.0
        elif model.informed and model.forecaster() is not None:
            lower, upper = _ends_of_change(model, X, change, rng)
        else:  # nothing says how far this outcome varies
            lower = upper = torch.nan
        rows.append([before, after, change, lower, upper])
    return pd.DataFrame(rows, pd.Index(goal.outcomes, name="outcome"), COLUMNS)


def _ends_of_change(
    model: OutcomeModel, X: Tensor, change: float, rng: torch.Generator
) -> tuple[float, float]:
    """The 90% interval around the forecast `change`, from the first row of `X` to the second.

    It is from joint paths, since what is unknown at both settings alike cancels out. It is widened
    if the history's intervals had to be. It is never narrowed, since a history of simulations can
    be far too kind.
    """
    ends = [change]
    for forecaster in _to_span(model, X):
        values = answers.floored(model, Paths(forecaster, X, DRAWS, rng).values)
        quantiles = values.diff().quantile(X.new_tensor([0.05, 0.95]))
        ends += (change + max(forecaster.width, 1.0) * (quantiles - change)).tolist()
    return min(ends), max(ends)


def _to_span(model: OutcomeModel, X: Tensor) -> list[JointForecaster]:
    """The forecasts that an interval between the settings `X` has to allow for.

    Trials crowd around the answer, and the trust that they leave says little about a setting far
    from them. So while either setting has no measurement, the interval allows both for what no
    source has shown, and for a history that is right after all.
    """
    if model.prior is None or model.space.among(X, model.X[model.measured]).all():
        found = [model.forecaster()]
    else:
        found = [model.doubting, model.forecaster(related=True)]
    return [forecaster for forecaster in found if forecaster is not None]
