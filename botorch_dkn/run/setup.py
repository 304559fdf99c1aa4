"""Everything that a user says about a run, apart from its trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from botorch_dkn._util import unknown_name
from botorch_dkn.decision.acquisition import Acquisition, built_in
from botorch_dkn.decision.choose import Method
from botorch_dkn.decision.goal import Goal, check_risk, parse_goal
from botorch_dkn.history.context import Context, as_context
from botorch_dkn.history.task import UNNAMED, outcome_names
from botorch_dkn.model.placement import Placement, by_outcome
from botorch_dkn.prior import DKNPrior
from botorch_dkn.space import Space
from botorch_dkn.space.named import named_columns, one_setting, setting_rows
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.space.region import Region


class Terms(NamedTuple):
    """What a run is after, and the settings that it may try."""

    goal: Goal
    region: Region


@dataclass(frozen=True)
class Reading:
    """How the command line reads a run's table of trials.

    Attributes:
        task: Whose rows to take: the system's name, or a column and that name.
        sheet: Which sheet of a workbook to take.
        outcome: The outcomes' columns, where they are not named as in the history.
        encoding: A text file's encoding.
        decimal: Its decimal mark.
        context: What the table stated when the run was saved.
    """

    task: Sequence[str] = ()
    sheet: str | None = None
    outcome: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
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
    acquisition: str | Acquisition = "ei"
    beta: float = 4.0
    retrain: bool = False
    fallback: bool = True
    drift: bool = False
    fixed: Mapping[str, Any] = field(default_factory=dict)
    baseline: Mapping[str, Any] = field(default_factory=dict)
    reading: Reading = field(default_factory=Reading)
    terms: Terms | None = None

    def __post_init__(self) -> None:
        """Copies each option as a plain value, whatever type a front was given."""
        constraints = [self.constraints] if isinstance(self.constraints, str) else self.constraints
        plain: dict[str, Any] = {
            "prior": dict(self.prior) if isinstance(self.prior, Mapping) else self.prior,
            "context": as_context(self.context),
            "seed": int(self.seed),
            "constraints": tuple(constraints or ()),
            "outcomes": tuple(outcome_names(self.outcomes)) if self.outcomes else (),
            "minimize": None if self.minimize is None else bool(self.minimize),
            "retrain": bool(self.retrain),
            "fallback": bool(self.fallback),
            "drift": bool(self.drift),
            "baseline": self._named_baseline(),
            "fixed": one_setting(self.fixed, "fixed"),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def priors(self) -> dict[str, DKNPrior]:
        """The prior of each outcome that has one."""
        return {} if self.prior is None else by_outcome(self.prior)

    def method(self) -> Method:
        """How the trials are chosen."""
        acquisition = self.acquisition
        if not isinstance(acquisition, Acquisition):
            acquisition = built_in(acquisition, self.beta)
        return Method(acquisition, self.seed, self.fallback)

    def checked_terms(self, placement: Placement) -> Terms:
        """The goal and the region, or an error if they cannot be kept."""
        goal, region = self.terms or self._parsed(placement)
        goal = replace(goal, risk=self.risk, max_step=self.max_step)
        if self.baseline:
            goal = replace(goal, baseline=self._baseline_setting())
        if goal.relative and goal.baseline is None:
            raise ValueError(
                f"The constraint {goal.texts[goal.relative[0].row]!r} is relative to a baseline, "
                "and there is none. Name the setting that is in use with baseline=."
            )
        check_risk(goal, placement.failure is not None)
        region.holding(self.fixed)  # refuses a value that cannot be held
        return Terms(goal, region)

    def idle_options(self, goal: Goal) -> list[str]:
        """A note on each option that was given and can have no effect."""
        ordered = any(not isinstance(p, Categorical) for p in self.space)
        idle = {
            "acquisition='ucb' is for one objective. With several, the search uses the expected "
            "improvement of the hypervolume.": self.acquisition == "ucb"
            and len(goal.objectives) > 1,
            "beta is for acquisition='ucb'.": self.beta != Setup.beta and self.acquisition != "ucb",
            "retrain needs a prior.": self.retrain and self.prior is None,
            "fallback=False needs a prior.": not self.fallback and self.prior is None,
            "max_step limits no category.": self.max_step is not None and not ordered,
        }
        return [note for note, applies in idle.items() if applies]

    def _named_baseline(self) -> dict[str, Any]:
        given = self.baseline
        if given is not None and len(given) and named_columns(given, "baseline") is None:
            (given,) = self.space.to_dicts(setting_rows(self.space, given, "baseline"))
        return one_setting(given, "baseline")

    def _baseline_setting(self) -> Tensor:
        if unknown := [name for name in self.baseline if name not in self.space.names]:
            raise unknown_name("parameter", unknown[0], self.space.names)
        return setting_rows(self.space, {**self.fixed, **self.baseline}, "baseline")[0]

    def _parsed(self, placement: Placement) -> tuple[Goal, Region]:
        if self.objective is not None and self.minimize is not None:
            raise ValueError("Give objective= or minimize=, not both. '-cost' minimises the cost.")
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
