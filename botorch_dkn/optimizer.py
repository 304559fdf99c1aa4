"""The few-shot loop as ask and tell."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_dkn._util import count, listing, warn
from botorch_dkn.capacity import MAX_ROWS, check_limit
from botorch_dkn.decision import answers, policy
from botorch_dkn.decision.choose import Method, choose
from botorch_dkn.decision.goal import Goal, check_risk, parse_goal
from botorch_dkn.decision.limits import broke
from botorch_dkn.decision.models import Models, normal_sizes
from botorch_dkn.history.task import UNNAMED, SourceTask, check_variances, outcome_names
from botorch_dkn.history.trials import Trials
from botorch_dkn.model.placement import by_outcome, place, target_space
from botorch_dkn.prior import DKNPrior
from botorch_dkn.space import Space, resolve_space
from botorch_dkn.space.named import as_outcomes, setting_rows
from botorch_dkn.space.parameters import Parameter


class DKNOptimizer:
    """Tunes one system: `ask` for settings, run them, and `tell` the outcomes.

    Args:
        prior: The result of `meta_train`, or a dictionary of priors by outcome. With None, the same
            loop runs on BoTorch's `SingleTaskGP` after three random trials: the baseline.
        seed: The same seed and outcomes give the same suggestions.
        space: The target's parameters, where they differ from the prior's or there is no prior.
        bounds: `2 x d` bounds, likewise.
        context: Facts about this system, as `{"payload": 4.0}`. Any may be missing.
        objective: What to maximise, as in Ax: `"yield"`, `"-cost"` or `"-cost, -energy"`. The
            default is the first outcome, in the direction of `minimize`.
        constraints: Limits on outcomes, as `"overshoot <= 5"`, and linear ones on parameters, as
            `"kp + 2*ki <= 3"`.
        risk: The share of trials that may break a limit or fail, as 0.05. Without it, the limits
            bind the answer and not each trial.
        max_step: The share of each range by which a trial may differ from the one before.
        outcomes: The outcomes that `tell` gets, where some have no prior. The default is the
            prior's, or without one, those that `objective` and `constraints` name.
        minimize: Whether a smaller first outcome is better. The default is the prior's, or False
            without one.
        acquisition: `"ei"` for expected improvement, or `"ucb"` for a confidence bound.
        beta: The bound lies `sqrt(beta)` standard deviations from the mean.
        retrain: Whether to refit the base kernel before each trial, as the paper optionally does.
        fallback: Whether a plain GP takes over while the outcomes contradict the history. A prior
            from `recipe="paper"` cannot tell, so never hands over.
    """

    def __init__(
        self,
        prior: DKNPrior | Mapping[str, DKNPrior] | None,
        *,
        seed: int = 0,
        space: Iterable[Parameter] | None = None,
        bounds: Any = None,
        context: Mapping[str, Any] | None = None,
        objective: str | None = None,
        constraints: Iterable[str] | None = None,
        risk: float | None = None,
        max_step: float | None = None,
        outcomes: Sequence[str] | None = None,
        minimize: bool | None = None,
        acquisition: str = "ei",
        beta: float = 4.0,
        retrain: bool = False,
        fallback: bool = True,
    ) -> None:
        self._method, self._retrain = Method(int(seed), acquisition, beta, fallback), retrain
        priors = {} if prior is None else by_outcome(prior)
        first = next(iter(priors.values()), None)
        own = resolve_space(space, bounds) if first is None else target_space(first, space, bounds)
        if own is None:
            raise ValueError("Without a prior, give the parameters as space= or bounds=.")
        if objective is not None and minimize is not None:
            raise ValueError("Give objective= or minimize=, not both. '-cost' minimises the cost.")
        names = list(dict.fromkeys([*(outcome_names(outcomes) if outcomes else ()), *priors]))
        if minimize is None:
            minimize = bool(names) and names[0] in priors and priors[names[0]].minimize
        known = names or [UNNAMED] * (objective is None)
        goal, self._region = parse_goal(own, known, objective, constraints, minimize, not names)
        self._goal = replace(goal, risk=risk, max_step=max_step)
        self._placement = place(priors, own, context).announced()
        check_risk(self._goal, self._placement.failure is not None)
        self._trials = Trials.none(own, goal.signs, normal_sizes(self._placement, goal.outcomes))
        self._origins: list[str] = []

    def ask(
        self, q: int = 1, *, candidates: Any = None, fixed: Mapping[str, Any] | None = None
    ) -> Tensor:
        """The next `q x d` settings. They count as running until `tell` or `cancel` gets them.

        Args:
            q: How many settings to run side by side.
            candidates: An `n x d` pool to choose from. Rows that were already measured are chosen
                only when no others are left, and failed or running ones never.
            fixed: Values at which to hold some parameters this time, as `{"kd": 0.1}`.
        """
        pool = None if candidates is None else setting_rows(self.space, candidates, "candidates")
        check_limit(0 if pool is None else len(pool), MAX_ROWS, "candidates", "Use a sample.")
        region = self._region.holding(fixed)
        X, origins = choose(self._models, self._goal, self._trials, region, self._method, q, pool)
        self._trials = self._trials.started(X)
        self._origins = [*self._origins, *origins]
        return X.clone()

    def tell(self, X: Any, Y: Any, Yvar: Any = None) -> None:
        """Records outcomes, of settings from `ask` or of any others.

        Args:
            X: `q x d` settings, or a DataFrame or dictionary.
            Y: `q x m` outcomes in the order of `outcomes`, or a DataFrame or dictionary. An
                objective that is NaN or a huge penalty marks a failed trial, as does any infinity.
                Other outcomes may be NaN, or left out by name.
            Yvar: Their noise variances, if known.
        """
        X, names = setting_rows(self.space, X, "X"), self._names
        needed = [name for name, sign in zip(names, self._goal.signs, strict=True) if name and sign]
        Y = as_outcomes(names, Y, len(X), "Y", needed)
        Yvar = Y * torch.nan if Yvar is None else as_outcomes(names, Yvar, len(X), "Yvar")
        check_variances(Yvar[Y.isfinite()], "Yvar")
        before, after = self._trials, self._trials.finished(X, Y, Yvar)
        self._trials = after
        self.__dict__.pop("_models", None)
        if self._origins and len(after) > len(before) and len(after.pending):
            left = listing(self.space.to_dicts(after.pending[:3]), 3)
            note = f"Still running: {left}. If it stands for one of these, cancel that one."
            warn("A setting was told that is none of those running:", [note])

    def add_pending(self, X: Any) -> None:
        """Records `q x d` settings that are running but did not come from `ask`."""
        self._trials = self._trials.started(setting_rows(self.space, X, "X"))

    def cancel(self, X: Any = None) -> None:
        """Forgets running settings that will get no outcome: those in `X`, or else all."""
        if X is None:
            self._trials = replace(self._trials, pending=self._trials.pending[:0])
        else:
            self._trials = self._trials.stopped(setting_rows(self.space, X, "X"))

    def predict(self, X: Any, *, noise: bool = True) -> pd.DataFrame:
        """Forecasts for `n x d` settings, a row for each.

        An outcome such as `cost` has the columns `cost` (the median), `cost_lower_90` and
        `cost_upper_90`. `chance_within_limits` is that of running and keeping every limit. With
        `noise=False` the intervals are for the true value, and not for a measurement.
        """
        rows, columns = setting_rows(self.space, X, "X"), dict[str, Tensor]()
        for name, model in zip(self.outcomes, self._models.outcomes, strict=True):
            labels = (name, f"{name}_lower_90", f"{name}_upper_90")
            columns |= zip(labels, answers.interval(model, rows, noise), strict=True)
        columns["chance_within_limits"] = answers.chance(self._models, self._goal, rows)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, index)

    def recommend(self) -> tuple[Tensor, float]:
        """The model's choice among the settings tried, and its forecast. Use it under noise."""
        return answers.recommend(self._models, self._goal, self._trials, self._region)

    def to_task(self, name: str | None = None) -> SourceTask:
        """The finished trials as a past task, with the context and the failures."""
        trials, signs = self._trials, self._goal.signs
        first = self._placement.given.get(self.outcomes[0])
        return SourceTask(
            trials.X,
            trials.values,
            None if trials.Yvar.isnan().all() else trials.Yvar,
            name,
            space=self.space,
            outcome=None if self._names == [None] else self.outcomes,
            minimize=bool(signs[0] < 0) if signs[0] else getattr(first, "minimize", None),
            context=self._placement.context,
            failed=~trials.ok,
        )

    @property
    def space(self) -> Space:
        """The parameters, in the order of the columns."""
        return self._trials.space

    @property
    def outcomes(self) -> list[str]:
        """The outcomes' names, in the order of the columns of `Y`."""
        return list(self._goal.outcomes)

    @property
    def X(self) -> Tensor:
        """The `n x d` settings told so far."""
        return self._trials.X.clone()

    @property
    def Y(self) -> Tensor:
        """Their `n x m` outcomes, NaN for whatever is no measurement."""
        return self._trials.values.clone()

    @property
    def pending(self) -> Tensor:
        """The settings that are running."""
        return self._trials.pending.clone()

    @property
    def origins(self) -> list[str]:
        """What made each suggestion so far: `"dkn"`, `"gp"`, `"spread"` or `"random"`."""
        return list(self._origins)

    @property
    def best(self) -> tuple[Tensor, float]:
        """The `d` settings with the best objective observed, and its value.

        Only trials within the bounds and the limits count, and replicates are averaged.
        """
        return answers.best(self._goal, self._trials, self._region)

    @property
    def pareto(self) -> tuple[Tensor, Tensor]:
        """The settings that no other trial beats on every objective, and their objectives.

        Trials count as for `best`. The rows run from the first objective's best to its worst.
        """
        return answers.pareto(self._goal, self._trials, self._region)

    @property
    def model(self) -> SingleTaskGP:
        """A `DKNModel` of the first objective's trials, or a `SingleTaskGP` if it has no prior."""
        model = self._models.used_by(self._goal.objectives[0])[0]
        if model.prior is None and not len(model.y):
            raise ValueError("No trial has succeeded yet. Tell at least one finite outcome first.")
        return model.gp if model.prior is None else model.dkn

    @property
    def trust(self) -> float:
        """The probability that this system is related to the sources. It is 0 without a prior."""
        return policy.trust(self._models, self._goal)

    def summary(self) -> str:
        """The run so far, in one line."""
        trials, goal = self._trials, self._goal
        parts = [count(len(trials.X), "finished trial"), f"{len(trials.failed)} failed"]
        parts += [f"{len(trials.pending)} running"]
        if len(goal.b):
            parts += [f"{int(broke(goal, trials).sum()) - len(trials.failed)} over a limit"]
        with contextlib.suppress(ValueError):  # while no trial qualifies
            several = len(goal.objectives) > 1
            parts += [
                f"{len(self.pareto[0])} on the front" if several else f"best {self.best[1]:.6g}"
            ]
        parts += [f"trust in the prior {self.trust:.0%}" if self._placement.priors else "no prior"]
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"DKNOptimizer({self.summary()})"

    @property
    def _names(self) -> Sequence[str | None]:
        return [None] if self.outcomes == [UNNAMED] else self.outcomes

    @cached_property
    def _models(self) -> Models:
        return Models(self._placement, self.outcomes, self._trials, self._retrain)


class State(NamedTuple):
    """What an optimiser is after, what it has tried, and what it makes of that."""

    goal: Goal
    trials: Trials
    models: Models


def state_of(optimizer: DKNOptimizer) -> State:
    """The inside of an optimiser, for plots and diagnostics."""
    return State(optimizer._goal, optimizer._trials, optimizer._models)
