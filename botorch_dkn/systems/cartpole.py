"""An LQR controller, designed on a nominal model, balancing a pole whose masses differ."""

from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_are

from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Real
from botorch_dkn.systems.base import System

GRAVITY, STEP, SECONDS, FORCE_LIMIT, MOTOR_LAG, TRACK = 9.81, 0.02, 6.0, 20.0, 0.04, 2.4
NOMINAL_CART, NOMINAL_POLE, LENGTH = 1.0, 0.2, 0.6


def _feedback(weights: np.ndarray) -> np.ndarray:
    """The LQR gain for the nominal plant, linearised upright, with a unit weight on force."""
    A = np.zeros((4, 4))
    A[0, 1] = A[2, 3] = 1
    A[1, 2] = -NOMINAL_POLE * GRAVITY / NOMINAL_CART
    A[3, 2] = (NOMINAL_CART + NOMINAL_POLE) * GRAVITY / (NOMINAL_CART * LENGTH)
    B = np.array([0, 1, 0, -1 / LENGTH]) / NOMINAL_CART
    return B @ solve_continuous_are(A, B[:, None], np.diag(weights), np.eye(1))


class CartPole(System):
    """LQR state weights for a nonlinear cart-pole with a lagging, limited motor.

    A trial starts 0.8 m off centre with the pole tilted. `cost` integrates squared position,
    angle and force. It is infinite when the pole falls or the cart leaves the track. `peak_speed`
    is the cart's, in metres a second.

    Args:
        cart_mass: In kilograms. The controller's design assumes 1.
        pole_mass: In kilograms. The controller's design assumes 0.2.
        noise: The standard deviation of the noise on `cost`.
        seed: Seeds that noise.
    """

    outcomes = ("cost", "peak_speed")
    space = Space(
        Real(f"q_{state}", 0.01, 1000, log=True) for state in ("position", "speed", "angle", "spin")
    )

    def __init__(
        self, cart_mass: float = 1.4, pole_mass: float = 0.3, *, noise: float = 0.0, seed: int = 0
    ) -> None:
        super().__init__(noise, seed)
        self.cart_mass, self.pole_mass = cart_mass, pole_mass

    @staticmethod
    def _draw(rng: np.random.Generator) -> dict[str, Any]:
        return {"cart_mass": rng.uniform(0.6, 2.0), "pole_mass": rng.uniform(0.1, 0.6)}

    def _run(self, X: np.ndarray) -> np.ndarray:
        gains = np.array([_feedback(weights) for weights in X]).reshape(-1, 4).T
        state = np.outer([0.8, 0, 0.2, 0], np.ones(len(X)))
        force, cost, peak = np.zeros((3, len(X)))
        for _ in range(round(SECONDS / STEP)):
            wanted = -(gains * state).sum(0).clip(-FORCE_LIMIT, FORCE_LIMIT)
            force += STEP / MOTOR_LAG * (wanted - force)
            sin, cos = np.sin(state[2]), np.cos(state[2])
            push = force + self.pole_mass * sin * (LENGTH * state[3] ** 2 - GRAVITY * cos)
            acceleration = push / (self.cart_mass + self.pole_mass * sin**2)
            state[1] += STEP * acceleration
            state[3] += STEP * (GRAVITY * sin - acceleration * cos) / LENGTH
            state[::2] += STEP * state[1::2]
            cost += STEP * (state[0] ** 2 + 10 * state[2] ** 2 + 0.02 * force**2)
            peak = np.maximum(peak, abs(state[1]))
            fallen = (abs(state[2]) > np.pi / 2) | (abs(state[0]) > TRACK)
            cost[fallen], state[:, fallen] = np.inf, 0
        return np.stack([cost, peak])
