"""The sampler. It plans a whole trial at once, and hands the values out as they are asked for."""

import math
import secrets
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any

from botorch.acquisition import AcquisitionFunction
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, PartialFixedSampler
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from botorch_dkn._util import as_list, exclusive, listing, warn
from botorch_dkn.decision.botorch_acquisition import copied
from botorch_dkn.decision.botorch_classes import check_class
from botorch_dkn.decision.choose import Exhausted
from botorch_dkn.decision.goal import check_shares
from botorch_dkn.decision.remarks import BLENDS, remarks_on_blends
from botorch_dkn.history.context import as_context
from botorch_dkn.history.trials import RAN_WELL
from botorch_dkn.model.placement import by_outcome
from botorch_dkn.optuna.distributions import Setting, drawn_from, label
from botorch_dkn.optuna.plans import MEANT, attributes_of, claim, whole
from botorch_dkn.optuna.target import Target
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.prior.variables import check_context_names
from botorch_dkn.run import Run, Warner

CONFIRMING = "If such values are measurements, call trial.set_user_attr('measured', True)."


class DKNSampler(BaseSampler):
    """An Optuna sampler that uses a prior from trial 0, and makes `DKNOptimizer`'s trials.

    It keeps nothing outside the study's storage, so a study can be resumed with a new sampler.

    Args:
        prior: The result of `meta_train`, a dictionary of priors by outcome, or None for a
            standard GP. Parameters are matched by name, and objectives by name or else in order.
        seed: The same seed and results give the same trials. With None, a seed is drawn.
        context: What is known about this system, by name.
        constraints: Constraints on parameters, as `"width % heads == 0"`, or on outcomes that the
            trials report with `set_user_attr`. Those from `set_constraint` are kept without this.
        risk: The share of trials that may break a constraint or fail, as 0.05.
        max_step: The share of each range by which a trial may differ from the one before.
        baseline: The setting that is in use today, by name. A constraint may be relative to it, and
            the first step counts from it.
        drift: Whether the system may change between trials.
        expected_conditions: The conditions to be best for. A trial states its own with
            `set_user_attr`, before its first `suggest` if they are known by then.
        botorch_acqf_class: A BoTorch acquisition function to use once a trial has completed. The
            constraints, `risk` and `max_step` are kept as before.
        botorch_acqf_options: Its options, as in Ax.

    Examples:
        >>> import optuna
        >>> from botorch_dkn import meta_train
        >>> from botorch_dkn.systems import PaperSystem, source_tasks
        >>> prior = meta_train(source_tasks(PaperSystem, n_tasks=4, n_trials=8), steps=40)
        >>> plant = PaperSystem()
        >>> study = optuna.create_study(direction="maximize", sampler=DKNSampler(prior))
        >>> study.optimize(lambda trial: plant([trial.suggest_float("r", -10, 10)]).item(), 2)
        >>> list(study.best_params)
        ['r']
    """

    def __init__(
        self,
        prior: DKNPrior | Mapping[str, DKNPrior] | None,
        *,
        seed: int | None = 0,
        context: Mapping[str, Any] | None = None,
        constraints: Iterable[str] | None = None,
        risk: float | None = None,
        max_step: float | None = None,
        baseline: Mapping[str, Any] | None = None,
        drift: bool = False,
        expected_conditions: Any = None,
        botorch_acqf_class: type[AcquisitionFunction] | None = None,
        botorch_acqf_options: Mapping[str, Any] | None = None,
    ) -> None:
        check_context_names(as_context(context), [n for p in _priors(prior) for n in p.context])
        check_shares(risk, max_step)
        if botorch_acqf_class is not None:
            check_class(botorch_acqf_class, botorch_acqf_options or {})
        self._prior = prior
        self._options: dict[str, Any] = {
            "seed": secrets.randbits(32) if seed is None else seed,
            "context": context,
            "constraints": as_list(constraints),
            "risk": risk,
            "max_step": max_step,
            "baseline": dict(baseline or {}),
            "drift": drift,
            "expected_conditions": expected_conditions,
            "botorch_acqf_class": botorch_acqf_class,
            "botorch_acqf_options": copied(botorch_acqf_options or {}),
        }
        self._warner = Warner(CONFIRMING)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """None, since Optuna would silently replace a value that a changed range leaves out."""
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """The planned values of some parameters."""
        return self._values(study, trial, search_space) if search_space else {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        """The planned value of one parameter."""
        return self._values(study, trial, {param_name: param_distribution})[param_name]

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Says if the trial ran at other values than those whose safety was checked."""
        guarded = any(self._options[name] for name in ("constraints", "risk", "max_step"))
        meant = attributes_of(study, trial).get(MEANT)
        if guarded and meant and (changed := _departures(trial, meant)):
            note = f"Trial {trial.number} ran at other values of {listing(changed)} than planned."
            cause = (
                "Optuna does not ask the sampler about a range of one value. If a range depends on "
                "other parameters, give the sampler that rule as a constraint too."
            )
            warn("The constraints, the risk and max_step may not have been kept:", [note, cause])

    def _run_with(self, study: Study, trial: FrozenTrial) -> Run:
        return Target(study, trial, {}, {}, self._prior, self._options, judged=True).run

    @exclusive()  # so that each of several threads sees the others' plans
    def _values(
        self, study: Study, trial: FrozenTrial, asked: Mapping[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Values from the trial's plan, which is made anew whenever it no longer fits."""
        attributes = attributes_of(study, trial)
        meant = attributes.get(MEANT, {})
        held = {**_partly_fixed(study), **attributes.get("fixed_params", {}), **trial.params}
        fits = all(drawn_from(each, meant.get(name, math.nan)) for name, each in asked.items())
        settled = fits and not _departures(trial, meant)
        while not settled:
            target = Target(study, trial, asked, held, self._prior, self._options)
            plan = self._planned(target, trial.user_attrs)
            meant = target.in_study_names(plan)
            settled = claim(study, trial, plan, meant, partial(target.clashes, plan))
        values = {name: drawn_from(each, meant[name])[0] for name, each in asked.items()}
        if any(
            learned_by(each).blends for each in _priors(self._prior)
        ):  # only the values that are handed out show whether the parts add up
            target = Target(study, trial, asked, held, self._prior, self._options)
            run, x = target.run, target.numbers(target.renamed(held | values))
            warn(BLENDS, remarks_on_blends(x[None], run.region, run.placement))
        return values

    def _planned(self, target: Target, attributes: Mapping[str, Any]) -> Setting:
        """The next trial under the stated conditions, without the parameters that do not apply."""
        run, held = target.run, target.held
        warn("The sampler cannot use all that it was given:", self._warner.unsaid(target.lapses))
        self._warner.about_setup(run)
        self._warner.about_record(run)
        self._warner.about_baseline(run)
        if target.lapses and not len(run.trials):  # only the baseline is known to be safe
            held = {**run.setup.baseline, **held}
        possible = compress(run.space.names, ~target.numbers(held).isnan())
        run = run.forced({name: held[name] for name in possible}, target.wishes)
        today = run.split({n: x for n, x in attributes.items() if n in run.space.names})[1]
        try:
            run = run.asked(fixed=today, final=False)
        except Exhausted:  # a sampler must give a value, so a setting is run once more
            run = run.keeping(*RAN_WELL).asked(fixed=today, final=False)
        return run.settings(run.trials.X[-1]) | held


def run_with(study: Study, trial: FrozenTrial) -> Run:
    """The study as its sampler sees it, with one trial last. Other samplers have no prior."""
    sampler = whole(study).sampler
    while isinstance(sampler, PartialFixedSampler):
        sampler = sampler._base_sampler
    return (sampler if isinstance(sampler, DKNSampler) else DKNSampler(None))._run_with(
        study, trial
    )


def _priors(prior: DKNPrior | Mapping[str, DKNPrior] | None) -> list[DKNPrior]:
    return [] if prior is None else list(by_outcome(prior).values())


def _partly_fixed(study: Study) -> dict[str, Any]:
    """The values that any `PartialFixedSampler` around this one will give."""
    sampler, found = whole(study).sampler, dict[str, Any]()
    while isinstance(sampler, PartialFixedSampler):
        found = sampler._fixed_params | found
        sampler = sampler._base_sampler
    return found


def _departures(trial: FrozenTrial, meant: Mapping[str, Any]) -> list[str]:
    """The parameters to which something else than the plan has given a value."""
    return [
        name
        for name, value in trial.params.items()
        if name in meant
        and label(value) != label(meant[name])
        and [*map(label, drawn_from(trial.distributions[name], meant[name]))] != [label(value)]
    ]
