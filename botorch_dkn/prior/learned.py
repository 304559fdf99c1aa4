"""Everything that a prior consists of."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from botorch_dkn.history.blends import Blend
from botorch_dkn.history.task import UNNAMED, Conventions
from botorch_dkn.prior.margin import Margin
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.prior.variables import Variables
from botorch_dkn.space import Space
from botorch_dkn.space.conditions import Table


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
        leading: Whether the first outcome was the first in training too, and so had a direction.
        conditions: Some of the logged rows, for the columns that the world set.
        usual: Each column's median in the logs, or its commonest category.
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
