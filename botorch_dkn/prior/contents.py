"""Everything that a prior consists of."""

from dataclasses import dataclass
from typing import NamedTuple

from botorch_dkn.prior.family import Family
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.prior.warp import Warp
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


class Twin(NamedTuple):
    """A second family, learned from warped outcomes, with their center and scale."""

    warp: Warp
    center: float
    scale: float
    family: Family


@dataclass(frozen=True, eq=False)
class Contents:
    """A family of curves, and the units that turn it into the user's problem.

    An outcome `y` is `center + scale * z`, where `z` is what the family models. A history with a
    long tail of bad outcomes also gives a twin, which guides the search and makes no predictions.
    """

    space: Space
    minimize: bool
    outcome: str | None
    center: float
    scale: float
    family: Family
    training: Training
    twin: Twin | None = None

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
