"""Past Optuna studies as source tasks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_dkn._util import as_list, listing, unknown_name, warn
from botorch_dkn.history.as_task import task_of
from botorch_dkn.history.readings import screened_as_history
from botorch_dkn.history.renaming import Renaming
from botorch_dkn.history.task import SourceTask
from botorch_dkn.history.trials import Trials
from botorch_dkn.optuna import distributions as optuna_space
from botorch_dkn.optuna.distributions import Setting, completed, setting_of
from botorch_dkn.optuna.outcomes import CONSTRAINT, measured, objective_names, trial_of
from botorch_dkn.optuna.plans import MEANT
from botorch_dkn.optuna.storages import studies_in
from botorch_dkn.optuna.structure import Seen, with_rules
from botorch_dkn.space import Space
from botorch_dkn.space.joining import union
from botorch_dkn.space.named import space_around
from botorch_dkn.space.parameters import Parameter, idle_number
from botorch_dkn.space.reading import number_of


def tasks_from_studies(
    studies: Any,
    *,
    outcomes: Sequence[str] = (),
    context: Sequence[str] = (),
    conditions: Sequence[str] = (),
    failures: bool = False,
    rename: Mapping[str, str] | None = None,
) -> list[SourceTask]:
    """The completed and the pruned trials of past studies, ready for `meta_train`.

    Each task has its study's distributions, direction and conditional parameters. Its outcomes are
    the objectives, and the values from `set_constraint`. It has one row for each trial, and the
    reported values as learning curves. A pruned trial's row holds the last of them.

    Args:
        studies: A study or a list of them. Or else a storage, its URL, or the path of an SQLite
            or journal file, for all the studies in it.
        outcomes: The trials' user attributes that are further outcomes.
        context: The studies' user attributes that describe their systems.
        conditions: The trials' user attributes that the world set anew for each trial.
        failures: Whether to include the failed trials, so that the prior learns where they fail.
        rename: New names for parameters, objectives and attributes, by their old ones, as
            `{"lr": "rate"}`. The other arguments take the new names.

    Returns:
        A task for each study that has a completed trial, or a pruned one that has reported.
    """
    past = studies_in(studies)
    outcomes, context, conditions = as_list(outcomes), as_list(context), as_list(conditions)
    usable = [study for study in past if any(trial.params for trial in _ran_well(study))]
    if not usable:
        raise ValueError("No study has a completed trial with parameters. Give other studies.")
    if empty := [study.study_name for study in past if study not in usable]:
        warn("Some studies were left out:", [f"No completed trial in {listing(empty)}."])
    trials = [trial for study in usable for trial in _ran_well(study)]
    unplanned = (trial for trial in trials if MEANT not in trial.system_attrs)
    distributions = {name: each for t in unplanned for name, each in t.distributions.items()}
    warn("Some choices cannot be told apart:", optuna_space.remarks_on_choices(distributions))
    renaming = Renaming.of(rename)
    holders: list[Study | FrozenTrial] = [*trials, *usable]
    known = {name for each in holders for name in each.user_attrs}
    known |= {name for trial in trials for name in trial.params}
    renaming.check_used(known | {name for study in usable for name in objective_names(study)})
    _check_attributes([*outcomes, *conditions], trials, "trial", renaming)
    _check_attributes(context, usable, "study", renaming)
    tasks = []
    for study in usable:
        own = [*study.user_attrs, *{name for t in _ran_well(study) for name in t.user_attrs}]
        named = ([renaming.old(n, own) for n in names] for names in (outcomes, context, conditions))
        tasks.append(renaming.task(_task(study, failures, *named)))
    return tasks


def _ran_well(study: Study) -> list[FrozenTrial]:
    """The trials that ran well, to their end or until they were pruned."""
    trials = study.get_trials(deepcopy=False)
    pruned = [t for t in trials if t.state == TrialState.PRUNED and t.intermediate_values]
    return sorted([*completed(trials), *pruned], key=lambda trial: trial.number)


def _check_attributes(
    names: list[str], holders: Iterable[Study | FrozenTrial], what: str, renaming: Renaming
) -> None:
    known = dict.fromkeys(renaming.new(name) for holder in holders for name in holder.user_attrs)
    if unknown := [name for name in names if name not in known]:
        raise unknown_name(f"user attribute of a {what} called", unknown[0], known)


def _task(
    study: Study, failures: bool, further: list[str], context: list[str], conditions: list[str]
) -> SourceTask:
    done, objectives = _ran_well(study), objective_names(study)
    space = _space(done, conditions)
    failed = [t for t in study.trials if failures and t.state == TrialState.FAIL and t.params]
    trials = sorted([*done, *failed], key=lambda trial: trial.number)
    results = [measured(trial, objectives) for trial in trials]
    reported = (name for each in results for name in each if name.startswith(CONSTRAINT))
    names = list(dict.fromkeys([*objectives, *reported, *further]))

    def cell(p: Parameter, trial: FrozenTrial, setting: Setting) -> float:
        if p.name in conditions:
            return number_of(p, trial.user_attrs.get(p.name, math.nan))
        return number_of(p, setting[p.name]) if p.name in setting else idle_number(p)

    rows = []
    for trial, found in zip(trials, results, strict=True):
        setting = setting_of(trial)
        x, y = [cell(p, trial, setting) for p in space], [found.get(n, math.nan) for n in names]
        rows.append(trial_of(trial, x, y))
    minimizes = [direction == StudyDirection.MINIMIZE for direction in study.directions]
    record = screened_as_history(Trials(space, names, tuple(rows), past=True), minimizes[0])
    stated = {name: study.user_attrs[name] for name in context if name in study.user_attrs}
    task = task_of(record, range(len(rows)), study.study_name, minimizes[0], stated, conditions)
    task.minimizes = dict(zip(objectives, minimizes, strict=True))
    return task


def _space(done: list[FrozenTrial], conditions: list[str]) -> Space:
    """All that the trials asked for, over every range that it had, and then the conditions."""
    seen = [
        Seen(
            {n: optuna_space.parameter(n, d) for n, d in t.distributions.items()},
            setting_of(t),
            True,
        )
        for t in done
    ]
    found: dict[str, Parameter] = {}
    for p in dict.fromkeys(p for trial in seen for p in trial.asked.values()):
        found[p.name] = union(found.get(p.name, p), p)
    stated: Mapping[str, list] = {n: [t.user_attrs.get(n) for t in done] for n in conditions}
    known = {name: cells for name, cells in stated.items() if any(c is not None for c in cells)}
    return Space([*with_rules(list(found.values()), seen), *(space_around(known) if known else ())])
