"""Matplotlib plots. Each draws on the axes given as `ax`, or on new ones, and returns them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.stats import norm

from botorch_dkn._util import as_tensor, listing, printable, silenced, unknown_name
from botorch_dkn.decision.feasibility import broke
from botorch_dkn.decision.goal import Goal
from botorch_dkn.diagnostics.diagnosis import Diagnosis
from botorch_dkn.history.trials import Status
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.run import Run
from botorch_dkn.space import Space
from botorch_dkn.space.named import setting_rows
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real
from botorch_dkn.wording import with_unit

__all__ = [
    "plot_calibration",
    "plot_importance",
    "plot_progress",
    "plot_regret",
    "plot_schedule",
    "plot_slice",
    "plot_training",
]

_METHODS = {"dkn": "prior", "gp": "standard GP"}


class ScheduleOptions(TypedDict, total=False):
    """The arguments of `DKNOptimizer` that `plot_schedule` passes on."""

    seed: int
    space: Iterable[Parameter] | None
    bounds: Any
    objective: str | None
    constraints: Iterable[str] | None
    risk: float | None
    max_step: float | None
    outcomes: Sequence[str] | None
    minimize: bool | None
    acquisition: str
    beta: float
    retrain: bool
    fallback: bool
    drift: bool
    fixed: Mapping[str, Any] | None
    baseline: Mapping[str, Any] | None
    conditions: Iterable[str] | None
    expected_conditions: Any


def plot_training(prior: DKNPrior, *, ax: Axes | None = None) -> Axes:
    """The loss during meta-training, on batches and on whole tasks.

    Args:
        prior: The result of `meta_train`.
        ax: The axes to draw on. The default is new ones.

    Returns:
        The axes that were drawn on.
    """
    ax = _axes(ax)
    steps, batches, whole = np.array(prior.training_curve).reshape(-1, 3).T
    ax.plot(steps, batches, label="training batches")
    ax.plot(steps, whole, label="held-out tasks" if prior.recipe["holdout"] else "whole tasks")
    ax.set(xlabel="step", ylabel="negative log likelihood per row")
    ax.legend()
    return ax


def plot_slice(
    source: DKNPrior | DKNOptimizer,
    parameter: str | int = 0,
    *,
    at: Any = None,
    outcome: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The predicted outcome along one parameter, with its 90% band.

    Args:
        source: A prior, for what is expected before any trial, or an optimiser with its trials.
        parameter: The name or index of the parameter to vary.
        at: `d` settings for the other parameters. The default is the best trial so far, or else
            the next suggestion.
        outcome: Which to draw. The default is the first.
        ax: The axes to draw on.

    Returns:
        The axes that were drawn on.
    """
    run = _run_of(source)
    space, outcomes = run.space, list(run.goal.outcomes)
    outcome = outcome or outcomes[0]
    if outcome not in outcomes:
        raise unknown_name("outcome", outcome, outcomes)
    p = space[column := _column(space, parameter)]
    if at is None:
        try:
            at = run.pareto()[0][0]
        except ValueError:  # no trial qualifies yet
            at = run.asked().trials.X[-1]
        at = at.clone()
        at[run.given] = torch.nan  # so the forecasts are averaged over the conditions
    points = 40 if run.given else 200  # each is forecast under many conditions
    unit = torch.linspace(0, 1, len(p.choices) if isinstance(p, Categorical) else points).double()
    x = space.snap(space.from_unit(unit[:, None].expand(-1, len(space))))[:, column].unique()
    X = setting_rows(space, at, "at", run.given)[:1].repeat(len(x), 1)
    X[:, column] = x
    which = outcomes.index(outcome)
    mean, low, high = (part.numpy() for part in run.forecast(X, which))
    ax = _axes(ax)
    if isinstance(p, Categorical):
        ax.errorbar(
            x,
            mean,
            [mean - low, high - mean],
            fmt="o",
            capsize=4,
            label="forecast and 90% interval",
        )
        ax.set_xticks(x, [_text(choice) for choice in p.choices], rotation=30, ha="right")
    else:
        (line,) = ax.plot(x, mean, label="forecast and 90% band")
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, lw=0)
        ax.set_xscale(**_scale(p))
        if isinstance(p, Integer) and not p.log:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    # Against a bound that is the same under all conditions, measured values show the near misses.
    steady = run.goal.A if run.goal.shares is None else run.goal.A[run.goal.shares == 0]
    as_measured = column in run.given or steady[:, which].any()
    trials = run.trials if as_measured else run.whole().trials
    tried, measured = trials.X[trials.finished], trials.Y[trials.finished, which]
    if len(tried):
        label = "trials" if len(space) == 1 else "trials, at any other settings"
        label += " and conditions" * bool(run.given and as_measured)
        ax.plot(tried[:, column], measured, "k.", label=label)
    if levels := _draw_constraints(ax, run.goal, which):
        # A wide band far beyond the constraint would flatten the part that matters.
        values = np.r_[levels, measured.nan_to_num(levels[0]), np.sort(mean)[[0]]]
        span = max(np.ptp(values), np.abs(levels).max()) or 1.0
        ax.set_ylim(np.clip(ax.get_ylim(), values.min() - span / 4, values.max() + 2 * span))
    ax.set(xlabel=_label(run, p.name), ylabel=_label(run, outcome))
    ax.legend()
    return ax


