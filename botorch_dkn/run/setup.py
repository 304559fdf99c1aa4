"""Everything about a run but its trials."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from botorch_dkn._util import warn
from botorch_dkn.decision.acquisition import built_in
from botorch_dkn.decision.choose import Method
from botorch_dkn.decision.goal import Goal, check_risk, parse_goal
from botorch_dkn.decision.remarks import remarks_on_goal
from botorch_dkn.history.context import Context
from botorch_dkn.history.task import UNNAMED
from botorch_dkn.model.placement import Placement, by_outcome, place
from botorch_dkn.prior import DKNPrior
from botorch_dkn.space import Space
from botorch_dkn.space.region import Region


class Plan(NamedTuple):
    """A setup in the terms that `decision` takes."""

    placement: Placement
    goal: Goal
    region: Region
    method: Method


@dataclass(frozen=True, eq=False)
class Setup:
    """The arguments of `DKNOptimizer`, which describes them, as plain values."""

    prior: DKNPrior | Mapping[str, DKNPrior] | None
    space: Space
    context: Context
    seed: int = 0
    objective: str | None = None
    constraints: tuple[str, ...] = ()
    risk: float | None = None
    max_step: float | None = None
    outcomes: tuple[str, ...] = ()
    minimize: bool | None = None
    acquisition: str = "ei"
    beta: float = 4.0
    retrain: bool = False
    fallback: bool = True
    drift: bool = False

    @property
    def priors(self) -> dict[str, DKNPrior]:
        """The prior of each outcome that has one."""
        return {} if self.prior is None else by_outcome(self.prior)

    def plan(self) -> Plan:
        """Checks the setup, and warns of whatever in it may not mean what the user meant."""
        priors, minimize = self.priors, self.minimize
        method = Method(built_in(self.acquisition, self.beta), self.seed, self.fallback)
        if self.objective is not None and minimize is not None:
            raise ValueError("Give objective= or minimize=, not both. '-cost' minimises the cost.")
        names = list(dict.fromkeys([*self.outcomes, *priors]))
        if minimize is None:
            minimize = bool(names) and names[0] in priors and priors[names[0]].minimize
        known = names or [UNNAMED] * (self.objective is None)
        placement = place(priors, self.space, self.context)
        goal, region = parse_goal(
            self.space,
            known,
            self.objective,
            self.constraints,
            minimize,
            not names,
            placement.units,
        )
        goal = replace(goal, risk=self.risk, max_step=self.max_step)
        check_risk(goal, placement.failure is not None)
        placement.announced()
        remarks = remarks_on_goal(goal, region, placement, self.objective is not None)
        warn("The goal may not mean what you meant:", remarks)
        return Plan(placement, goal, region, method)
