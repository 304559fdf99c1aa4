"""The nonlinear closed loop of the paper's experiment."""

from typing import Any

import numpy as np
import torch
from scipy.integrate import odeint
from torch import Tensor

from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Real
from botorch_dkn.systems.base import System

TRIAL_SECONDS = 10.0
SAMPLES_PER_TRIAL = 50


class PaperSystem(System):
    """A two-state plant whose reference `r` is tuned while it runs. `J` is maximised.

    A trial holds `r` for 10 s and then reads `J`. The state is never reset: each trial starts
    where the last one ended.

    Args:
        theta: The two unknown plant constants. The default is the paper's target; `sample`
            draws both from 1 to 6.
        noise: The standard deviation of the measurement noise on `J`.
        seed: Seeds that noise.
    """

    space = Space([Real("r", -10, 10)])
    outcome = "J"
    minimize = False

    def __init__(
        self, theta: tuple[float, float] = (2.0, 5.0), *, noise: float = 0.0, seed: int = 0
    ) -> None:
        super().__init__(noise, seed)
        if len(theta) != 2 or not theta[1] > 0:
            raise ValueError(f"theta is {theta}. Give two numbers, the second positive.")
        self.theta = theta
        self._samples = [np.zeros((1, 4))]

    @property
    def trajectory(self) -> dict[str, np.ndarray]:
        """`time`, `x1`, `x2` and `r` over every trial so far."""
        return dict(zip(("time", "x1", "x2", "r"), np.vstack(self._samples).T, strict=True))

    @property
    def context(self) -> dict[str, float]:
        """The two plant constants."""
        return {"theta1": self.theta[0], "theta2": self.theta[1]}

    @property
    def best_setting(self) -> float:
        """The `r` whose steady state is best."""
        return float(np.clip(-3 * self.theta[0] / self.theta[1], -10, 10))

    def steady_state(self, X: Any) -> Tensor:
        """Computes where the plant settles, at x1 = r / 6. This does not run the plant.

        Args:
            X: `n x 1` values of `r`.

        Returns:
            The `n x 1` values of `J`.
        """
        return torch.from_numpy(self._performance(self._settings(X) / 6))

    def regret(self, X: Any) -> Tensor:
        """Compares settings with the best one. This does not run the plant.

        Args:
            X: `n x 1` values of `r`.

        Returns:
            How far each settles below the best one.
        """
        return (self.steady_state([[self.best_setting]]) - self.steady_state(X)).clamp_min(0)

    @staticmethod
    def _draw(rng: np.random.Generator) -> dict[str, Any]:
        return {"theta": tuple(rng.uniform(1, 6, 2).tolist())}

    def _performance(self, x1: np.ndarray) -> np.ndarray:
        return 1 - self.theta[0] * x1 - self.theta[1] * x1**2

    def _rates(self, state: np.ndarray, _time: float, r: float) -> tuple[float, float]:
        (x1, x2), (a, b) = state.tolist(), self.theta
        control = -6 * x1 + (a - 5) * (x2 - a * x1) + b * x1**2 + r
        return x2 - a * x1, control - b * x1**2

    def _run(self, X: np.ndarray) -> np.ndarray:
        ends = []
        for r in X[:, 0].tolist():
            now, *state, _ = self._samples[-1][-1]
            times = now + np.linspace(0, TRIAL_SECONDS, SAMPLES_PER_TRIAL + 1)
            path = odeint(self._rates, state, times, args=(r,), rtol=1e-11, atol=1e-12)
            self._samples.append(np.column_stack([times, path, np.full_like(times, r)])[1:])
            ends.append(path[-1, 0])
        return self._performance(np.array(ends))