def _draw_constraints(ax: Axes, goal: Goal, outcome: int) -> list[float]:
    """Draws the bounds on one outcome alone, and returns them."""
    own = _on_one_outcome(goal, outcome)
    levels = (goal.b[own] / goal.A[own, outcome]).tolist()
    for k, level in enumerate(levels):
        ax.axhline(level, color="black", linestyle=":", label=None if k else "constraint")
    return levels


def _on_one_outcome(goal: Goal, outcome: int) -> torch.Tensor:
    """Marks the constraints that bound this outcome alone."""
    return (goal.A[:, outcome] != 0) & ((goal.A != 0).sum(-1) == 1)


def _draw_bounds_by_trial(ax: Axes, run: Run, outcome: int, turns: torch.Tensor) -> None:
    """Draws each trial's own bounds, which differ if they follow the baseline's conditions."""
    goal = run.goal
    for row in _on_one_outcome(goal, outcome).nonzero()[:, 0].tolist():
        weight = goal.A[row, outcome]
        if run.given and goal.shares is not None and goal.shares[row]:
            bounds = run.trials.Y[:, outcome] - run.excess[:, row] / weight
            ax.hlines(bounds, turns - 0.5, turns + 0.5, "black", ":", label="constraint")
        else:
            ax.axhline(
                float(goal.b[row] / weight), color="black", linestyle=":", label="constraint"
            )


