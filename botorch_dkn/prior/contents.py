"""Everything that a prior consists of."""

from dataclasses import dataclass

from botorch_dkn.prior.family import Family
from botorch_dkn.recipe import Recipe
from botorch_dkn.space import Space


@dataclass(frozen=True)
class Training:
    """The record of how a prior was trained."""

    recipe: str
    seed: int
    tasks: int
    rows: int
    lowest: float
    highest: float
    steps: int
    interrupted: bool
    curve: tuple[tuple[int, float, float], ...]


@dataclass(frozen=True, eq=False)
class Contents:
    """A family of curves, and the units that turn it into the user's problem.

    An outcome `y` is `center + scale * z`, where `z` is what the family models.
    """

    space: Space
    minimize: bool
    outcome: str | None
    center: float
    scale: float
    family: Family
    training: Training

    @property
    def recipe(self) -> Recipe:
        """The options that the networks were built and trained with."""
        return self.family.network.recipe

    @property
    def size(self) -> float:
        """The magnitude of a normal outcome."""
        return abs(self.center) + self.scale

    def __deepcopy__(self, memo: dict[int, object]) -> "Contents":
        return self
