"""Everything that a prior consists of."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from botorch_dkn.capacity import MAX_TASKS
from botorch_dkn.history.blends import Blend
from botorch_dkn.history.task import UNNAMED, Conventions
from botorch_dkn.prior.audit import FIGURES, Ledger, Roster
from botorch_dkn.prior.margin import Margin
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.prior.variables import Variables
from botorch_dkn.space import Space
from botorch_dkn.space.conditions import Table
from botorch_dkn.space.parameters import Categorical


@dataclass(frozen=True, eq=False)
class Learned:
    """The inside of a `DKNPrior`.

    Attributes:
        space: The parameters.
        minimize: Whether a smaller first outcome is better.
        outcomes: A prior for each.
        failure: Where trials failed, if enough did.
        variables: What the sources stated about themselves.
        conventions: How their table was read.
        directed: Whether `minimize` was stated in training, and is not a guess.
        blends: The groups of parameters that add up to one constant in every logged row.
        leading: Whether the first outcome had a direction in training, stated or by default.
        conditions: Some of the logged rows, for the columns that the world set.
        usual: Each column's median in the logs, or its commonest category.
        minimizes: Whether each later outcome is minimised, where the tasks said so.
        roster: The tasks, unless the prior is from before they were kept.
        note: The user's own.
    """

    space: Space
    minimize: bool
    outcomes: tuple[OutcomePrior, ...]
    failure: Margin | None = None
    variables: Variables = Variables()
    conventions: Conventions = field(default_factory=Conventions)
    directed: bool = True
    blends: tuple[Blend, ...] = ()
    leading: bool = True
    conditions: Table = field(default_factory=dict)
    usual: tuple[float, ...] = ()
    minimizes: Mapping[str, bool] = field(default_factory=dict)
    roster: Roster | None = None
    note: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "space", self.space.in_units(self.conventions.units))

    @property
    def logged_settings(self) -> Tensor:
        """Some of the history's settings, spread over all that it had."""
        space, anchors = self.space, self.outcomes[0].summary.anchors
        anchors = anchors if len(anchors) else space.encode(space.bounds)
        blocks = anchors.split([space.column_of.count(i) for i in range(len(space))], dim=1)
        X = space.from_unit(torch.stack([block[:, 0] for block in blocks], dim=1))
        for i, p in enumerate(space):
            if isinstance(p, Categorical):
                X[:, i] = blocks[i].argmax(1)
        return X

    @property
    def audit(self) -> tuple[Roster, Ledger]:
        """The tasks and their first outcome. An older prior has only its curves to show."""
        first = self.outcomes[0]
        if self.roster is not None and first.ledger is not None:
            return self.roster, first.ledger
        curves = len(first.summary.shares)
        figures = torch.full(
            (curves or min(first.training.tasks, MAX_TASKS), len(FIGURES)), torch.nan
        ).double()
        if curves:
            levels, scales, shapes, _ = first.sources
            values = first.units.restore(levels + scales * (first.anchor_curves @ shapes.T))
            values = values.clamp(first.training.lowest, first.training.highest)
            figures[:, 1], figures[:, 2] = values.aminmax(dim=0)
        names = [f"unnamed {number}" for number in range(1, len(figures) + 1)]
        shares = torch.tensor([(k, k, 1) for k in range(curves)]).double().view(-1, 3)
        return Roster.of(names, [{}] * len(names)), Ledger(figures, shares)

    @property
    def usual_setting(self) -> Tensor:
        """`usual` as a tensor."""
        return torch.tensor(self.usual, dtype=torch.float64)

    @property
    def labels(self) -> list[str]:
        """The outcomes' names, with a stand-in for one that has none."""
        return [outcome.name or UNNAMED for outcome in self.outcomes]

    @property
    def interrupted(self) -> bool:
        """Whether training was cut short."""
        return any(part.training.interrupted for part in self.outcomes)

    def __deepcopy__(self, memo: dict[int, object]) -> "Learned":
        return self
