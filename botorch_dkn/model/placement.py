"""Places priors on a target's space and context, and notes what is new to them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import warn
from botorch_dkn.history.context import Context, as_context
from botorch_dkn.history.task import Conventions
from botorch_dkn.model.failure import FailurePrior
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.prior.variables import check_context_names
from botorch_dkn.space import Space, resolve_space
from botorch_dkn.space.conditions import Table
from botorch_dkn.space.matching import SpaceMap
from botorch_dkn.space.named import bounds_by_name
from botorch_dkn.space.parameters import Parameter

WIDER = "Forecasts are wider for it."
UNLEARNED = "The prior has not learned what the context does, so the first forecasts may be off."


class Placement(NamedTuple):
    """All that is known about a target before its trials."""

    given: Mapping[str, DKNPrior]
    priors: dict[str, TargetPrior]
    failure: FailurePrior | None
    context: Context
    notes: list[str]
    space: Space

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each outcome in the history."""
        records = {name: prior.outcome.training for name, prior in self.priors.items()}
        return {name: (record.lowest, record.highest) for name, record in records.items()}

    @property
    def rows(self) -> int:
        """How many trials the history has."""
        return max((prior.outcome.training.rows for prior in self.priors.values()), default=0)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each outcome and parameter whose table gave one."""
        found: dict[str, str] = {}
        for name, prior in self.given.items():
            units = learned_by(prior).conventions.units
            found |= {**units, name: units.get(prior.outcome or "", "")}
        return found

    @property
    def conventions(self) -> Conventions:
        """How the history's tables were read."""
        return Conventions.merged(learned_by(prior).conventions for prior in self.given.values())

    def sizes(self, outcomes: Sequence[str]) -> Tensor:
        """The largest magnitude of each outcome in the history, or 0 if it has no prior."""
        sizes = [max(map(abs, self.ranges.get(name, (0.0,)))) for name in outcomes]
        return torch.tensor(sizes, dtype=torch.float64)

    @property
    def conditions(self) -> Table:
        """The history's conditions, under the names of the target's columns."""
        found: Table = {}
        for outcome, prior in self.given.items():
            columns, table = self.priors[outcome].mapping.columns, learned_by(prior).conditions
            found = {self.space.names[columns[n]]: table[n] for n in table if n in columns} | found
        return found

    def column(self, name: str) -> int | None:
        """The target's column for a parameter of the priors, if it has that parameter."""
        columns = (prior.mapping.columns for prior in self.priors.values())
        return next((each[name] for each in columns if name in each), None)


def by_outcome(prior: DKNPrior | Mapping[str, DKNPrior]) -> dict[str, DKNPrior]:
    """A prior for each outcome, from one prior or from a dictionary of them."""
    if not isinstance(prior, Mapping):
        labels = learned_by(prior).labels
        return {name: prior[name] if len(labels) > 1 else prior for name in labels}
    if not prior:
        raise ValueError(
            "The dictionary of priors is empty. Give a prior for at least one outcome."
        )
    return {
        name: each[name] if len(learned_by(each).outcomes) > 1 else each
        for name, each in prior.items()
    }


def target_space(prior: DKNPrior, space: Iterable[Parameter] | None, bounds: Any) -> Space:
    """The target's space as a caller gave it, in either of the two ways, or else the prior's."""
    known = learned_by(prior).space
    if hasattr(bounds, "keys"):
        bounds = bounds_by_name(known, bounds)
    own = resolve_space(space, bounds)
    if own is not None and bounds is not None:
        own = known.within(own)
    if own is None:
        return known
    return own.idling_as(known).in_units(learned_by(prior).conventions.units)


def place(priors: Mapping[str, DKNPrior], space: Space, context: Any) -> Placement:
    """Each prior's first outcome on the target, and the first prior of failure among them."""
    context, learned = as_context(context), {name: learned_by(p) for name, p in priors.items()}
    if priors:
        check_context_names(
            context, [name for each in learned.values() for name in each.variables.names]
        )
    for each in learned.values():
        context = each.variables.read(context, each.conventions.units)
    placed, failure, notes = {}, None, []
    for name, each in learned.items():
        mapping = SpaceMap(
            each.space,
            each.space if space == each.space else space,
            each.usual_setting,
            [*each.conditions],
        )
        sign = -1.0 if each.minimize and each.leading else 1.0
        placed[name] = TargetPrior(each.outcomes[0], mapping, context, sign)
        stated = each.variables.encode(context)
        if failure is None and each.failure is not None:
            failure = FailurePrior(each.failure, mapping, stated.values)
        effect = WIDER if each.outcomes[0].context else UNLEARNED
        notes += mapping.notes + [f"{note} {effect}" for note in stated.notes]
    return Placement(priors, placed, failure, context, list(dict.fromkeys(notes)), space)


def place_alone(
    prior: DKNPrior, space: Iterable[Parameter] | None, bounds: Any, context: Any
) -> TargetPrior:
    """A prior's first outcome on a target, with one warning for all that is new to it."""
    name = learned_by(prior).labels[0]
    placement = place({name: prior}, target_space(prior, space, bounds), context)
    warn("The target differs from the history:", placement.notes)
    return placement.priors[name]