def plot_progress(
    optimizer: DKNOptimizer, *, ax: Axes | Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Each outcome trial by trial, with its constraints and the best feasible value so far.

    Trials are drawn as they were measured. If there are conditions, the best value is that of an
    objective's average over them, and each trial's average is drawn as well.

    Args:
        optimizer: The run.
        ax: Axes for each outcome, in the order of `optimizer.outcomes`.

    Returns:
        The axes that were drawn on.
    """
    run = _run_of(optimizer)
    goal, trials, count = run.goal, run.whole().trials, len(run.goal.outcomes)
    axes = np.atleast_1d(np.asarray(_axes(None, count) if ax is None else ax, dtype=object)).ravel()
    if len(axes) != count:
        raise ValueError(f"ax has {len(axes)} axes. Give one for each of {listing(goal.outcomes)}.")
    labels = [trials.label(number) for number in range(len(trials))]
    counted_up = all(isinstance(label, int) for label in labels) and labels == sorted(labels)
    turns = torch.tensor(labels, dtype=torch.long) if counted_up else torch.arange(len(trials))
    bad = broke(run.excess, run.trials)
    failed = trials.having(Status.FAILED)
    counted = trials.having(Status.COMPLETED) & (goal.excess(trials.Y) <= 0).all(-1)
    for i, (each, y, sign) in enumerate(zip(axes, trials.Y.T, goal.signs, strict=True)):
        measured = run.trials.Y[:, i]
        each.plot(turns[~bad], measured[~bad], "o", label="trials")
        if (over := bad & ~failed).any():
            each.plot(turns[over], measured[over], "x", color="C3", label="broke a constraint")
        if (stopped := trials.having(Status.STOPPED) & measured.isnan()).any():
            last = run.trials.last_readings[stopped, i]
            each.plot(turns[stopped], last, "o", color="C0", mfc="none", label="stopped early")
        if sign and run.given:
            each.plot(turns, y, ".", color="C1", label="on average over the conditions")
        for k, turn in enumerate(turns[failed].tolist()):
            each.axvline(turn, color="C3", alpha=0.25, label=None if k else "failed")
        if sign and counted.any():
            best = sign * (sign * y).where(counted, -torch.inf).cummax(0).values
            best = best.where(best.isfinite(), torch.nan)
            each.step(turns, best, "C1", where="post", label="best so far")
        _draw_bounds_by_trial(each, run, i, turns)
        each.set(xlabel="trial", ylabel=_label(run, goal.outcomes[i]))
        each.xaxis.set_major_locator(MaxNLocator(integer=True))
        by_label = dict(zip(*each.get_legend_handles_labels()[::-1], strict=True))
        each.legend(by_label.values(), by_label.keys())
    return list(axes)


def plot_importance(source: DKNPrior | DKNOptimizer, *, ax: Axes | None = None) -> Axes:
    """Each parameter's share of the objective's variation, for the 20 largest.

    Args:
        source: A prior, for what is expected before any trial, or an optimiser with its trials.
        ax: The axes to draw on.

    Returns:
        The axes that were drawn on.
    """
    ax, shares = _axes(ax), _run_of(source).importance().nlargest(20)[::-1]
    ax.barh(range(len(shares)), shares, tick_label=[_text(name) for name in shares.index])
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.set(xlabel="share of the objective's variation")
    return ax


def plot_schedule(
    prior: DKNPrior | DKNOptimizer,
    fact: str,
    parameter: str | int = 0,
    *,
    context: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    **goal: Unpack[ScheduleOptions],
) -> Axes:
    """The best setting against one context variable or one condition: a gain schedule.

    Args:
        prior: One that was trained with context or conditions. For a condition it may also be an
            optimiser with its trials.
        fact: The context variable or the condition to vary, over its range in the history.
        parameter: The name or index of the parameter to draw.
        context: Other context variables to hold. The rest count as unknown.
        ax: The axes to draw on.
        **goal: Arguments of `DKNOptimizer`, such as `constraints` and `risk`.

    Returns:
        The axes that were drawn on.
    """
    run = _run_of(
        DKNOptimizer(prior, context=context, **goal) if isinstance(prior, DKNPrior) else prior
    )
    p = run.space[column := _column(run.space, parameter)]
    conditions = {run.space.names[i]: run.space[i] for i in run.given}
    variables = learned_by(prior).variables if isinstance(prior, DKNPrior) else ()
    facts: dict[str, Any] = {variable.name: variable for variable in variables} | conditions
    if fact not in facts:
        raise unknown_name("condition" if conditions else "context variable", fact, list(facts))
    known = facts[fact]
    choices = list(getattr(known, "choices", ())[:20])
    spread = np.geomspace if not choices and known.log and known.lower > 0 else np.linspace
    values = choices or spread(known.lower, known.upper, 9)

    def best_at(value: Any) -> float:
        if fact in conditions and run.trials.having(Status.COMPLETED).any():
            return float(run.recommend({fact: value})[0][column])
        if fact in conditions:
            table = {**(run.setup.expected_conditions or run.placement.conditions), fact: [value]}
            setup = replace(run.setup, expected_conditions=table, fallback=False)
        else:
            setup = replace(run.setup, context={**run.setup.context, fact: value}, fallback=False)
        return float(Run.start(setup).asked().trials.X[-1, column])

    with silenced():  # rounding may put the ends just beyond the history
        ax, best = _axes(ax), [best_at(value) for value in values]
    if choices:
        ax.plot(best, "o")
        ax.set_xticks(range(len(values)), map(_text, values), rotation=30, ha="right")
    else:
        ax.plot(values, best, ".-")
    if isinstance(p, Categorical):
        ax.set_yticks(range(len(p.choices)), map(_text, p.choices))
    elif p.log and max(best) > 10 * min(best):
        ax.set_yscale(**_scale(p))
    ax.set(xlabel=_text(fact), ylabel=f"best {_text(p.name)}")
    return ax


def plot_regret(
    curves: Diagnosis | Mapping[str, Any], *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """Regret trial by trial: the median of several runs, and the band that holds 90% of them.

    Args:
        curves: A diagnosis, or for each method its `runs x trials` regret, or a single run.
        log: Whether to use a log scale. Regret below 1e-12 is then drawn at that.
        ax: The axes to draw on.

    Returns:
        The axes that were drawn on.
    """
    if isinstance(curves, Diagnosis):
        curves = {_METHODS[method]: runs for method, runs in curves.regret_curves.items()}
    ax, lines = _axes(ax), []
    for runs in curves.values():
        runs = np.atleast_2d(as_tensor(runs, "regret").squeeze().numpy())
        low, middle, high = np.quantile(runs.clip(1e-12 * log), [0.05, 0.5, 0.95], axis=0)
        trials = np.arange(1, len(middle) + 1)
        lines += ax.plot(trials, middle, marker=".")
        ax.fill_between(trials, low, high, color=lines[-1].get_color(), alpha=0.12, lw=0)
    ax.set(xlabel="trial", ylabel="regret", yscale="log" if log else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(lines, [_text(name) for name in curves])
    return ax


def plot_calibration(diagnosis: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """How often outcomes fell within each interval. Below the diagonal is overconfident.

    Args:
        diagnosis: The result of `diagnose`.
        ax: The axes to draw on. The default is new ones.

    Returns:
        The axes that were drawn on.
    """
    ax, levels = _axes(ax), np.linspace(0, 0.99, 34)
    for method, z in diagnosis.residuals.items():
        ax.plot(
            levels, (abs(z)[:, None] < norm.ppf(0.5 + levels / 2)).mean(0), label=_METHODS[method]
        )
    ax.plot([0, 1], [0, 1], ":", color="gray", label="ideal")
    ax.set(xlabel="stated probability of the interval", ylabel="share of outcomes inside")
    ax.legend()
    return ax


def _run_of(source: DKNPrior | DKNOptimizer) -> Run:
    return (DKNOptimizer(source) if isinstance(source, DKNPrior) else source)._run


def _column(space: Space, parameter: str | int) -> int:
    column = space.names.index(parameter) if parameter in space.names else parameter
    if not isinstance(column, int) or not 0 <= column < len(space):
        raise ValueError(f"There is no parameter {parameter!r}. Use one of {listing(space.names)}.")
    return column


def _label(run: Run, name: str) -> str:
    return _text(with_unit(name, run.units))


def _text(name: object) -> str:
    """A user's name, which Matplotlib must not take for mathematics."""
    text = printable(" ".join(str(name).split()))
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def _scale(p: Real | Integer) -> dict[str, Any]:
    """The arguments that give an axis a parameter's scale."""
    if p.offset:
        return {"value": "symlog", "linthresh": p.offset}
    return {"value": "log" if p.log else "linear"}


def _axes(ax: Axes | None, count: int = 1) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, since it picks a backend

    return pyplot.subplots(count, sharex=True, layout="constrained")[1]
