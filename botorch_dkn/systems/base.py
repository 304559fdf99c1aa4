"""What every simulated system has in common."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from botorch_dkn.space import Space
from botorch_dkn.space.named import as_settings, setting_rows


class System(ABC):
    """A closed loop to tune. Call it with `n x d` settings to get `n x 1` outcomes.

    Args:
        noise: The standard deviation of the noise on the first outcome.
        seed: Seeds that noise.

    Attributes:
        space: The parameters to tune, shared by the whole family.
        outcome: The name of what a trial measures.
        minimize: Whether a smaller outcome is better.
        outcomes: That name, and those of any further outcomes that are worth limiting.
        conditions: The last columns of the space, if the world sets any.
    """

    space: ClassVar[Space]
    outcome: ClassVar[str] = "cost"
    minimize: ClassVar[bool] = True
    outcomes: ClassVar[tuple[str, ...]]
    conditions: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls.outcomes = (cls.outcome, *getattr(cls, "outcomes", ())[1:])

    def __init__(self, noise: float, seed: int) -> None:
        if not noise >= 0:
            raise ValueError(f"noise is {noise}. Give a standard deviation, zero or more.")
        self.noise = noise
        self._rng = np.random.default_rng(seed)

    @classmethod
    def sample(cls, seed: int, *, noise: float = 0.0) -> Self:
        """Draws a member of the family.

        Args:
            seed: The same seed gives the same member.
            noise: The standard deviation of the noise on its first outcome.

        Returns:
            The system.
        """
        return cls(**cls._draw(np.random.default_rng([seed, 1])), noise=noise, seed=seed)

    def __call__(self, X: Any) -> Tensor:
        """Runs one trial for each row of `X`.

        Args:
            X: `n x d` settings.

        Returns:
            The `n x 1` values of the first outcome.
        """
        return self.measure(X)[:, :1]

    def measure(self, X: Any) -> Tensor:
        """Runs one trial for each row of `X`, and measures every outcome.

        Args:
            X: `n x d` settings.

        Returns:
            A column for each of `outcomes`. Only the first has noise.
        """
        Y = np.atleast_2d(self._run(self._settings(X))).T.copy()
        Y[:, 0] += self.noise * self._rng.standard_normal(len(Y))
        return torch.from_numpy(Y)

    def on_new_days(self, X: Any) -> Tensor:
        """Draws new conditions.

        Args:
            X: `n x d` settings.

        Returns:
            The same settings, each with the new conditions in the place of its own.
        """
        given = range(len(self.space) - len(self.conditions), len(self.space))
        rows = setting_rows(self.space, X, "X", list(given)).clone()
        rows[:, given.start :] = torch.from_numpy(self._draw_conditions(len(rows)))
        return rows

    def _draw_conditions(self, n: int) -> np.ndarray:
        return np.empty((n, 0))

    @property
    def context(self) -> dict[str, float]:
        """The values that set this member apart from the rest of its family."""
        return {name: getattr(self, name) for name in self._draw(np.random.default_rng(0))}

    def _settings(self, X: Any) -> np.ndarray:
        settings = torch.atleast_2d(as_settings(self.space, X, "X"))
        self.space.check(settings, "X")
        return settings.numpy()

    @staticmethod
    @abstractmethod
    def _draw(rng: np.random.Generator) -> dict[str, Any]:
        """Constructor arguments for a random member."""

    @abstractmethod
    def _run(self, X: np.ndarray) -> np.ndarray:
        """The `n` outcomes before noise, or a row of them for each of `outcomes`."""
