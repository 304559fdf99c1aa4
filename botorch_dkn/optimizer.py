"""The few-shot loop as ask and tell."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Self

import pandas as pd
import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_dkn._util import FilePath, count, listing, warn
from botorch_dkn.capacity import MAX_ROWS, check_limit
from botorch_dkn.decision import answers
from botorch_dkn.decision.choose import choose
from botorch_dkn.decision.feasibility import broke
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.importance import importance
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.remarks import remarks_on_drift
from botorch_dkn.decision.stopping import chance_near_optimum
from botorch_dkn.history.context import as_context
from botorch_dkn.history.reports import screened, with_results, with_status
from botorch_dkn.history.task import UNNAMED, SourceTask, check_variances, outcome_names
from botorch_dkn.history.trials import USER, Status, Trials
from botorch_dkn.model.placement import by_outcome, target_space
from botorch_dkn.prior import DKNPrior
from botorch_dkn.run.file import read_run, write_run
from botorch_dkn.run.setup import Setup
from botorch_dkn.space import Space, resolve_space
from botorch_dkn.space.named import as_outcomes, outcomes_given, setting_rows
from botorch_dkn.space.parameters import Parameter
from botorch_dkn.space.region import Region


class DKNOptimizer:
    """Tunes one system: `ask` for settings, run them, and `tell` the outcomes.

    Args:
        prior: The result of `meta_train`, or a dictionary of priors by outcome. With None, the same
            loop runs on BoTorch's `SingleTaskGP` after three random trials: the baseline.
        seed: The same seed and outcomes give the same suggestions.
        space: The target's parameters, where they differ from the prior's or there is no prior.
        bounds: `2 x d` bounds, likewise.
        context: What is known about this system, as `{"payload": 4.0}`. Any may be missing.
        objective: What to maximise, as in Ax: `"yield"`, `"-cost"` or `"-cost, -energy"`. The
            default is the first outcome, in the direction of `minimize`.
        constraints: Bounds on outcomes, as `"overshoot <= 5"`, and linear ones on parameters, as
            `"kp + 2*ki <= 3"`.
        risk: The share of trials that may break a constraint or fail, as 0.05. Without it, the
            constraints bind the answer and not each trial.
        max_step: The share of each range by which a trial may differ from the one before.
        outcomes: The outcomes that `tell` gets, where some have no prior. The default is the
            prior's, or without one, those that `objective` and `constraints` name.
        minimize: Whether a smaller first outcome is better. The default is the prior's, or False
            without one.
        acquisition: `"ei"` for expected improvement, or `"ucb"` for a confidence bound.
        beta: The bound lies `sqrt(beta)` standard deviations from the mean.
        retrain: Whether to refit the base kernel before each trial, as the paper optionally does.
        fallback: Whether the search allows for a system that is unrelated to the history, so that
            a plain kernel takes over when the outcomes say so.
        drift: Whether the system may change between trials. Old trials then lose their say when
            the outcomes show a change, and every answer is about the system as it is now.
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
        drift: bool = False,
    ) -> None:
        first = None if prior is None else next(iter(by_outcome(prior).values()))
        own = resolve_space(space, bounds) if first is None else target_space(first, space, bounds)
        if own is None:
            raise ValueError("Without a prior, give the parameters as space= or bounds=.")
        setup = Setup(
            dict(prior) if isinstance(prior, Mapping) else prior,
            own,
            as_context(context),
            seed=int(seed),
            objective=objective,
            constraints=(constraints,) if isinstance(constraints, str) else (*(constraints or ()),),
            risk=risk,
            max_step=max_step,
            outcomes=tuple(outcome_names(outcomes)) if outcomes else (),
            minimize=None if minimize is None else bool(minimize),
            acquisition=acquisition,
            beta=beta,
            retrain=bool(retrain),
            fallback=bool(fallback),
            drift=bool(drift),
        )
        self._start(setup)

    def _start(self, setup: Setup) -> None:
        self._setup, self._warned_of_drift = setup, False
        self._placement, self._goal, self._region, self._method = setup.plan()
        self._trials = Trials(setup.space, self._goal.outcomes)

    def _record(self, trials: Trials) -> None:
        """Takes on a record in which results or statuses have changed."""
        sizes = self._placement.sizes(self.outcomes)
        self._trials, notes = screened(trials, self._goal.signs, sizes)
        self.__dict__.pop("_models", None)
        remedy = "If such a value is a measurement, call amend(number, status='completed')."
        warn("A finite value counts as a failure:", notes and [*notes[:5], remedy])
        if not (self._setup.drift or self._warned_of_drift):
            notes = remarks_on_drift(self._models, self._goal)
            self._warned_of_drift = bool(notes)
            warn("The system seems to have changed:", notes)

    def ask(
        self, q: int = 1, *, candidates: Any = None, fixed: Mapping[str, Any] | None = None
    ) -> Tensor:
        """The next `q x d` settings. They count as running until `tell` or `cancel` gets them.

        Args:
            q: How many settings to run side by side.
            candidates: An `n x d` pool to choose from. Rows that were already measured are chosen
                only when no others are left, and failed or running ones never. With
                `drift`, they may be measured again at any time.
            fixed: Values at which to hold some parameters this time, as `{"kd": 0.1}`.
        """
        pool, region = self._pool(candidates), self._region.holding(fixed)
        trials = choose(self._models, self._goal, self._trials, region, self._method, q, pool)
        self._trials = trials
        return trials.X[-q:].clone()

    def _pool(self, candidates: Any) -> Tensor | None:
        pool = None if candidates is None else setting_rows(self.space, candidates, "candidates")
        check_limit(0 if pool is None else len(pool), MAX_ROWS, "candidates", "Use a sample.")
        return pool

    def tell(self, X: Any, Y: Any, Yvar: Any = None) -> None:
        """Records outcomes, of settings from `ask` or of any others.

        Args:
            X: `q x d` settings, or a DataFrame or dictionary.
            Y: `q x m` outcomes in the order of `outcomes`, or a DataFrame or dictionary. An
                objective that is NaN or a huge penalty marks a failed trial, as does any infinity.
                One NaN is enough, however many outcomes there are. A trial whose objective is left
                out by name stays running, and its other outcomes are used.
            Yvar: Their noise variances, if known.
        """
        X = setting_rows(self.space, X, "X")
        results, before = self._results(Y, Yvar, len(X)), self._trials
        numbers = before.matches(X)
        trials = before.started(X[[i for i, number in enumerate(numbers) if number is None]])
        fresh, changes = iter(range(len(before), len(trials))), []
        for number, x, found in zip(numbers, X.tolist(), results, strict=True):
            number = next(fresh) if number is None else number
            trial = trials.rows[number]._replace(x=tuple(x))
            changes.append((number, with_results(trial, found, self._goal.optimised)))
        self._record(trials.changed(changes))
        running = self._trials.X[: len(before)][self._trials.having(Status.RUNNING)[: len(before)]]
        if self.origins and len(trials) > len(before) and len(running):
            left = listing(self.space.to_dicts(running[:3]), 3)
            note = f"Still running: {left}. If it stands for one of these, cancel that one."
            warn("A setting was told that is none of those running:", [note])

    def amend(
        self, trial: int, Y: Any = None, Yvar: Any = None, *, status: str | None = None
    ) -> None:
        """Adds a late result to a trial, corrects one, or changes the trial's status.

        Args:
            trial: Its number in `trials`.
            Y: Some of its outcomes by name, or all of them in order. The trial is completed once
                every objective has a value.
            Yvar: Their noise variances, if known.
            status: `"running"`, `"completed"`, `"failed"` or `"cancelled"`.
        """
        if not isinstance(trial, Integral) or not 0 <= trial < len(self._trials):
            known = f"They run from 0 to {len(self._trials) - 1}." if self._trials else "None has."
            raise ValueError(f"No trial has the number {trial!r:.40}. {known} See `trials`.")
        if Y is None and status is None:
            raise ValueError("There is nothing to amend. Give outcomes, a status, or both.")
        row, objectives = self._trials.rows[trial], self._goal.optimised
        if Y is not None:
            row = with_results(
                row._replace(confirmed=False), *self._results(Y, Yvar, 1), objectives
            )
        if status is not None:
            row = with_status(row, status, objectives, self.outcomes)
        self._record(self._trials.changed([(int(trial), row)]))

    def _results(self, Y: Any, Yvar: Any, rows: int) -> list[dict[int, tuple[float, float]]]:
        """For each trial, the value and the variance of each outcome that the user gave."""
        names = self._names
        given, Y = outcomes_given(names, Y), as_outcomes(names, Y, rows, "Y")
        Yvar = Y * torch.nan if Yvar is None else as_outcomes(names, Yvar, rows, "Yvar")
        check_variances(Yvar[Y.isfinite()], "Yvar")
        pairs = zip(Y.tolist(), Yvar.tolist(), strict=True)
        return [{i: (y[i], variance[i]) for i in given} for y, variance in pairs]

    def add_pending(self, X: Any) -> None:
        """Records `q x d` settings that are running but did not come from `ask`."""
        self._trials = self._trials.started(setting_rows(self.space, X, "X"))

    def cancel(self, X: Any = None) -> None:
        """Marks running trials that will not run after all: those in `X`, or else all."""
        trials = self._trials
        numbers = trials.matches(trials.pending if X is None else setting_rows(self.space, X, "X"))
        rows = ((number, trials.rows[number]) for number in numbers if number is not None)
        self._record(trials.changed((n, row._replace(status=Status.CANCELLED)) for n, row in rows))

    def save(self, path: FilePath) -> None:
        """Writes the whole run as one file: its priors, space, goal, context, seed and trials.

        A failure leaves any existing file intact.
        """
        write_run(path, self._setup, self._trials)

    @classmethod
    def load(cls, path: FilePath, *, encoder: torch.nn.Module | None = None) -> Self:
        """Resumes a run that `save` wrote. It suggests exactly what the original would have.

        Args:
            path: The file. Nothing in it is executed.
            encoder: As for `DKNPrior.load`.

        Raises:
            ValueError: If the file is damaged, too large, not a run, or of a newer format.
        """
        setup, trials = read_run(path, encoder)
        optimizer = cls.__new__(cls)
        optimizer._start(setup)
        if list(trials.outcomes) != optimizer.outcomes:
            raise ValueError(f"{path} is not a valid run: its trials do not fit its goal.")
        optimizer._trials = trials
        return optimizer

    def predict(self, X: Any, *, noise: bool = True) -> pd.DataFrame:
        """Forecasts for `n x d` settings, a row for each.

        An outcome such as `cost` has the columns `cost` (the median), `cost_lower_90` and
        `cost_upper_90`. `chance_within_limits` is that of running and keeping every constraint.
        With `noise=False` the intervals are for the true value, and not for a measurement.
        """
        rows, columns = setting_rows(self.space, X, "X"), dict[str, Tensor]()
        for name, model in zip(self.outcomes, self._models.outcomes, strict=True):
            labels = (name, f"{name}_lower_90", f"{name}_upper_90")
            columns |= zip(labels, answers.interval(model, rows, noise), strict=True)
        columns["chance_within_limits"] = answers.chance(self._models, self._goal, rows)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, index)

    def recommend(self, *, fixed: Mapping[str, Any] | None = None) -> tuple[Tensor, float]:
        """The model's choice among the settings tried, and its forecast. Use it under noise.

        Args:
            fixed: Values at which to hold some parameters. If no feasible trial has them, the
                answer is the best setting by the forecasts alone, which has not been tried.
        """
        return answers.recommend(
            self._models, self._goal, self._trials, self._region.holding(fixed)
        )

    def chance_near_optimum(
        self, tolerance: float, candidates: Any = None, *, fixed: Mapping[str, Any] | None = None
    ) -> float:
        """The probability that no feasible setting beats `recommend()` by more than `tolerance`.

        Stop when it is high enough, such as 0.9. It is 0 while no trial qualifies.

        Args:
            tolerance: The least gain that is worth another trial, in the objective's own units.
            candidates: The `n x d` pool to compare with. The default is the whole space.
            fixed: As for `recommend`.
        """
        run = self._models, self._goal, self._trials, self._region.holding(fixed)
        return chance_near_optimum(*run, tolerance, self._setup.seed, self._pool(candidates))

    def importance(self) -> pd.Series:
        """Each parameter's share of the objective's variation, by name. The shares add up to 1.

        They are the total Sobol indices of the forecast for this system, so an interaction counts
        for every parameter in it. With several objectives, they are averaged.
        """
        shares = importance(self._models, self._goal, self._region)
        return pd.Series(shares.numpy(), self.space.names, name="importance")

    def to_task(self, name: str | None = None) -> SourceTask:
        """The finished trials as a past task, with the context and the failures."""
        trials, signs = self._trials, self._goal.signs
        first = self._placement.given.get(self.outcomes[0])
        return SourceTask(
            self.X,
            self.Y,
            None if trials.Yvar[trials.finished].isnan().all() else trials.Yvar[trials.finished],
            name,
            space=self.space,
            outcome=None if self._names == [None] else self.outcomes,
            minimize=bool(signs[0] < 0) if signs[0] else getattr(first, "minimize", None),
            context=self._placement.context,
            failed=trials.having(Status.FAILED)[trials.finished],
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
    def trials(self) -> pd.DataFrame:
        """Every trial, indexed by its number, in the order in which they started.

        The columns are `status`, `origin`, the parameters, the outcomes and `feasible`, which says
        whether the trial kept the constraints, and is blank while that is not known.
        """
        return answers.table(self._goal, self._trials, self._region)

    @property
    def X(self) -> Tensor:
        """The `n x d` settings of the completed and the failed trials, in the order told."""
        return self._trials.X[self._trials.finished]

    @property
    def Y(self) -> Tensor:
        """Their `n x m` outcomes, NaN for whatever is no measurement."""
        return self._trials.Y[self._trials.finished]

    @property
    def pending(self) -> Tensor:
        """The settings that are running."""
        return self._trials.pending.clone()

    @property
    def origins(self) -> list[str]:
        """What made each suggestion so far: `"dkn"`, `"gp"`, `"spread"` or `"random"`."""
        return [row.origin for row in self._trials.rows if row.origin != USER]

    @property
    def best(self) -> tuple[Tensor, float]:
        """The `d` settings with the best objective observed, and its value.

        Only trials within the bounds and the constraints count, and replicates are averaged.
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
        return self._models.trust(self._goal)

    def summary(self) -> str:
        """The run so far, in one line."""
        trials, goal = self._trials, self._goal
        parts = [count(len(trials.finished), "finished trial"), f"{len(trials.failed)} failed"]
        parts += [f"{len(trials.pending)} running"]
        if cancelled := int(trials.having(Status.CANCELLED).sum()):
            parts += [f"{cancelled} cancelled"]
        if len(goal.b):
            parts += [f"{int(broke(goal, trials).sum()) - len(trials.failed)} broke a constraint"]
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
        return Models(self._placement, self._trials, self._setup.retrain, self._setup.drift)


class State(NamedTuple):
    """What an optimiser is after, what it has tried, and what it makes of that."""

    goal: Goal
    trials: Trials
    models: Models
    region: Region
    setup: Setup


def state_of(optimizer: DKNOptimizer) -> State:
    """The inside of an optimiser, for plots and diagnostics."""
    parts = optimizer._goal, optimizer._trials, optimizer._models
    return State(*parts, optimizer._region, optimizer._setup)


def optimizer_for(setup: Setup, digits: int | None = None) -> DKNOptimizer:
    """An optimiser without trials, for the command line. It rounds its suggestions to `digits`."""
    optimizer = DKNOptimizer.__new__(DKNOptimizer)
    optimizer._start(setup)
    optimizer._method = replace(optimizer._method, digits=digits)
    return optimizer


def set_trials(optimizer: DKNOptimizer, trials: Trials) -> None:
    """Replaces an optimiser's record, for the command line."""
    optimizer._record(trials)
