"""A live Optuna study as a `Run`."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from optuna.distributions import BaseDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_dkn.history.trials import Status, Trial, Trials
from botorch_dkn.model.placement import by_outcome, place
from botorch_dkn.optuna import distributions as optuna_space
from botorch_dkn.optuna.distributions import Setting, completed
from botorch_dkn.optuna.outcomes import CONSTRAINT, measured, objective_names
from botorch_dkn.prior import DKNPrior
from botorch_dkn.run import Run, Setup
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Parameter, idle_number, number_of

PLAN = "botorch_dkn:plan"  # the system attribute with all the values that were meant for a trial
PREFIX = "params_"  # which `trials_dataframe` puts before each name
STATUSES = {  # A pruned trial ran, and gave no result.
    TrialState.COMPLETE: Status.COMPLETED,
    TrialState.FAIL: Status.FAILED,
    TrialState.PRUNED: Status.FAILED,
    TrialState.RUNNING: Status.RUNNING,
}


class Target:
    """A study at one moment, without the trial that is being planned.

    The run has the prior's names for the parameters. `renamed` gives them for the study's.

    Attributes:
        lapses: A note on each part of the user's options that cannot be used.
    """

    def __init__(
        self,
        study: Study,
        trial: FrozenTrial,
        asked: Mapping[str, BaseDistribution],
        prior: DKNPrior | Mapping[str, DKNPrior] | None,
        options: Mapping[str, Any],
    ) -> None:
        study = getattr(study, "_study", study)  # a HyperbandPruner shows one bracket of it
        trials = study.get_trials(deepcopy=False, states=list(STATUSES))
        self._others = [each for each in trials if each.number != trial.number]
        self._priors = {} if prior is None else by_outcome(prior)
        self._first = next(iter(self._priors.values()), None)
        self._distributions = optuna_space.distributions_of([*self._others, trial]) | dict(asked)
        self.lapses: list[str] = []
        self.run = self._run(study, options)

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
        """The inverse of `renamed`. It includes the parameters that are yet to be asked for."""
        named = {name.removeprefix(PREFIX): value for name, value in plan.items()}
        return named | {name: plan[self.own_name(name)] for name in self._distributions}

    def _space(self) -> Space:
        """What the study has asked for, and what the prior expects it still to ask for."""
        known = {p.name: p for p in self._first.space} if self._first else {}
        conditions = self._first.conditions if self._first else ()
        done = [self.renamed(each.params) for each in completed(self._others)]
        found: dict[str, Parameter] = {}
        for name, distribution in self._distributions.items():
            p = optuna_space.parameter(own := self.own_name(name), distribution)
            found[own] = replace(p, active_when=known[own].active_when) if own in known else p
        for name, p in known.items():
            if name not in found and (not done or p.active_when or name in conditions):
                found[name] = p
        space = Space(optuna_space.with_parents(list(found.values()), done))
        return space.idling_as(self._first.space) if self._first else space

    def _objectives(self, study: Study) -> list[str]:
        """The outcome behind each objective: the one of its name, or else the prior's next."""
        names = objective_names(study)
        free = (n for n in self._priors if n not in names and not n.startswith(CONSTRAINT))
        return [name if name in self._priors else next(free, name) for name in names]

    def _run(self, study: Study, options: Mapping[str, Any]) -> Run:
        space, objectives, priors = self._space(), self._objectives(study), self._priors
        try:
            place(priors, space, None)
        except ValueError as error:
            self.lapses.append(f"The prior does not fit, so a standard GP is used. {error}")
            priors = {}
        results = [measured(each, objectives) for each in self._others]
        texts = [self._reworded(text) for text in options["constraints"]]
        names = dict.fromkeys([*objectives, *priors, *(name for each in results for name in each)])
        reported = [name for name in names if name.startswith(CONSTRAINT)]
        named = [n for n in names if n not in space.names and any(n in text for text in texts)]
        outcomes = tuple(dict.fromkeys([*objectives, *reported, *named]))
        signs = ("-" if each == StudyDirection.MINIMIZE else "" for each in study.directions)
        stated: Any = {**options, "constraints": [f"{n} <= 0" for n in reported], "risk": None}
        setup = Setup(
            {name: priors[name] for name in outcomes if name in priors} or None,
            space,
            objective=", ".join(map(str.__add__, signs, objectives)),
            outcomes=outcomes,
            **stated,
        )
        run = self._safeguarded(setup, texts, options["risk"])
        for name in named:
            if any(each and name not in each for each in results):
                self.lapses.append(f"Some trials lack {name!r}. Report it with set_user_attr.")
        rows = (self._row(run, *pair) for pair in zip(self._others, results, strict=True))
        return run.with_record(Trials(space, run.goal.outcomes, tuple(filter(None, rows))))

    def _safeguarded(self, setup: Setup, texts: list[str], risk: float | None) -> Run:
        """The run with each constraint and the risk, as far as the study so far allows them."""
        run = Run.start(setup)
        for text in [*texts, *[None] * (risk is not None)]:
            change: Any = (
                {"constraints": (*run.setup.constraints, text)} if text else {"risk": risk}
            )
            try:
                run = Run.start(replace(run.setup, **change))
            except ValueError as error:
                self.lapses.append(f"{text or 'The risk'} cannot be kept as things stand. {error}")
        return run

    def _reworded(self, text: str) -> str:
        def own(word: re.Match[str]) -> str:
            return self.own_name(word[0])

        return re.sub(r"[^\W\d]\w*", own, text)

    def _row(self, run: Run, trial: FrozenTrial, results: dict[str, float]) -> Trial | None:
        """A trial's row, or None if it has no values yet or this space cannot express them."""
        asked = self.renamed(trial.params)
        values = {**trial.system_attrs.get(PLAN, {}), **asked}
        if not values:
            return None
        x = []
        for i, p in enumerate(run.space):
            if i in run.given:
                x.append(number_of(p, trial.user_attrs.get(p.name)))
                continue
            x.append(number_of(p, values.get(p.name)))
            if math.isnan(x[-1]) and p.name in asked:
                return None
            x[-1] = idle_number(p) if math.isnan(x[-1]) else x[-1]
        at_rest = run.space.at_rest(torch.tensor(x, dtype=torch.float64)).tolist()
        y = tuple(results.get(name, math.nan) for name in run.goal.outcomes)
        unknown = (math.nan,) * len(y)
        row = Trial(tuple(at_rest), y, unknown, STATUSES[trial.state], label=trial.number)
        return row._replace(confirmed=trial.user_attrs.get("measured") is True)
