"""A PID controller on a process with dead time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Real
from botorch_dkn.systems.base import System

STEP, SECONDS, VALVE_LIMIT, SENSOR_NOISE = 0.1, 40.0, 3.0, 0.004


class PIDLoop(System):
    """Parallel-form PID gains for a lagged process with delay, a valve limit and sensor noise.

    A trial is a unit setpoint step and, after 20 s, a load step. `cost` is the integral of the
    absolute error plus a charge for valve travel, and `overshoot` is in percent. Every trial
    replays the same sensor noise.

    Args:
        gain: The process's static gain.
        lag: Its main time constant in seconds.
        sensor_lag: The sensor's time constant in seconds.
        delay: The dead time in seconds.
        noise: The standard deviation of further noise on `cost`.
        seed: Seeds both kinds of noise.
    """

    outcomes = ("cost", "overshoot")
    space = Space(
        [
            Real("kp", 0.1, 10, log=True),
            Real("ki", 0.01, 3, log=True),
            Real("kd", 0.01, 5, log=True),
        ]
    )

    def __init__(
        self,
        gain: float = 1.5,
        lag: float = 4.0,
        sensor_lag: float = 0.8,
        delay: float = 0.8,
        *,
        noise: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(noise, seed)
        self.gain, self.lag, self.sensor_lag, self.delay = gain, lag, sensor_lag, delay
        self._hiss = SENSOR_NOISE * self._rng.standard_normal(round(SECONDS / STEP))

    def overshoot(self, X: Any) -> Tensor:
        """Measures the peak above the setpoint before the load step.

        Args:
            X: `n x d` settings.

        Returns:
            The `n x 1` peaks, in percent.
        """
        return torch.from_numpy(self._run(self._settings(X))[1])[:, None]

    @staticmethod
    def _draw(rng: np.random.Generator) -> dict[str, Any]:
        values = np.exp(rng.uniform(np.log([0.7, 2, 0.3, 0.3]), np.log([2.5, 8, 1.5, 1.6])))
        return dict(zip(("gain", "lag", "sensor_lag", "delay"), values.tolist(), strict=True))

    def _run(self, X: np.ndarray) -> np.ndarray:
        kp, ki, kd = X.T
        process, sensor, smooth, reset, cost, peak = np.zeros((6, len(X)))
        valve = [np.zeros(len(X))] * (round(self.delay / STEP) + 1)
        wait = len(valve)
        fast, slow = -np.expm1(-STEP / self.sensor_lag), -np.expm1(-STEP / self.lag)
        for k, hiss in enumerate(self._hiss):
            loaded = k >= len(self._hiss) // 2
            reading = sensor + hiss
            rate = (reading - smooth) / (3 * STEP)
            smooth = smooth + STEP * rate
            wanted = kp * (1 - reading) + reset - kd * rate
            valve.append(wanted.clip(-VALVE_LIMIT, VALVE_LIMIT))
            # Back-calculation keeps the integrator from winding up at the valve's limit.
            reset = reset + STEP * (ki * (1 - reading) + valve[-1] - wanted)
            process = process + slow * (self.gain * (valve[-wait] - 0.4 * loaded) - process)
            sensor = sensor + fast * (process - sensor)
            cost = cost + STEP * abs(1 - process) + 0.02 * abs(valve[-1] - valve[-2])
            peak = peak if loaded else np.maximum(peak, process - 1)
        return np.stack([cost, 100 * peak])
