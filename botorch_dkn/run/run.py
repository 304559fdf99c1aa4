"""One run at one moment: its setup, its record, and all that follows from the two."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
from torch import Tensor

from botorch_dkn._util import count
from botorch_dkn.capacity import MAX_ROWS, check_limit
from botorch_dkn.decision import answers, baseline
from botorch_dkn.decision.choose import Method, choose
from botorch_dkn.decision.feasibility import broke
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.importance import importance
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.stopping import chance_near_optimum
from botorch_dkn.history import reports
from botorch_dkn.history.task import UNNAMED, SourceTask
from botorch_dkn.history.trials import Status, Trials
from botorch_dkn.model.placement import Placement, place
from botorch_dkn.prior import learned_by
from botorch_dkn.run.setup import Setup
from botorch_dkn.space import Space
from botorch_dkn.space.named import one_setting, setting_rows
from botorch_dkn.space.region import Region

Fixed = Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Run:
    """A run never changes: whatever happens to it gives a new one. `DKNOptimizer` has the details.

    Attributes:
        setup: What the user said about it.
        placement: The priors on the target's space and context.
        stated: The objectives, and the constraints on outcomes.
        region: The valid settings.
        method: How trials are chosen.
        reported: The record as it was told.
        trials: The same, with penalties marked as failures.
        penalties: The finite values that were taken for such.
        models: Those of the trials. They are fitted when they are first needed.
    """

    setup: Setup
    placement: Placement
    stated: Goal
    region: Region
    method: Method
    reported: Trials
    trials: Trials
    penalties: tuple[reports.Penalty, ...]
    models: Models

    @classmethod
    def start(cls, setup: Setup) -> Self:
        """A run without trials, or an error if the setup is not valid."""
        method = setup.method()
        placement = place(setup.priors, setup.space, setup.context)
        goal, region = setup.checked_terms(placement)
        trials = Trials(setup.space, goal.outcomes)
        models = Models(placement, trials, setup.retrain, setup.drift)
        return cls(setup, placement, goal, region, method, trials, trials, (), models)

    @property
    def space(self) -> Space:
        """The parameters, in the order of the columns."""
        return self.setup.space

    @cached_property
    def goal(self) -> Goal:
        """The stated goal, with bounds that are relative to the baseline as numbers."""
        return baseline.resolved(self.stated, self.models)

    def settings(self, x: Tensor) -> dict[str, Any]:
        """One setting by name, as an answer states it."""
        return self.space.to_dicts(x[None])[0]

    # What happens to a run.

    def with_record(self, reported: Trials) -> Self:
        """The run with these trials in place of its own. Their results are screened."""
        sizes = self.placement.sizes(self.stated.outcomes)
        trials, penalties = reports.screened(reported, self.stated.signs, sizes)
        models = Models(self.placement, trials, self.setup.retrain, self.setup.drift)
        return replace(
            self, reported=reported, trials=trials, penalties=tuple(penalties), models=models
        )

    def asked(self, q: int = 1, candidates: Any = None, fixed: Fixed = None) -> Self:
        """With `q` suggestions running. They are the last trials."""
        pool, region = self._pool(candidates), self.holding(fixed)
        trials = choose(self.models, self.goal, self.trials, region, self.method, q, pool)
        return self._extended(trials)

    def with_pending(self, X: Any) -> Self:
        """With settings running that were not suggested."""
        return self._extended(self.trials.started(setting_rows(self.space, X, "X")))

    def told(self, X: Any, Y: Any, Yvar: Any = None) -> Self:
        """With the outcomes of some settings, running or new."""
        X = setting_rows(self.space, X, "X")
        results = reports.results_of(self.goal.outcomes, Y, Yvar, len(X))
        return self.with_record(reports.told(self.reported, X, results, self.goal.optimised))

    def amended(self, trial: int, changes: reports.Amendment) -> Self:
        """With one trial corrected."""
        objectives = self.goal.optimised
        return self.with_record(reports.amended(self.reported, trial, changes, objectives))

    def cancelled(self, X: Any = None) -> Self:
        """Without the running trials at `X`, or without all of them."""
        X = self.trials.pending if X is None else setting_rows(self.space, X, "X")
        return self.with_record(reports.cancelled(self.reported, X))

    def _extended(self, trials: Trials) -> Self:
        """With further running trials. They have no results, so the models stay as they are."""
        rows = (*self.reported.rows, *trials.rows[len(self.reported) :])
        return replace(self, reported=replace(self.reported, rows=rows), trials=trials)

    # What it has found.

    def holding(self, fixed: Fixed = None) -> Region:
        """The region with the run's held values and these. A value of None lets a parameter go."""
        held = {**self.setup.fixed, **one_setting(fixed, "fixed")}
        return self.region.holding({name: x for name, x in held.items() if x is not None})

    def predict(self, X: Any, noise: bool = True) -> pd.DataFrame:
        """Each outcome's median and interval, and the chance of being feasible."""
        rows, columns = setting_rows(self.space, X, "X"), dict[str, Tensor]()
        for name, model in zip(self.goal.outcomes, self.models.outcomes, strict=True):
            labels = (name, f"{name}_lower_90", f"{name}_upper_90")
            columns |= zip(labels, answers.interval(model, rows, noise), strict=True)
        columns["chance_within_limits"] = answers.chance(self.models, self.goal, rows)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, index)

    def recommend(self, fixed: Fixed = None) -> tuple[Tensor, float]:
        """The answer, and its forecast."""
        return answers.recommend(self.models, self.goal, self.trials, self.holding(fixed))

    def chance_near_optimum(
        self, tolerance: float, candidates: Any = None, fixed: Fixed = None
    ) -> float:
        """The chance that no feasible setting beats the answer by more than `tolerance`."""
        region, pool = self.holding(fixed), self._pool(candidates)
        return chance_near_optimum(
            self.models, self.goal, self.trials, region, tolerance, self.setup.seed, pool
        )

    def compare_to_baseline(self, fixed: Fixed = None) -> pd.DataFrame:
        """Each outcome's change from the baseline to the answer."""
        baseline.check_named(self.goal)
        answer, _ = self.recommend(fixed)
        return baseline.compared(self.models, self.goal, answer, self.setup.seed)

    def importance(self) -> pd.Series:
        """Each parameter's share of the objective's variation."""
        shares = importance(self.models, self.goal, self.region)
        return pd.Series(shares.numpy(), self.space.names, name="importance")

    def best(self) -> tuple[Tensor, float]:
        """The feasible setting that measured best, and its objective."""
        return answers.best(self.goal, self.trials, self.region)

    def pareto(self) -> tuple[Tensor, Tensor]:
        """The feasible settings that no other trial beats, and their objectives."""
        return answers.pareto(self.goal, self.trials, self.region)

    def table(self) -> pd.DataFrame:
        """The record as the user reads it."""
        return answers.table(self.goal, self.trials, self.region)

    @property
    def trust(self) -> float:
        """The probability that the target is related to the sources."""
        return self.models.trust(self.goal)

    def trust_by_outcome(self) -> dict[str, float]:
        """The same for each outcome that has a prior."""
        models = zip(self.goal.outcomes, self.models.outcomes, strict=True)
        return {name: model.mixture.trust for name, model in models if model.prior is not None}

    def to_task(self, name: str | None = None) -> SourceTask:
        """The finished trials as a past task."""
        trials, rows, outcomes = self.trials, self.trials.finished, list(self.goal.outcomes)
        task = SourceTask(
            trials.X[rows],
            trials.Y[rows],
            None if trials.Yvar[rows].isnan().all() else trials.Yvar[rows],
            name,
            space=self.space,
            outcome=None if outcomes == [UNNAMED] else outcomes,
            minimize=self._direction(),
            context=self.placement.context,
            failed=trials.having(Status.FAILED)[rows],
        )
        task.conventions = self.placement.conventions
        return task

    def _direction(self) -> bool | None:
        """Whether the first outcome is minimised, if anyone has said so."""
        sign, prior = self.goal.signs[0], self.placement.given.get(self.goal.outcomes[0])
        if sign and (self.setup.objective is not None or self.setup.minimize is not None):
            return bool(sign < 0)
        return prior.minimize if prior is not None and learned_by(prior).directed else None

    def summary(self) -> str:
        """The run so far, in one line."""
        trials, goal = self.trials, self.goal
        parts = [count(len(trials.finished), "finished trial"), f"{len(trials.failed)} failed"]
        parts.append(f"{len(trials.pending)} running")
        if cancelled := int(trials.having(Status.CANCELLED).sum()):
            parts.append(f"{cancelled} cancelled")
        if len(goal.b):
            violations = int(broke(goal, trials).sum()) - len(trials.failed)
            parts.append(f"{violations} broke a constraint")
        with contextlib.suppress(answers.NoAnswer):
            if len(goal.objectives) > 1:
                parts.append(f"{len(self.pareto()[0])} on the front")
            else:
                parts.append(f"best {self.best()[1]:.6g}")
        trust = self.trust_by_outcome()
        each = [
            f"{p:.0%} for {name}" if len(trust) > 1 else f"{p:.0%}" for name, p in trust.items()
        ]
        parts.append(f"trust in the prior {' and '.join(each)}" if trust else "no prior")
        return ", ".join(parts)

    def _pool(self, candidates: Any) -> Tensor | None:
        if candidates is None:
            return None
        pool = setting_rows(self.space, candidates, "candidates")
        check_limit(len(pool), MAX_ROWS, "candidates", "Use a sample.")
        return pool
