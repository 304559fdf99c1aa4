"""Everything that a prior consists of."""

from dataclasses import dataclass, field
from functools import cached_property

from botorch_dkn.history.blends import Blend, find_blends
from botorch_dkn.history.task import UNNAMED, Conventions
from botorch_dkn.prior.facts import Facts
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.space import Space


@dataclass(frozen=True, eq=False)
class Learned:
    """The inside of a `DKNPrior`.

    Attributes:
        space: The parameters.
        minimize: Whether a smaller first outcome is better.
        outcomes: A prior for each.
        failure: The prior of an outcome that is 1 where a run failed, if enough did.
        facts: What the sources stated about themselves.
        conventions: How their table was read.
        directed: Whether `minimize` was stated in training, and is not a guess.
    """

    space: Space
    minimize: bool
    outcomes: tuple[OutcomePrior, ...]
    failure: OutcomePrior | None = None
    facts: Facts = Facts()
    conventions: Conventions = field(default_factory=Conventions)
    directed: bool = True

    @cached_property
    def blends(self) -> list[Blend]:
        """The groups of parameters that add up to one constant in the logged settings."""
        return find_blends(self.space, self.outcomes[0].summary.anchors)

    @property
    def labels(self) -> list[str]:
        """The outcomes' names, with a stand-in for one that has none."""
        return [outcome.name or UNNAMED for outcome in self.outcomes]

    @property
    def parts(self) -> tuple[OutcomePrior, ...]:
        """The outcomes' priors and then that of failure, if there is one."""
        return self.outcomes if self.failure is None else (*self.outcomes, self.failure)

    @property
    def interrupted(self) -> bool:
        """Whether training was cut short."""
        return any(part.training.interrupted for part in self.parts)

    def __deepcopy__(self, memo: dict[int, object]) -> "Learned":
        return self
