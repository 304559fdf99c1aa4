"""Matplotlib plots. Each draws on the axes given as `ax`, or on new ones, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import norm

from botorch_dkn._util import Z90, as_tensor, listing
from botorch_dkn.diagnostics.diagnosis import Diagnosis
from botorch_dkn.model import DKNModel
from botorch_dkn.model.posterior import marginals
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.prior import DKNPrior
from botorch_dkn.space.parameters import Categorical, Integer

__all__ = ["plot_calibration", "plot_regret", "plot_slice", "plot_training"]

_METHODS = {"dkn": "prior", "gp": "cold GP"}


def plot_training(prior: DKNPrior, *, ax: Axes | None = None) -> Axes:
    """The loss during meta-training, on batches and on whole tasks."""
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
    ax: Axes | None = None,
) -> Axes:
    """The predicted outcome along one parameter, with its 90% band.

    Args:
        source: A prior, for what is expected before any trial, or an optimiser with its trials.
        parameter: The name or index of the parameter to vary.
        at: `d` settings for the other parameters. The default is the best trial so far, or else
            the first suggestion.
        ax: The axes to draw on.
    """
    optimizer = DKNOptimizer(source) if isinstance(source, DKNPrior) else source
    space, model = optimizer.space, optimizer.model
    column = space.names.index(parameter) if parameter in space.names else parameter
    if not isinstance(column, int) or not 0 <= column < len(space):
        raise ValueError(f"There is no parameter {parameter!r}. Use one of {listing(space.names)}.")
    p, prior = space[column], model.prior if isinstance(model, DKNModel) else None
    if at is None:
        measured = optimizer.Y.isfinite().any()
        at = optimizer.best[0] if measured else DKNOptimizer(prior, space=space).ask()
    unit = torch.linspace(0, 1, len(p.choices) if isinstance(p, Categorical) else 200).double()
    x = space.snap(space.from_unit(unit[:, None].expand(-1, len(space))))[:, column].unique()
    X = as_tensor(at, "at").view(1, -1).repeat(len(x), 1)
    X[:, column] = x
    mean, reach = _band(model, X)
    ax = _axes(ax)
    if isinstance(p, Categorical):
        ax.errorbar(x, mean, reach, fmt="o", capsize=4, label="mean and 90% interval")
        ax.set_xticks(x, [_text(choice) for choice in p.choices], rotation=30, ha="right")
    else:
        (line,) = ax.plot(x, mean, label="mean and 90% band")
        ax.fill_between(x, mean - reach, mean + reach, color=line.get_color(), alpha=0.2, lw=0)
        ax.set_xscale("log" if p.log else "linear")
        if isinstance(p, Integer) and not p.log:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(optimizer.X):
        label = "trials" if len(space) == 1 else "trials, at any other settings"
        ax.plot(optimizer.X[:, column], optimizer.Y[:, 0], "k.", label=label)
    ax.set(xlabel=_text(p.name), ylabel=_text((prior and prior.outcome) or "outcome"))
    ax.legend()
    return ax


def plot_regret(
    curves: Diagnosis | Mapping[str, Any], *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """Regret trial by trial: the median of several runs, and the band that holds 90% of them.

    Args:
        curves: A diagnosis, or for each method its `runs x trials` regret, or a single run.
        log: Whether to use a log scale. Regret below 1e-12 is then drawn at that.
        ax: The axes to draw on.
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
    """How often outcomes fell within each interval. Below the diagonal is overconfident."""
    ax, levels = _axes(ax), np.linspace(0, 0.99, 34)
    for method, z in diagnosis.residuals.items():
        ax.plot(
            levels, (abs(z)[:, None] < norm.ppf(0.5 + levels / 2)).mean(0), label=_METHODS[method]
        )
    ax.plot([0, 1], [0, 1], ":", color="gray", label="ideal")
    ax.set(xlabel="stated probability of the interval", ylabel="share of outcomes inside")
    ax.legend()
    return ax


@torch.no_grad()
def _band(model: Model, X: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    mean, deviation = marginals(model, X, noise=False)
    return mean.numpy(), Z90 * deviation.numpy()


def _text(name: object) -> str:
    """A user's name, which Matplotlib must not take for mathematics."""
    text = " ".join(str(name).split())
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, since it picks a backend

    return pyplot.subplots(layout="constrained")[1]
