"""A live Optuna study as a `Run`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import torch
from optuna.distributions import BaseDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import listing
from botorch_dkn.history.trials import Trial, Trials
from botorch_dkn.model.placement import by_outcome, place
from botorch_dkn.optuna import distributions as optuna_space
from botorch_dkn.optuna.distributions import Setting, setting_of
from botorch_dkn.optuna.outcomes import CONSTRAINT, STATUSES, measured, objective_names, trial_of
from botorch_dkn.optuna.plans import PLAN, whole
from botorch_dkn.optuna.structure import (
    Branches,
    Seen,
    range_of,
    unrepeated,
    with_rules,
    within_branches,
)
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.run import Run, Setup
from botorch_dkn.space import Space
from botorch_dkn.space.conditionals import with_new_choices
from botorch_dkn.space.expressions import names_in, renamed_in
from botorch_dkn.space.joining import union
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real, idle_number
from botorch_dkn.space.reading import number_of
from botorch_dkn.space.values import Value

PREFIX = "params_"  # which `trials_dataframe` puts before each name


class Target:
    """A study at one moment, without the trial that is being planned.

    The run has the prior's names for the parameters. `renamed` gives them for the study's.

    Args:
        study: The study.
        trial: The trial that is being planned.
        asked: What that trial is asking for now.
        held: The values that it has already, or that something else will give it.
        prior: As for the sampler.
        options: The sampler's other arguments.
        judged: Whether that trial is not being planned but judged, and so is the run's last.

    Attributes:
        held: Those values, under the run's names.
        lapses: A note on each part of the user's options that cannot be used.
        wishes: Constraints that keep a plan to what the objective is likely to ask for.
    """

    def __init__(
        self,
        study: Study,
        trial: FrozenTrial,
        asked: Mapping[str, BaseDistribution],
        held: Mapping[str, Any],
        prior: DKNPrior | Mapping[str, DKNPrior] | None,
        options: Mapping[str, Any],
        judged: bool = False,
    ) -> None:
        trials = whole(study).get_trials(deepcopy=False, states=list(STATUSES))
        self._others = [each for each in trials if each.number != trial.number]
        self._plans = {each.number: each.system_attrs.get(PLAN) for each in self._others}
        self._priors = {} if prior is None else by_outcome(prior)
        self._first = next(iter(self._priors.values()), None)
        asking = [*(each.distributions for each in self._others), trial.distributions | dict(asked)]
        self._distributions = {name: each for found in asking for name, each in found.items()}
        self._seen = [
            self._seen_in(*pair) for pair in zip([*self._others, trial], asking, strict=True)
        ]
        self._others += [trial] * judged
        self._branches: dict[str, Branches] = {}
        self.held = self.renamed(held)
        self.lapses = optuna_space.remarks_on_choices(self._distributions)
        self.run = self._run(whole(study), options)
        space = self.run.space
        self.wishes = list(unrepeated(space, self._seen, self.run.given))
        for name, branches in self._branches.items():
            self.wishes += within_branches(space, name, branches)

    def own_name(self, name: str) -> str:
        """The run's name for one of the study's parameters."""
        if self._first is None or name in (known := self._first.space).names:
            return name
        asked = list(self._distributions)
        if known.positional and name in asked[: len(known)] and not set(asked) & set(known.names):
            return known.names[asked.index(name)]
        return PREFIX + name if PREFIX + name in known.names else name

    def renamed(self, setting: Mapping[str, Any]) -> Setting:
        """A setting of the study under the run's names."""
        return {self.own_name(name): optuna_space.label(x) for name, x in setting.items()}

    def in_study_names(self, plan: Setting) -> Setting:
        """The inverse of `renamed`. It includes the parameters that are yet to be asked for.

        A step is a share of a range. So with `max_step`, a value waits until its range is known.
        """
        if self.run.setup.max_step is not None:
            plan = {name: value for name, value in plan.items() if name not in self._branches}
        named = {name.removeprefix(PREFIX): value for name, value in plan.items()}
        own_names = ((name, self.own_name(name)) for name in self._distributions)
        return named | {name: plan[own] for name, own in own_names if own in plan}

    def numbers(self, values: Mapping[str, Any]) -> Tensor:
        """A setting under the run's names as a row, with NaN for each value that it lacks."""
        row = [number_of(p, values.get(p.name, math.nan)) for p in self.run.space]
        return torch.tensor(row, dtype=torch.float64)

    def clashes(self, plan: Setting, other: FrozenTrial) -> bool:
        """Whether a trial has got a plan since the study was read, and that is much like `plan`."""
        theirs = other.system_attrs.get(PLAN)
        if not theirs or theirs == self._plans.get(other.number):
            return False
        X = self.run.settled(torch.stack([self.numbers(plan), self.numbers(theirs)]))
        X = X.where(~X.isnan().any(0), self.run.space.bounds[0])
        return bool(self.run.space.distances(X[:1], X[1:]) < assumptions.APART)

    def _seen_in(self, trial: FrozenTrial, asked: Mapping[str, BaseDistribution]) -> Seen:
        own = {self.own_name(name): each for name, each in asked.items()}
        parameters = {name: optuna_space.parameter(name, each) for name, each in own.items()}
        ended = (trial.state == state for state in (TrialState.COMPLETE, TrialState.PRUNED))
        return Seen(parameters, self.renamed(setting_of(trial)), *ended)

    def _space(self, texts: list[str]) -> Space:
        """What the study has asked for, and what the prior expects it still to ask for."""
        history = learned_by(self._first) if self._first else None
        known = {p.name: p for p in history.space} if history else {}
        found: dict[str, Parameter] = {}
        for name in map(self.own_name, self._distributions):
            if (p := self._seen[-1].asked.get(name)) is None:
                p, branches = range_of(name, self._seen, history)
                self._branches |= {name: branches} if branches else {}
            found[name] = replace(p, active_when=known[name].active_when) if name in known else p
        begun = any(each.whole for each in self._seen)
        conditions = history.conditions if history else ()
        for name, p in known.items():
            if name not in found and (not begun or p.active_when or name in conditions):
                found[name] = p
        constrained = {name for text in texts for name in names_in(text, list(self.held))}
        for name, value in self.held.items():
            if name in found or name in constrained:
                found[name] = _with_value(found.get(name), name, value)
        parameters = with_new_choices(list(found.values()), list(known.values()))
        space = Space(with_rules(parameters, self._seen))
        return space.idling_as(history.space) if history else space

    def _objectives(self, study: Study) -> list[str]:
        """The outcome behind each objective: the one of its name, or else the prior's next."""
        names = objective_names(study)
        free = (n for n in self._priors if n not in names and not n.startswith(CONSTRAINT))
        return [name if name in self._priors else next(free, name) for name in names]

    def _run(self, study: Study, options: Mapping[str, Any]) -> Run:
        objectives, priors = self._objectives(study), self._priors
        results = [measured(each, objectives) for each in self._others]
        names = dict.fromkeys([*objectives, *priors, *(name for each in results for name in each)])
        texts = [self._reworded(text, list(names)) for text in options["constraints"]]
        space = self._space(texts)
        try:
            place(priors, space, None)
        except ValueError as error:
            self.lapses.append(f"The prior does not fit, so a standard GP is used. {error}")
            priors = {}
            names = dict.fromkeys([*objectives, *(name for each in results for name in each)])
        reported = [name for name in names if name.startswith(CONSTRAINT)]
        used = {name for text in texts for name in names_in(text, [*names, *space.names])}
        named = [name for name in names if name in used and name not in space.names]
        outcomes = tuple(dict.fromkeys([*objectives, *reported, *named]))
        signs = ("-" if each == StudyDirection.MINIMIZE else "" for each in study.directions)
        stated: Any = {**options, "constraints": [f"{n} <= 0" for n in reported], "risk": None}
        baseline = self._baseline(stated.pop("baseline"), space)
        setup = Setup(
            {name: priors[name] for name in outcomes if name in priors} or None,
            space,
            objective=", ".join(map(str.__add__, signs, objectives)),
            outcomes=outcomes,
            **stated,
        )
        run = self._safeguarded(setup, baseline, texts, options["risk"])
        done = [each.state == TrialState.COMPLETE for each in self._others]
        for name in named:
            if any(name not in each for each in compress(results, done)):
                self.lapses.append(f"Some trials lack {name!r}. Report it with set_user_attr.")
        rows = (self._row(run, *pair) for pair in zip(self._others, results, strict=True))
        return run.with_record(Trials(space, run.goal.outcomes, tuple(filter(None, rows))))

    def _baseline(self, stated: Mapping[str, Any], space: Space) -> Setting:
        """Its values under the run's names. The first trial may be yet to ask for some of them."""
        named = self.renamed(stated)
        unknown = [name for name in named if name not in space.names]
        if unknown and any(each.whole for each in self._seen):
            self.lapses.append(f"The baseline has {listing(unknown)}, which no trial asks for.")
        return {name: value for name, value in named.items() if name not in unknown}

    def _safeguarded(
        self, setup: Setup, baseline: Setting, texts: list[str], risk: float | None
    ) -> Run:
        """The run with the baseline, each constraint and the risk, as far as the study allows."""
        run = Run.start(setup)
        if baseline:
            run = self._changed(run, "The baseline", baseline=baseline)
        for text in texts:
            run = self._changed(run, text, constraints=(*run.setup.constraints, text))
        return run if risk is None else self._changed(run, "The risk", risk=risk)

    def _changed(self, run: Run, what: str, **change: Any) -> Run:
        try:
            return Run.start(replace(run.setup, **change))
        except ValueError as error:
            self.lapses.append(f"{what} cannot be kept as things stand. {error}")
            return run

    def _reworded(self, text: str, outcomes: list[str]) -> str:
        """A constraint under the run's names."""
        expected = (
            [name.removeprefix(PREFIX) for name in self._first.space.names] if self._first else []
        )
        names = {name: self.own_name(name) for name in [*expected, *self._distributions]}
        return renamed_in(text, {name: name for name in outcomes} | names)

    def _row(self, run: Run, trial: FrozenTrial, results: dict[str, float]) -> Trial | None:
        """A trial's row, or None if it has no values yet or this space cannot express them."""
        asked = self.renamed(setting_of(trial))
        values = {**trial.system_attrs.get(PLAN, {}), **asked}
        if not values:
            return None
        x = []
        for i, p in enumerate(run.space):
            if i in run.given:
                x.append(number_of(p, trial.user_attrs.get(p.name, math.nan)))
                continue
            x.append(number_of(p, values.get(p.name, math.nan)))
            if math.isnan(x[-1]) and p.name in asked:
                return None
            x[-1] = idle_number(p) if math.isnan(x[-1]) else x[-1]
        at_rest = run.space.at_rest(torch.tensor(x, dtype=torch.float64)).tolist()
        return trial_of(trial, at_rest, [results.get(name, math.nan) for name in run.goal.outcomes])


def _with_value(p: Parameter | None, name: str, value: Value) -> Parameter:
    """A parameter that has a value which something else gives it, even beyond its range."""
    alone: Parameter = Categorical(name, [value])
    if isinstance(value, int | float) and math.isfinite(value) and not isinstance(p, Categorical):
        alone = (Integer if isinstance(value, int) else Real)(name, value, value)
    if p is None:
        return alone
    numeric = not isinstance(p, Categorical)
    if numeric and (isinstance(alone, Categorical) or not math.isfinite(number_of(p, value))):
        return p  # Optuna will refuse it
    x = torch.tensor([[number_of(p, value)]], dtype=torch.float64)
    fits = not x.isnan() and torch.allclose(Space([p]).snap(x), x, rtol=1e-7, atol=0)
    return p if fits else union(p, alone)
