"""Everything that a user says about a run, apart from its trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

from torch import Tensor

from botorch_dkn._util import as_list, listing, plain, unknown_name
from botorch_dkn.decision.acquisition import built_in
from botorch_dkn.decision.botorch_acquisition import BoTorchAcquisition, copied
from botorch_dkn.decision.botorch_classes import AcquisitionClass, check_class
from botorch_dkn.decision.choose import Method
from botorch_dkn.decision.goal import Goal, check_risk
from botorch_dkn.decision.parsing import parse_goal
from botorch_dkn.history.context import Context, as_context
from botorch_dkn.history.task import UNNAMED, Conventions, outcome_names
from botorch_dkn.model.placement import Placement, by_outcome
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.space import Space
from botorch_dkn.space.conditions import Table, as_table, condition_names
from botorch_dkn.space.named import named_columns, one_setting, setting_rows
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region
from botorch_dkn.wording import option, worded


class Terms(NamedTuple):
    """What a run is after, and the settings that it may try."""

    goal: Goal
    region: Region


@dataclass(frozen=True)
class TableOptions:
    """How the command line reads a run's table of trials.

    Attributes:
        task: Whose rows to take: the system's name, or a column and that name.
        sheet: Which sheet of a workbook to take.
        outcome: The outcomes' columns, where they are not named as in the history.
        encoding: A text file's encoding.
        decimal: Its decimal mark.
        progression: The column of the progression, where it is not named as in the history.
        context: What the table stated when the run was saved.
    """

    task: Sequence[str] = ()
    sheet: str | None = None
    outcome: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    progression: str | None = None
    context: Context = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Setup:
    """The options of a run. `DKNOptimizer` describes them, and a run file stores them.

    Attributes:
        terms: For a front that holds its goal and its region as objects, and not as text.
    """

    prior: DKNPrior | Mapping[str, DKNPrior] | None
    space: Space
    context: Context = field(default_factory=dict)
    seed: int = 0
    objective: str | None = None
    constraints: tuple[str, ...] = ()
    risk: float | None = None
    max_step: float | None = None
    outcomes: tuple[str, ...] = ()
    minimize: bool | None = None
    acquisition: str = "ei"
    beta: float = 4.0
    botorch_acqf_class: AcquisitionClass | None = None
    botorch_acqf_options: Mapping[str, Any] = field(default_factory=dict)
    retrain: bool = False
    fallback: bool = True
    drift: bool = False
    fixed: Mapping[str, Any] = field(default_factory=dict)
    baseline: Mapping[str, Any] = field(default_factory=dict)
    conditions: tuple[str, ...] = ()
    expected_conditions: Table = field(default_factory=dict)
    reading: TableOptions = field(default_factory=TableOptions)
    terms: Terms | None = None

    def __post_init__(self) -> None:
        """Copies each option as a plain value, whatever type a front was given."""
        units = Conventions.merged(learned_by(p).conventions for p in self.priors.values()).units
        object.__setattr__(self, "space", self.space.in_units(units))
        converted: dict[str, Any] = {
            "prior": dict(self.prior) if isinstance(self.prior, Mapping) else self.prior,
            "context": as_context(self.context),
            "seed": int(self.seed),
            "constraints": tuple(as_list(self.constraints)),
            "outcomes": tuple(outcome_names(self.outcomes)) if self.outcomes else (),
            "minimize": None if self.minimize is None else bool(self.minimize),
            "risk": plain(self.risk),
            "max_step": plain(self.max_step),
            "beta": plain(self.beta),
            "botorch_acqf_options": copied(self.botorch_acqf_options or {}),
            "retrain": bool(self.retrain),
            "fallback": bool(self.fallback),
            "drift": bool(self.drift),
            "conditions": condition_names(self.conditions, self.space),
            "expected_conditions": as_table(self.expected_conditions, self.space),
            "baseline": self._named_baseline(),
            "fixed": one_setting(self.fixed, "fixed", self.space),
        }
        for name, value in converted.items():
            object.__setattr__(self, name, value)

    @property
    def priors(self) -> dict[str, DKNPrior]:
        """The prior of each outcome that has one."""
        return {} if self.prior is None else by_outcome(self.prior)

    def method(self, digits: int | None = None) -> Method:
        """How the trials are chosen."""
        acquisition = built_in(self.acquisition, self.beta)
        if (kind := self.botorch_acqf_class) is not None:
            if self.acquisition != Setup.acquisition:
                raise ValueError("Give acquisition= or botorch_acqf_class=, not both.")
            check_class(kind, self.botorch_acqf_options)
            acquisition = BoTorchAcquisition(kind, self.botorch_acqf_options)
        return Method(acquisition, self.seed, self.fallback, digits)

    def checked_terms(self, placement: Placement) -> Terms:
        """The goal and the region, or an error if they cannot be kept."""
        goal, region = self.terms or self._parsed(placement)
        if self.terms and self.constraints:
            region = self._further_constraints(goal, region)
        conditions = self.condition_columns(placement)
        self._check_conditions([self.space.names[i] for i in conditions], region)
        goal = replace(goal, risk=self.risk, max_step=self.max_step)
        if self.baseline:
            goal = replace(goal, baseline=self._baseline_setting(conditions))
        if goal.relative and goal.baseline is None:
            raise ValueError(
                f"The constraint {goal.texts[goal.relative[0].row]!r} is relative to a baseline, "
                f"and there is none. Name the setting that is in use with {option('baseline')}."
            )
        check_risk(goal, placement.failure is not None)
        region.holding(self.fixed)  # refuses a value that cannot be held
        return Terms(goal, region)

    def condition_columns(self, placement: Placement) -> list[int]:
        """The columns that the world sets: those of the history, and any that the user named."""
        names = {*placement.conditions, *self.conditions}
        return [i for i, name in enumerate(self.space.names) if name in names]

    def _check_conditions(self, names: list[str], region: Region) -> None:
        if self.expected_conditions and not self.expected_conditions.keys() & set(names):
            raise ValueError(
                f"expected_conditions has {listing(self.expected_conditions)}, but the conditions "
                f"are {listing(names) or 'none'}. Use their names, or name them with "
                f"{option('conditions')}."
            )
        if held := [name for name in names if name in self.fixed]:
            raise ValueError(
                f"{held[0]!r} is a condition, so it cannot be held throughout. Hold it in one "
                "call, or give it as expected_conditions."
            )
        for constraint in region.constraints:
            if used := [n for n in compress(self.space.names, constraint.columns) if n in names]:
                raise ValueError(
                    f"The constraint {constraint.text!r} is about the condition {used[0]!r}, which "
                    "no search can choose. Constrain parameters or outcomes."
                )

    def _further_constraints(self, goal: Goal, region: Region) -> Region:
        """Constraints on parameters that are given as text, beside the terms."""
        outcomes = [name for name in goal.outcomes if name not in self.space.names] or [UNNAMED]
        parsed, own = parse_goal(self.space, outcomes, None, self.constraints, False)
        if parsed.texts:
            raise ValueError(
                f"{parsed.texts[0]!r} is about outcomes. Give it to the experiment as an outcome "
                "constraint: constraints= is for parameters."
            )
        return region.cut(own.constraints)

    def idle_options(self, goal: Goal) -> list[str]:
        """A note on each option that was given and can have no effect."""
        ordered = any(not isinstance(p, Categorical) for p in self.space)
        idle = {
            "acquisition='ucb' is for one objective. With several, the search uses the expected "
            "improvement of the hypervolume.": self.acquisition == "ucb"
            and len(goal.objectives) > 1,
            "beta is for acquisition='ucb'.": self.beta != Setup.beta and self.acquisition != "ucb",
            "botorch_acqf_options needs botorch_acqf_class.": bool(self.botorch_acqf_options)
            and self.botorch_acqf_class is None,
            "retrain needs a prior.": self.retrain and self.prior is None,
            "fallback=False needs a prior.": not self.fallback and self.prior is None,
            "max_step limits no category.": self.max_step is not None and not ordered,
        }
        return [note for note, applies in idle.items() if applies]

    def _named_baseline(self) -> dict[str, Any]:
        given = self.baseline
        if (
            given is not None
            and len(given)
            and named_columns(given, "baseline", self.space) is None
        ):
            (given,) = self.space.to_dicts(setting_rows(self.space, given, "baseline"))
        return one_setting(given, "baseline", self.space)

    def _baseline_setting(self, conditions: list[int]) -> Tensor:
        if unknown := [name for name in self.baseline if name not in self.space.names]:
            raise unknown_name("parameter", unknown[0], self.space.names)
        return setting_rows(self.space, {**self.fixed, **self.baseline}, "baseline", conditions)[0]

    def _parsed(self, placement: Placement) -> tuple[Goal, Region]:
        if self.objective is not None and self.minimize is not None:
            remedy = worded(
                "Give objective= or minimize=, not both.",
                "Give the direction in --objective alone.",
            )
            raise ValueError(f"{remedy} '-cost' minimises the cost.")
        priors, minimize = placement.given, self.minimize
        names = list(dict.fromkeys([*self.outcomes, *priors]))
        if minimize is None:
            minimize = bool(names) and names[0] in priors and priors[names[0]].minimize
        any_name = not names  # with no outcome known, the expressions introduce them
        if any_name and self.objective is None:
            names = [UNNAMED]
        return parse_goal(
            self.space, names, self.objective, self.constraints, minimize, any_name, placement.units
        )
