"""The few-shot loop as ask and tell."""

import contextlib
import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_dkn._util import FilePath, count, warn
from botorch_dkn.decision.stopping import check_confidence
from botorch_dkn.history.reports import Amendment
from botorch_dkn.history.task import SourceTask
from botorch_dkn.history.trials import USER
from botorch_dkn.model.placement import by_outcome, target_space
from botorch_dkn.prior import DKNPrior
from botorch_dkn.prior.destination import check_destination
from botorch_dkn.run import Run, Setup, Warner
from botorch_dkn.run.advice import Advice, advice_on
from botorch_dkn.run.comparison import lost_results
from botorch_dkn.run.file import RUN, read_run, read_without_priors, write_run
from botorch_dkn.run.standing import answer_of
from botorch_dkn.run.warner import about_answer
from botorch_dkn.space import Space, resolve_space
from botorch_dkn.space.parameters import Parameter
from botorch_dkn.wording import no_success_yet

CONFIRMING = "If such a value is a measurement, call amend(number, status='completed')."


class DKNOptimizer:
    """Tunes one system: `ask` for settings, run them, and `tell` the outcomes.

    Args:
        prior: The result of `meta_train`, or a dictionary of priors by outcome. With None, the same
            loop runs on BoTorch's `SingleTaskGP` after three random trials.
        seed: The same seed and outcomes give the same suggestions.
        space: The target's parameters, where they differ from the prior's or there is no prior.
        bounds: `2 x d` bounds, likewise.
        context: What is known about this system, as `{"payload": 4.0}`. Any may be missing.
        objective: What to maximise, as in Ax: `"yield"`, `"-cost"` or `"-cost, -energy"`. The
            default is the first outcome, in the direction of `minimize`.
        constraints: Bounds on outcomes, as `"overshoot <= 5"`, and constraints on parameters,
            as `"kp * ki <= 6"` or `"solvent != 'water' or heat <= 60"`.
        risk: The share of trials that may break a constraint or fail, as 0.05. Without it, the
            constraints bind the answer and not each trial.
        max_step: The share of each range by which a trial may differ from the one before.
        outcomes: The outcomes that `tell` gets, where some have no prior. The default is the
            prior's, or without one, those that `objective` and `constraints` name.
        minimize: Whether a smaller first outcome is better. The default is the prior's, or False
            without one.
        acquisition: `"ei"` for expected improvement, or `"ucb"` for a confidence bound.
        beta: The bound lies `sqrt(beta)` standard deviations from the mean.
        botorch_acqf_class: A BoTorch acquisition function to use in place of those two, once a
            trial has completed. The constraints, `risk` and `max_step` are kept as before.
        botorch_acqf_options: Its options, as in Ax.
        retrain: Whether to refit the base kernel before each trial, as the paper optionally does.
        fallback: Whether the search allows for a system that is unrelated to the history, so that
            a plain kernel takes over when the outcomes say so.
        drift: Whether the system may change between trials. Old trials then lose their say when
            the outcomes show a change, and every answer is about the system as it is now.
        fixed: Values at which to hold some parameters throughout, as `{"kd": 0.1}`.
        baseline: The setting that is in use today, by name. `compare_to_baseline` compares with
            it, a constraint may be relative to it, as `"heat <= 1.1 * baseline"`, and the first
            `max_step` counts from it.
        conditions: The columns of the space that the world sets anew for each trial, besides
            those that the prior knows as such. They are never searched.
        expected_conditions: A table of the conditions that the answer is to be best for, on
            average. The default is the history's, or without one, the trials' own.

    Examples:
        >>> from botorch_dkn import meta_train
        >>> from botorch_dkn.systems import PaperSystem, source_tasks
        >>> prior = meta_train(source_tasks(PaperSystem, n_tasks=4, n_trials=8), steps=40)
        >>> optimizer, plant = DKNOptimizer(prior), PaperSystem()
        >>> for _ in range(3):
        ...     X = optimizer.ask()
        ...     optimizer.tell(X, plant(X))
        >>> list(optimizer.trials["status"])
        ['completed', 'completed', 'completed']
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
        botorch_acqf_class: type[AcquisitionFunction] | None = None,
        botorch_acqf_options: Mapping[str, Any] | None = None,
        retrain: bool = False,
        fallback: bool = True,
        drift: bool = False,
        fixed: Mapping[str, Any] | None = None,
        baseline: Mapping[str, Any] | None = None,
        conditions: Iterable[str] | None = None,
        expected_conditions: Any = None,
    ) -> None:
        first = None if prior is None else next(iter(by_outcome(prior).values()))
        own = resolve_space(space, bounds) if first is None else target_space(first, space, bounds)
        if own is None:
            raise ValueError("Without a prior, give the parameters as space= or bounds=.")
        options: dict[str, Any] = {
            "context": context,
            "seed": seed,
            "objective": objective,
            "constraints": constraints,
            "risk": risk,
            "max_step": max_step,
            "outcomes": outcomes,
            "minimize": minimize,
            "acquisition": acquisition,
            "beta": beta,
            "botorch_acqf_class": botorch_acqf_class,
            "botorch_acqf_options": botorch_acqf_options,
            "retrain": retrain,
            "fallback": fallback,
            "drift": drift,
            "fixed": fixed,
            "baseline": baseline,
            "conditions": conditions,
            "expected_conditions": expected_conditions,
        }
        self._open(Run.start(Setup(prior, own, **options)))

    def _open(self, run: Run, confirming: str = CONFIRMING) -> None:
        self._run, self._warner = run, Warner(confirming)
        self._warner.knows_of(run)
        self._warner.about_setup(run)

    def _record(self, run: Run) -> None:
        """Takes on a run in which results or statuses have changed."""
        self._run = run
        self._warner.about_record(run)

    def ask(
        self, q: int = 1, *, candidates: Any = None, fixed: Mapping[str, Any] | None = None
    ) -> Tensor:
        """Suggests the next settings. They count as running until `tell` or `cancel` gets them.

        Args:
            q: How many settings to run side by side.
            candidates: An `n x d` pool to choose from. Rows that were already measured are chosen
                only when no others are left, and failed or running ones never. With
                `drift`, they may be measured again at any time.
            fixed: Values at which to hold some parameters this time, as `{"kd": 0.1}`. None lets
                go of one that the run holds. Give a condition here if it is known beforehand.
                Otherwise its column holds its usual value.

        Returns:
            `q x d` settings in your units, with a category as its index.
        """
        self._warner.about_baseline(self._run)
        self._run = self._run.asked(q, candidates, fixed)
        return self._run.trials.X[-q:].clone()

    def tell(self, X: Any, Y: Any, Yvar: Any = None) -> None:
        """Records outcomes, of settings from `ask` or of any others.

        Args:
            X: `q x d` settings, or a DataFrame or dictionary, with the conditions as they were.
            Y: `q x m` outcomes in the order of `outcomes`, or a DataFrame or dictionary. An
                objective that is NaN or a huge penalty marks a failed trial, as does any infinity.
                One NaN is enough, however many outcomes there are. A trial whose objective is left
                out by name stays running, and its other outcomes are used. An outcome that comes
                after the objective goes to the finished trial that still lacks it.
            Yvar: Their noise variances, if known.
        """
        before = self._run
        self._record(before.told(X, Y, Yvar))
        self._warner.about_settings(before, X)
        self._warner.about_strays(before, self._run)

    def report(self, trial: int, Y: Any, *, progression: float) -> None:
        """Records readings of a trial that is under way, such as its loss after an epoch.

        They count as evidence of the trial's final values until `tell` gives those. If you end the
        trial early, call `amend(trial, status="stopped")`.

        Args:
            trial: Its number in `trials`.
            Y: Some of its outcomes by name, or all of them in order. An objective that is NaN or
                infinite says that the trial has diverged.
            progression: How far it has got, as a number that counts up from zero or one. Reports
                may come in any order, and a second one at the same progression replaces the first.
        """
        self._run = self._run.with_readings(trial, Y, progression)

    def should_stop(self, trial: int) -> bool:
        """Whether the rest of a running trial's cost is better spent on a new trial.

        That is so if it has diverged, or will very probably break a constraint or not beat the best
        completed trial. With several objectives, it must very probably miss the front. A trial goes
        on if it is the baseline, or if no whole learning curve is known to judge it by.

        Args:
            trial: Its number in `trials`.

        Returns:
            The advice. It changes nothing: stop the trial, and say so with `amend`.
        """
        return self._run.should_stop(trial)

    def amend(
        self,
        trial: int,
        Y: Any = None,
        Yvar: Any = None,
        *,
        status: str | None = None,
        X: Any = None,
    ) -> None:
        """Adds a late result to a trial, corrects one, or changes its settings or its status.

        Args:
            trial: Its number in `trials`.
            Y: Some of its outcomes by name, or all of them in order. The trial is completed once
                every objective has a value. A parameter's name here corrects that setting.
            Yvar: Their noise variances, if known.
            status: `"running"`, `"completed"`, `"stopped"`, `"failed"` or `"cancelled"`. A stopped
                trial that has no reading counts as failed.
            X: The settings that it really ran at: some of them by name, or all in order.
        """
        self._record(self._run.amended(trial, Amendment(X, Y, Yvar, status)))
        self._warner.about_amendment(self._run, trial, X, Y)

    def add_pending(self, X: Any) -> None:
        """Records trials that are running but did not come from `ask`.

        Args:
            X: `q x d` settings, or a DataFrame or dictionary.
        """
        self._run = self._run.with_pending(X)
        self._warner.about_settings(self._run, X)

    def cancel(self, X: Any = None) -> None:
        """Marks running trials that will not run after all.

        Args:
            X: Their settings. The default is all that are running.
        """
        self._record(self._run.cancelled(X))

    def save(self, path: FilePath) -> None:
        """Writes the whole run as one file: its priors, space, goal, context, seed and trials.

        A failure leaves any existing file intact. It does not replace a prior, a table or a
        read-only file, and it warns if it replaces a run whose results this one lacks.

        Args:
            path: The file to write.
        """
        check_destination(path, "run")
        if RUN.describes(path):
            with contextlib.suppress(ValueError):  # a damaged file has nothing left to lose
                if lost := lost_results(read_without_priors(path)[1], self._run.reported):
                    note = f"It had the results of {count(lost, 'trial')} that this run lacks."
                    warn(f"Saving replaces the run in {path}:", [note])
        write_run(path, self._run)

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        encoder: torch.nn.Module | None = None,
        botorch_acqf_class: type[AcquisitionFunction] | None = None,
        botorch_acqf_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Resumes a run that `save` wrote. It suggests exactly what the original would have.

        Args:
            path: The file. Nothing in it is executed.
            encoder: As for `DKNPrior.load`.
            botorch_acqf_class: The run's acquisition class, if that is not one of BoTorch's own.
            botorch_acqf_options: Those of its options that are objects, such as a sampler. A file
                holds only numbers, text and tensors.

        Returns:
            An optimiser with the run's options and trials.

        Raises:
            ValueError: If the file is damaged, too large, not a run, or of a newer format.
        """
        optimizer = cls.__new__(cls)
        optimizer._open(read_run(path, encoder, botorch_acqf_class, botorch_acqf_options))
        return optimizer

    def predict(self, X: Any, *, noise: bool = True) -> pd.DataFrame:
        """Forecasts every outcome at some settings.

        Args:
            X: `n x d` settings, or a DataFrame or dictionary. Forecasts are averaged over the
                conditions that a row leaves out, or has as NaN.
            noise: Whether the intervals are for a measurement. Otherwise they are for the true
                value.

        Returns:
            A row for each setting. An outcome such as `cost` has the columns `cost` (the median),
            `cost_lower_90` and `cost_upper_90`. `chance_within_limits` is the chance of running and
            keeping every constraint.
        """
        return self._run.predict(X, noise)

    def recommend(self, *, fixed: Mapping[str, Any] | None = None) -> tuple[Tensor, float]:
        """The model's choice among the settings tried. Under noise, it is better than `best`.

        It is a stopped trial only if no completed one qualifies, and then comes with a warning.

        Args:
            fixed: Values at which to hold some parameters. If trials with other values show a
                clearly better setting than any trial with these, the answer is that untried one.
                Hold a condition for the best setting under it, and not on average.

        Returns:
            The `d` settings, and the forecast of the objective there.
        """
        x, forecast = self._run.recommend(fixed)
        about_answer(self._run, x)
        return x, forecast

    def chance_near_optimum(
        self, tolerance: float, candidates: Any = None, *, fixed: Mapping[str, Any] | None = None
    ) -> float:
        """The probability that no feasible setting beats `recommend()` by more than `tolerance`.

        Args:
            tolerance: The least gain that is worth another trial, in the objective's own units.
            candidates: The `n x d` pool to compare with. The default is the whole space.
            fixed: As for `recommend`.

        Returns:
            That probability, or 0 while no trial qualifies. Stop when it is high enough, such as
            0.9.
        """
        return self._run.chance_near_optimum(tolerance, candidates, fixed)

    def advice(
        self,
        tolerance: float,
        confidence: float = 0.9,
        *,
        candidates: Any = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> Advice:
        """Whether to stop, and what to check first.

        Unless you can stop, the message says how much could still be gained. If the answer may well
        break a constraint, it says so, and names the best setting that is safe. `botorch-dkn
        status` and `DKNStoppingStrategy` give the same advice.

        Args:
            tolerance: The least gain that is worth another trial, in the objective's own units.
            confidence: The chance of being near the optimum at which to stop.
            candidates: The pool to compare with.
            fixed: Values at which to hold some parameters.

        Returns:
            A pair of `stop` and `message`.
        """
        check_confidence(confidence)
        return advice_on(answer_of(self._run, tolerance, candidates, fixed, confidence), confidence)

    def compare_to_baseline(self, *, fixed: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """How much the answer changes each outcome, whether or not the baseline has been run.

        Args:
            fixed: As for `recommend`.

        Returns:
            A row for each outcome. The columns are its forecasts at the `baseline` and at the
            `answer`, the `change` between them, and the ends of that change's interval,
            `change_lower_90` and `change_upper_90`.
        """
        return self._run.compare_to_baseline(fixed)

    def importance(self) -> pd.Series:
        """Each parameter's share of the objective's variation.

        These are the total Sobol indices of the forecast for this system, so an interaction counts
        for every parameter in it. With several objectives, they are averaged.

        Returns:
            The shares by name. They add up to 1.
        """
        return self._run.importance()

    def resemblance(self) -> pd.Series:
        """Which past systems this one is most like, by its context and its objective's trials.

        The most similar one is that whose objective is nearest to this system's, over the whole
        space. Sources whose curves were averaged in training share their probability. The curves
        are taken as exact, so the probabilities are somewhat too sure where the logs were short.

        Returns:
            For each task of `prior.sources`, the probability that this system is most like that
            one, if it is like any. They add up to 1. Without a prior, there are none.
        """
        return self._run.resemblance()

    def to_task(self, name: str | None = None) -> SourceTask:
        """Turns the run into history for later systems.

        Args:
            name: What messages and reports are to call the task.

        Returns:
            The finished trials, with the context, the failures and the learning curves.
        """
        return self._run.to_task(name)

    @property
    def space(self) -> Space:
        """The parameters, in the order of the columns."""
        return self._run.space

    @property
    def conditions(self) -> list[str]:
        """The names of the columns that the world sets."""
        return [self.space.names[i] for i in self._run.given]

    @property
    def outcomes(self) -> list[str]:
        """The outcomes' names, in the order of the columns of `Y`."""
        return list(self._run.goal.outcomes)

    @property
    def trials(self) -> pd.DataFrame:
        """Every trial, indexed by its number, in the order in which they started.

        The columns are `status`, `origin`, the parameters, the outcomes and `feasible`, which says
        whether the trial kept the constraints, and is blank while that is not known. A parameter is
        blank where it does not apply. A stopped trial has its last readings. Once any trial has
        reported, `progression` says how far each has got.
        """
        return self._run.table()

    @property
    def X(self) -> Tensor:
        """The `n x d` settings of the completed, stopped and failed trials, in the order told."""
        return self._run.trials.X[self._run.trials.finished]

    @property
    def Y(self) -> Tensor:
        """Their `n x m` outcomes, NaN for whatever is no final measurement."""
        return self._run.trials.Y[self._run.trials.finished]

    @property
    def pending(self) -> Tensor:
        """The settings that are running."""
        return self._run.trials.pending.clone()

    @property
    def origins(self) -> list[str]:
        """What made each suggestion: `"dkn"`, `"gp"`, `"spread"`, `"random"` or `"baseline"`."""
        return [row.origin for row in self._run.trials.rows if row.origin != USER]

    @property
    def best(self) -> tuple[Tensor, float]:
        """The `d` settings with the best objective observed, and its value.

        Only trials within the bounds and the constraints count, and replicates are averaged.
        With conditions, each measurement is first corrected to their average.
        """
        x, value = self._run.best()
        about_answer(self._run, x)
        return x, value

    @property
    def pareto(self) -> tuple[Tensor, Tensor]:
        """The settings that no other trial beats on every objective, and their objectives.

        Trials count as for `best`. The rows run from the first objective's best to its worst.
        """
        X, values = self._run.pareto()
        about_answer(self._run, X)
        return X, values

    @property
    def model(self) -> SingleTaskGP:
        """A `DKNModel` of the first objective's trials, or a `SingleTaskGP` if it has no prior.

        Each use gives a new copy, so changing it leaves the optimiser as it is.
        """
        model = self._run.models.used_by(self._run.goal.objectives[0])[0]
        if model.prior is None and not len(model.y):
            raise ValueError(no_success_yet())
        return copy.deepcopy(model.gp if model.prior is None else model.dkn)

    @property
    def trust(self) -> float:
        """The probability that the history explains this system's trials better than a plain GP.

        It is 0 without a prior. If it falls within the first trials, the system is unlike the
        history. After many trials it often falls on a similar system too, once those trials say
        more than the history can.
        """
        return self._run.trust

    @property
    def trust_by_outcome(self) -> dict[str, float]:
        """That probability for each outcome that has a prior. `trust` is about the objective."""
        return self._run.trust_by_outcome()

    def summary(self) -> str:
        """Sums up the run so far.

        Returns:
            One line with the numbers of trials, the best value and the trust in the prior.
        """
        return self._run.summary()

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        return f"DKNOptimizer({self.summary()})"


def optimizer_of(run: Run, confirming: str = CONFIRMING) -> DKNOptimizer:
    """Ask-and-tell on a run that another front or a replay has set up."""
    optimizer = DKNOptimizer.__new__(DKNOptimizer)
    optimizer._open(run, confirming)
    return optimizer
