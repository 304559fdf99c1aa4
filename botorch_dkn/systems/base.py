"""What every simulated system has in common."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from botorch_dkn._util import as_tensor
from botorch_dkn.space import Space


class System(ABC):
    """A closed loop to tune. Call it with `n x d` settings to get `n x 1` outcomes.

    Attributes:
        space: The parameters to tune, shared by the whole family.
        outcome: The name of what a trial measures.
        minimize: Whether a smaller outcome is better.
    """

    space: ClassVar[Space]
    outcome: ClassVar[str] = "cost"
    minimize: ClassVar[bool] = True

    def __init__(self, noise: float, seed: int) -> None:
        if not noise >= 0:
            raise ValueError(f"noise is {noise}. Give a standard deviation, zero or more.")
        self.noise = noise
        self._rng = np.random.default_rng(seed)

    @classmethod
    def sample(cls, seed: int, *, noise: float = 0.0) -> Self:
        """A random member of the family, whose outcomes have standard deviation `noise`."""
        return cls(**cls._draw(np.random.default_rng([seed, 1])), noise=noise, seed=seed)

    def __call__(self, X: Any) -> Tensor:
        """Runs one trial for each row of `X`."""
        Y = self._run(self._settings(X))
        return torch.from_numpy(Y + self.noise * self._rng.standard_normal(len(Y)))[:, None]

    def _settings(self, X: Any) -> np.ndarray:
        settings = torch.atleast_2d(as_tensor(X, "X"))
        self.space.check(settings, "X")
        return settings.numpy()

    @staticmethod
    @abstractmethod
    def _draw(rng: np.random.Generator) -> dict[str, Any]:
        """Constructor arguments for a random member."""

    @abstractmethod
    def _run(self, X: np.ndarray) -> np.ndarray:
        """The outcomes, before noise."""
