"""One run at one moment: its setup, its record, and all that follows from the two."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self, TypeVar

import pandas as pd
import torch
from torch import Tensor

from botorch_dkn._util import cached_property, count, exclusive, percent, warn
from botorch_dkn.assumptions import EARLY_TRIALS
from botorch_dkn.capacity import MAX_ROWS, check_limit
from botorch_dkn.decision import answers, baseline, early_stopping
from botorch_dkn.decision.choose import choose
from botorch_dkn.decision.feasibility import broke
from botorch_dkn.decision.goal import Goal
from botorch_dkn.decision.importance import importance
from botorch_dkn.decision.models import Models
from botorch_dkn.decision.remarks import (
    BLENDS,
    hardly_explored,
    remarks_on_blends,
    remarks_on_drift,
)
from botorch_dkn.decision.stopping import Prospects, check_one_objective, check_tolerance, prospects
from botorch_dkn.history import readings, reports
from botorch_dkn.history.as_task import task_of
from botorch_dkn.history.task import UNNAMED, SourceTask
from botorch_dkn.history.trials import ENDED, Status, Trial, Trials
from botorch_dkn.model.placement import Placement, place
from botorch_dkn.model.resemblance import resemblance
from botorch_dkn.prior import learned_by
from botorch_dkn.run.setup import Setup, TableOptions, Terms
from botorch_dkn.space import Space
from botorch_dkn.space.conditions import Conditions, table_of
from botorch_dkn.space.constraints import Constraint
from botorch_dkn.space.named import as_given, one_setting, setting_rows
from botorch_dkn.space.parameters import stated_value
from botorch_dkn.space.region import Region
from botorch_dkn.space.values import as_cell
from botorch_dkn.written.units import FRACTION

Fixed = Mapping[str, Any] | None
Answer = TypeVar("Answer")


class View(NamedTuple):
    """A run as `decision` takes it: every trial under the same conditions, and some values held."""

    models: Models
    goal: Goal
    trials: Trials
    region: Region


@dataclass(frozen=True, eq=False)
class Run:
    """A run never changes: whatever happens to it gives a new one. `DKNOptimizer` has the details.

    Attributes:
        setup: What the user said about it.
        placement: The priors on the target's space and context.
        stated: The objectives, and the constraints on outcomes.
        region: The valid settings.
        reported: The record as it was told.
        trials: The same, with penalties marked as failures.
        penalties: The finite values that were taken for such.
        models: Those of the trials. They are fitted when they are first needed.
    """

    setup: Setup
    placement: Placement
    stated: Goal
    region: Region
    reported: Trials
    trials: Trials
    penalties: tuple[reports.Penalty, ...]
    models: Models

    @classmethod
    def start(cls, setup: Setup) -> Self:
        """A run without trials, or an error if the setup is not valid."""
        setup.method()  # refuses an acquisition that is not valid
        placement = place(setup.priors, setup.space, setup.context)
        goal, region = setup.checked_terms(placement)
        none = Trials(setup.space, goal.outcomes)
        run = cls(setup, placement, goal, region, none, none, (), Models(placement, none))
        return run.with_record(none)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what was told. All else follows from that, and is fitted anew."""
        return _rebuilt, (self.setup, self.reported)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @property
    def space(self) -> Space:
        """The parameters, in the order of the columns."""
        return self.setup.space

    @property
    def units(self) -> dict[str, str]:
        """The unit of each parameter and outcome that has one. A share has none."""
        known = self.placement.units | self.space.units
        names = [*self.space.names, *self.stated.outcomes]
        return {name: known[name] for name in names if known.get(name) not in (None, "", FRACTION)}

    @cached_property
    def given(self) -> list[int]:
        """The columns of the conditions."""
        return self.setup.condition_columns(self.placement)

    @cached_property
    def goal(self) -> Goal:
        """The stated goal, with bounds that are relative to the baseline as numbers."""
        stated = self._anchored
        return baseline.resolved(stated, self._on_average) if stated.relative else stated

    @cached_property
    def _anchored(self) -> Goal:
        """The stated goal, with its baseline as a trial had it, and under the usual conditions."""
        if self.stated.baseline is None:
            return self.stated
        x = self.settled(self.stated.baseline)
        tried = baseline.as_tried(x, self.trials, self.settled(self.trials.X))
        return replace(self.stated, baseline=x if tried is None else tried)

    @cached_property
    def excess(self) -> Tensor:
        """By how much each trial broke each constraint on outcomes, under its own conditions."""
        return self.models.excess(self.goal, self.trials)

    @cached_property
    def _on_average(self) -> Models:
        conditions = self.models.conditions
        return self.models if conditions is None else self.models.averaged(conditions)

    def view(self, fixed: Fixed = None, searching: bool = False) -> View:
        """The run on average over the conditions that `fixed` does not hold.

        The region holds the run's own values too, unless `fixed` gives None for them. For
        `searching`, the average is over fewer rows of conditions.
        """
        parameters, today = self.split(
            {**self.setup.fixed, **one_setting(fixed, "fixed", self.space)}
        )
        region, conditions = self.region.holding(parameters), self.models.conditions
        if conditions is None:
            return View(self.models, self.goal, self.trials, region)
        models, goal = self._on_average, self.goal
        if today or searching:
            models = self.models.averaged(conditions.holding(today), searching)
            goal = baseline.resolved(self._anchored, models)
        region = region.at(conditions.columns, conditions.usual)
        return View(models, goal, models.levelled(self.trials), region)

    def whole(self) -> View:
        """The view in which no value is held."""
        return self.view(dict.fromkeys(self.setup.fixed))

    @property
    def baseline_status(self) -> Status | None:
        """The best that has become of any trial of the baseline, or None if there is none."""
        if (x := self._anchored.baseline) is None:
            return None
        own = self.same_setting(self.trials.X, x)
        ranked = (Status.COMPLETED, Status.RUNNING, Status.STOPPED, Status.FAILED)
        return next((status for status in ranked if (own & self.trials.having(status)).any()), None)

    def remarks_on_drift(self) -> list[str]:
        """One note if the trials contradict each other, and the run does not allow for that."""
        return remarks_on_drift(self.models, self._anchored)

    def hardly_explored(self) -> dict[str, list[float]]:
        """For each parameter whose logs crowd into a small part of its range, where they lie."""
        return hardly_explored(self.placement, self.region.holding(self.setup.fixed))

    def split(self, fixed: Fixed) -> tuple[dict[str, Any], dict[str, Any]]:
        """The values that `fixed` has for parameters, and those that it has for conditions."""
        names = [self.space.names[i] for i in self.given]
        held = {
            name: x for name, x in one_setting(fixed, "fixed", self.space).items() if x is not None
        }
        today = {name: held.pop(name) for name in names if name in held}
        return held, today

    def settings(self, x: Tensor) -> dict[str, Any]:
        """One setting by name, without the conditions and the parameters that do not apply."""
        kept = ~self.space.idle(x)
        kept[self.given] = False
        pairs = compress(zip(self.space, x.tolist(), strict=True), kept)
        return {p.name: stated_value(p, number) for p, number in pairs}

    def as_stated(self, trial: Trial) -> dict[str, Any]:
        """A trial's cells by name, with None for one that is unknown or does not apply."""
        blank = self.space.idle(self.space.bounds.new_tensor(trial.x))
        blank[list(trial.unknown)] = True
        cells = zip(self.space, trial.x, blank, strict=True)
        return {p.name: None if gap else as_cell(stated_value(p, x)) for p, x, gap in cells}

    def same_setting(self, X: Tensor, x: Tensor) -> Tensor:
        """Marks the rows of `X` that are the setting `x`, under whatever conditions."""
        return self.space.among(self.settled(X), self.settled(x[None]))

    def settled(self, X: Tensor, today: Fixed = None) -> Tensor:
        """The settings under the usual conditions, or under those of `today`."""
        conditions = self.models.conditions
        return X if conditions is None else conditions.holding(today or {}).settled(X)

    # What happens to a run.

    def with_seed(self, seed: int) -> Self:
        """The run with another seed for its choices."""
        return replace(self, setup=replace(self.setup, seed=seed))

    def with_reading(self, reading: TableOptions) -> Self:
        """The run with another way to read its table of trials."""
        return replace(self, setup=replace(self.setup, reading=reading))

    def within(self, region: Region) -> Self:
        """The run in another region of its space. Constraints that were given as text stay."""
        return self._with_terms(replace(self.setup, terms=Terms(self.stated, region)))

    def forced(self, values: Mapping[str, Any], wishes: Sequence[Constraint] = ()) -> Self:
        """The run with parameters at values that something else has set, within bounds or not.

        If no setting then keeps the constraints on parameters, they are dropped with a warning.
        The `wishes` are further constraints, which are kept only if that is possible.
        """
        region = self.region.holding(values, bounded=False)
        if not region.inhabited():
            note = f"No setting keeps them together with the values {dict(values)}."
            warn("The constraints on parameters cannot be kept:", [note])
            region = replace(region, constraints=())
        if wishes and (narrower := region.cut(wishes)).inhabited():
            region = narrower
        terms = Terms(self.stated, region)  # they include what the text said
        return self._with_terms(replace(self.setup, terms=terms, constraints=()))

    def _with_terms(self, setup: Setup) -> Self:
        goal, region = setup.checked_terms(self.placement)
        return replace(self, setup=setup, stated=goal, region=region)

    def keeping(self, *statuses: Status) -> Self:
        """The run as if it had only had the trials with these statuses."""
        rows = compress(self.reported.rows, self.trials.having(*statuses))
        return self.with_record(replace(self.reported, rows=tuple(rows)))

    def with_record(self, reported: Trials) -> Self:
        """The run with these trials in place of its own. Their results are screened."""
        if (conditions := self._expected(reported)) is not None:
            reported = reported.filled(conditions.settled(self.space.bounds[0]))
        sizes = self.placement.sizes(self.stated.outcomes)
        trials, penalties = reports.screened(reported, self.stated.signs, sizes)
        models = Models(self.placement, trials, self.setup.retrain, self.setup.drift, conditions)
        return replace(
            self, reported=reported, trials=trials, penalties=tuple(penalties), models=models
        )

    def _expected(self, trials: Trials) -> Conditions | None:
        """The conditions that the user expects, or else the history's, or else the trials'."""
        if not self.given:
            return None
        names = [self.space.names[i] for i in self.given]
        tables = [self.setup.expected_conditions, self.placement.conditions]
        if set(names) - tables[0].keys() - tables[1].keys():
            known = ~(trials.unknown | trials.X.isnan()).any(-1)
            ran = trials.having(*ENDED)
            tables.append(table_of(self.space, trials.X[known & ran], names))
        elif self.models.conditions is not None:  # they do not depend on the trials
            return self.models.conditions
        return Conditions.of(self.space, names, tables)

    def asked(
        self,
        q: int = 1,
        candidates: Any = None,
        fixed: Fixed = None,
        digits: int | None = None,
        final: bool = True,
    ) -> Self:
        """With `q` suggestions running. They are the last trials.

        The search aims at the average over the conditions. Those that `fixed` states are today's,
        and count for the risk. With `digits`, settings are rounded to so many significant digits.
        Suggestions that are not `final` may yet change, so nothing is said of their blends.
        """
        _, today = self.split(fixed)
        view = self.view(
            one_setting(fixed, "fixed", self.space) | dict.fromkeys(today), searching=True
        )
        conditions = self.models.conditions
        possible = None if conditions is None else conditions.holding(today)
        chosen = choose(*view, self.setup.method(digits), q, self._pool(candidates), possible)
        if final:
            warn(BLENDS, remarks_on_blends(chosen.X[-q:], view.region, self.placement))
        unknown = tuple(i for i in self.given if self.space.names[i] not in today)
        rows = zip(chosen.rows[-q:], self.settled(chosen.X[-q:], today).tolist(), strict=True)
        return self._extended([row._replace(x=tuple(x), unknown=unknown) for row, x in rows])

    def untried(self, fixed: Fixed = None) -> int | None:
        """How many settings no trial has had, or None if they are too many to list."""
        _, _, trials, region = self.view(fixed)
        if (settings := region.everything()) is None:
            return None
        return int((~self.space.among(settings, trials.visited)).sum())

    def with_pending(self, X: Any) -> Self:
        """With settings running that were not suggested."""
        new = Trials(self.space, self.stated.outcomes).started(self._rows(X, "X"))
        return self._extended(new.filled(self.settled(self.space.bounds[0])).rows)

    def told(self, X: Any, Y: Any, Yvar: Any = None) -> Self:
        """With the outcomes of some settings, running or new."""
        X, objectives = self._rows(X, "X"), self.stated.optimised
        results = reports.results_of(self.stated.outcomes, Y, Yvar, len(X))
        return self.with_record(reports.told(self.reported, X, results, objectives, self.given))

    def amended(self, trial: int, changes: reports.Amendment) -> Self:
        """With one trial corrected."""
        objectives = self.stated.optimised
        return self.with_record(reports.amended(self.reported, trial, changes, objectives))

    def with_readings(self, trial: int, Y: Any, progression: Any) -> Self:
        """With what one trial has reported at some progression."""
        reports.check_number(self.reported, trial)
        values = reports.one_reading(self.reported, Y)
        objectives = self.stated.optimised
        record = readings.reported(self.reported, trial, values, progression, objectives)
        return self.with_record(record)

    def cancelled(self, X: Any = None) -> Self:
        """Without the running trials at `X`, or without all of them."""
        X = self.trials.pending if X is None else self._rows(X, "X")
        return self.with_record(reports.cancelled(self.reported, X, self.given))

    def _extended(self, rows: Sequence[Trial]) -> Self:
        """With further running trials. They have no results, so the models stay as they are."""
        reported = replace(self.reported, rows=(*self.reported.rows, *rows))
        trials = replace(self.trials, rows=(*self.trials.rows, *rows))
        return replace(self, reported=reported, trials=trials)

    # What it has found.

    def predict(self, X: Any, noise: bool = True) -> pd.DataFrame:
        """Each outcome's median and interval, and the chance of being feasible.

        A row's forecasts are averaged over the conditions that it leaves out.
        """
        rows = self._rows(X, "X")
        ends = ("", "_lower_90", "_upper_90")
        labels = [name + end for name in self.stated.outcomes for end in ends]
        values = rows.new_empty(len(rows), len(labels) + 1)
        for models, own in self._by_conditions(rows):
            known = rows[own] if models.scenarios is None else self.settled(rows[own])
            columns = [part for m in models.outcomes for part in answers.interval(m, known, noise)]
            values[own] = torch.stack([*columns, answers.chance(models, self.goal, known)], dim=1)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(values.numpy(), index, [*labels, "chance_within_limits"])

    def forecast(self, X: Tensor, outcome: int) -> answers.Interval:
        """The same for the true value of one outcome alone, at rows that are already checked."""
        values = X.new_empty(3, len(X))
        for models, own in self._by_conditions(X):
            known = X[own] if models.scenarios is None else self.settled(X[own])
            values[:, own] = torch.stack(answers.interval(models.outcomes[outcome], known, False))
        return answers.Interval(*values)

    def _by_conditions(self, rows: Tensor) -> Iterator[tuple[Models, Tensor]]:
        """Groups of rows, each with the models that average over the conditions that it lacks."""
        whole = ~rows.isnan().any(-1)
        yield self.models, whole
        stated = rows[:, self.given].nan_to_num(torch.inf)
        for values in stated[~whole].unique(dim=0) if not whole.all() else ():
            own = (stated == values).all(-1)
            first = rows[own][:1]
            (known,) = self.space.to_dicts(first.where(~first.isnan(), self.space.bounds[0]))
            names = (self.space.names[i] for i in compress(self.given, values.isfinite()))
            yield self.view({name: known[name] for name in names}).models, own

    def recommend(self, fixed: Fixed = None) -> tuple[Tensor, float]:
        """The answer, and its forecast."""
        _, today = self.split(fixed)
        x, forecast = _answered(partial(answers.recommend, untried=bool(today)), self.view(fixed))
        return self.settled(x, today), forecast

    def should_stop(self, trial: int) -> bool:
        """Whether the rest of a running trial's cost is better spent on a new trial."""
        reports.check_number(self.trials, trial)
        return early_stopping.should_stop(*self.view(searching=True), int(trial))

    def stopped_at(self, x: Tensor) -> int | None:
        """The latest stopped trial at a setting, if no trial there was completed."""
        same = self.same_setting(self.trials.X, x)
        stopped = same & self.trials.having(Status.STOPPED)
        if not stopped.any() or (same & self.trials.having(Status.COMPLETED)).any():
            return None
        return int(stopped.nonzero()[-1])

    def prospects(self, candidates: Any = None, fixed: Fixed = None) -> Prospects:
        """How much a feasible setting could still gain over the answer."""
        check_one_objective(self.stated)
        view, pool, answer = self.view(fixed, searching=True), self._pool(candidates), None
        with contextlib.suppress(answers.NoAnswer):
            answer = self.settled(self.recommend(fixed)[0])
        if answer is not None and self.stopped_at(answer) is not None:
            return Prospects()  # nothing can be promised of a value that was never measured
        return prospects(*view, self.setup.seed, pool, answer)

    def chance_near_optimum(
        self, tolerance: float, candidates: Any = None, fixed: Fixed = None
    ) -> float:
        """The chance that no feasible setting beats the answer by more than `tolerance`."""
        check_tolerance(tolerance)
        return self.prospects(candidates, fixed).chance_within(tolerance)

    def compare_to_baseline(self, fixed: Fixed = None) -> pd.DataFrame:
        """Each outcome's change from the baseline to the answer."""
        baseline.check_named(self.stated)
        view, (answer, _) = self.view(fixed), self.recommend(fixed)
        return baseline.compared(view.models, view.goal, self.settled(answer), self.setup.seed)

    def importance(self) -> pd.Series:
        """Each parameter's share of the objective's variation."""
        return self._importance.copy()

    @cached_property
    def _importance(self) -> pd.Series:
        models, goal, _, region = self.view(dict.fromkeys(self.setup.fixed), searching=True)
        shares = importance(models, goal, region).numpy()
        with exclusive():
            named = pd.Series(shares, self.space.names, name="importance")
            return named.drop(named.index[self.given])

    def best(self) -> tuple[Tensor, float]:
        """The feasible setting that measured best under equal conditions, and its objective."""
        return _answered(lambda _, *rest: answers.best(*rest), self.whole())

    def pareto(self) -> tuple[Tensor, Tensor]:
        """The feasible settings that no other trial beats, and their objectives."""
        return _answered(lambda _, *rest: answers.pareto(*rest), self.whole())

    def table(self) -> pd.DataFrame:
        """The record as the user reads it."""
        return answers.table(self.goal, self.trials, self.region, self.excess)

    @property
    def trust(self) -> float:
        """The probability that the target is related to the sources."""
        return self.models.trust(self.goal)

    def trust_by_outcome(self) -> dict[str, float]:
        """The same for each outcome that has a prior."""
        models = zip(self.goal.outcomes, self.models.outcomes, strict=True)
        return {name: model.mixture.trust for name, model in models if model.prior is not None}

    def resemblance(self) -> pd.Series:
        """For each source of the leading prior, the probability that the target is most like it."""
        if (model := self.models.leading(self.goal)) is None:
            with exclusive():
                return pd.Series([], pd.Index([], name="task"), float, "resemblance")
        roster, ledger = learned_by(model.given).audit
        weights = ledger.by_task(resemblance(model))
        weights = weights if weights.any() else torch.ones_like(weights)
        index = pd.Index(roster.names, name="task")
        return pd.Series((weights / weights.sum()).numpy(), index, name="resemblance")

    @property
    def early_trust(self) -> float | None:
        """The trust after the first trials, if it was high then and has fallen since."""
        if len(self.trials.finished) <= EARLY_TRIALS or self.trust >= 0.5 or not self.setup.priors:
            return None
        rows = tuple(self.reported.rows[number] for number in self.trials.finished[:EARLY_TRIALS])
        early = self.with_record(replace(self.reported, rows=rows)).trust
        return early if early >= 0.5 else None

    def to_task(self, name: str | None = None) -> SourceTask:
        """The finished trials as a past task."""
        outcomes, conditions = self.goal.outcomes, [self.space.names[i] for i in self.given]
        about = name, self._direction(0), self.placement.context, conditions
        task = task_of(self.trials, self.trials.finished, *about)
        task.outcomes = [] if list(outcomes) == [UNNAMED] else task.outcomes
        conventions = self.placement.conventions
        progression = self.setup.reading.progression or conventions.progression
        task.conventions = replace(conventions, progression=progression)
        directions = zip(outcomes, map(self._direction, range(len(outcomes))), strict=True)
        task.minimizes = {name: flag for name, flag in directions if flag is not None}
        return task

    def _direction(self, outcome: int) -> bool | None:
        """Whether an outcome is minimised, if anyone has said so."""
        sign, prior = (
            self.goal.signs[outcome],
            self.placement.given.get(self.goal.outcomes[outcome]),
        )
        setup = self.setup
        if sign and any(
            each is not None for each in (setup.objective, setup.minimize, setup.terms)
        ):
            return bool(sign < 0)
        return prior.minimize if prior is not None and learned_by(prior).directed else None

    def summary(self) -> str:
        """The run so far, in one line."""
        trials, goal = self.trials, self.goal
        parts = [count(len(trials.finished), "finished trial"), f"{len(trials.failed)} failed"]
        parts.append(f"{len(trials.pending)} running")
        for status in (Status.STOPPED, Status.CANCELLED):
            if number := int(trials.having(status).sum()):
                parts.append(f"{number} {status}")
        if len(goal.b):
            violations = int(broke(self.excess, trials).sum()) - len(trials.failed)
            parts.append(f"{violations} broke a constraint")
        with contextlib.suppress(answers.NoAnswer):
            if len(goal.objectives) > 1:
                parts.append(f"{len(self.pareto()[0])} on the front")
            else:
                x, value = self.best()
                estimated = "" if self.stopped_at(x) is None else " (estimated)"
                levelled = " on average over the conditions" * bool(self.given)
                parts.append(f"best {value:.6g}{levelled}{estimated}")
        trust = self.trust_by_outcome()
        each = [
            f"{percent(p)} for {name}" if len(trust) > 1 else percent(p)
            for name, p in trust.items()
        ]
        parts.append(f"trust in the prior {' and '.join(each)}" if trust else "no prior")
        if (early := self.early_trust) is not None:
            parts[-1] += f" ({percent(early)} after the first {EARLY_TRIALS} trials)"
        return ", ".join(parts)

    def ignored(self, X: Any) -> list[str]:
        """The parameters for which `X` has a value that is not kept, since they do not apply."""
        if not self.space.conditionals:
            return []
        given = as_given(self.space, X, "X", self.given).view(-1, len(self.space))
        return self.space.overruled(given)

    def _rows(self, X: Any, what: str) -> Tensor:
        return setting_rows(self.space, X, what, self.given)

    def _pool(self, candidates: Any) -> Tensor | None:
        if candidates is None:
            return None
        pool = self.settled(self._rows(candidates, "candidates"))
        check_limit(len(pool), MAX_ROWS, "candidates", "Use a sample.")
        return pool


def _answered(find: Callable[..., Answer], view: View) -> Answer:
    """What `find` makes of the completed trials, or if none qualifies, of the stopped ones too."""
    try:
        return find(*view)
    except answers.NoAnswer:
        if not view.trials.having(Status.STOPPED).any():
            raise
    return find(*view._replace(trials=view.models.as_if_completed(view.goal, view.trials)))


def _rebuilt(setup: Setup, reported: Trials) -> Run:
    return Run.start(setup).with_record(reported)
