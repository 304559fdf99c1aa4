"""Setpoints and gains for the heating and cooling of one office zone."""

from typing import Any

import numpy as np

from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Real
from botorch_dkn.systems.base import System

STEP, OPENS, CLOSES, CAPACITY_KW, AIR_MASS, WALL_COUPLING = 0.125, 8, 18, 14.0, 2.0, 1.5
MILD = 15.0  # degrees Celsius: on a colder day the heat pump heats, and otherwise it cools


class Building(System):
    """Eight settings that trade a zone's electricity against its occupants' comfort.

    The zone is two thermal masses, air and structure, under a reversible heat pump with PI
    control. A trial is one cold day and one hot day. `cost` is the kilowatt-hours used plus
    penalties for uncomfortable and stale air during opening hours. `peak_power` is the most that
    the heat pump delivers at once, in kW.

    Args:
        loss: The envelope's conductance, in kW per kelvin.
        mass: The structure's heat capacity, in kWh per kelvin.
        people: The occupants' heat, in kW. It also sets how fast the air goes stale.
        sun: The solar gain at noon with the blinds up, in kW.
        comfort: The temperature that the occupants like best, in degrees Celsius.
        noise: The standard deviation of the noise on `cost`.
        seed: Seeds that noise.
    """

    outcomes = ("cost", "peak_power")
    space = Space(
        [
            Real("heating_setpoint", 18, 23),
            Real("cooling_setpoint", 23, 28),
            Real("night_setback", 0, 8),
            Real("early_start_hours", 0, 5),
            Real("kp", 0.3, 20, log=True),
            Real("ki", 0.03, 10, log=True),
            Real("fresh_air", 0.05, 1),
            Real("blinds", 0, 1),
        ]
    )

    def __init__(
        self,
        loss: float = 0.25,
        mass: float = 15.0,
        people: float = 2.0,
        sun: float = 4.0,
        comfort: float = 22.5,
        *,
        noise: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(noise, seed)
        self.loss, self.mass, self.people = loss, mass, people
        self.sun, self.comfort = sun, comfort

    @staticmethod
    def _draw(rng: np.random.Generator) -> dict[str, Any]:
        values = rng.uniform([0.12, 6, 1, 1, 21.5], [0.4, 30, 3.5, 7, 24]).tolist()
        return dict(zip(("loss", "mass", "people", "sun", "comfort"), values, strict=True))

    def _run(self, X: np.ndarray) -> np.ndarray:
        return self._days(X, np.array([[2.0], [28.0]]), 1.0)

    def _days(self, X: np.ndarray, outdoor: np.ndarray, sunshine: Any) -> np.ndarray:
        """Runs days side by side. `outdoor` has a row of mean temperatures for each."""
        heating, cooling, setback, early, kp, ki, fresh, blinds = X.T
        season = np.where(outdoor < MILD, -1.0, 1.0)
        air = wall = self.comfort + 2 * season + np.zeros(len(X))
        reset, power, cost, peak = np.zeros((4, len(outdoor), len(X)))
        for hour in np.arange(0, 24, STEP):
            occupied = OPENS <= hour < CLOSES
            outside = outdoor + 5 * np.cos((hour - 15) * np.pi / 12)
            running = ((hour - OPENS + early) / STEP).clip(0, 1) * (hour < CLOSES)
            setpoint = np.where(season < 0, heating, cooling) + season * setback * (1 - running)
            error = season * (air - setpoint)
            reset = (reset + STEP * ki * error).clip(0, CAPACITY_KW)
            power += 0.4 * ((kp * error + reset).clip(0, CAPACITY_KW) - power)
            peak = np.maximum(peak, power)
            solar = (
                sunshine * self.sun * (1 - 0.8 * blinds) * max(np.cos((hour - 12) * np.pi / 12), 0)
            )
            leak = (self.loss + 0.3 * fresh * occupied) * (outside - air)
            stored = WALL_COUPLING * (air - wall)
            flow = leak - stored + solar + self.people * occupied - season * power
            air, wall = air + STEP * flow / AIR_MASS, wall + STEP * stored / self.mass
            # The heat pump is less efficient near full load, and closed blinds need lamps.
            cost += STEP * power * (1 + 0.5 * power / CAPACITY_KW) / 3.5
            if occupied:
                discomfort = (abs(air - self.comfort) - 0.7).clip(0) ** 2
                cost += STEP * (discomfort + 0.02 * self.people / fresh + 0.5 * blinds**2)
        return np.stack([cost.sum(0), peak.max(0)])


class BuildingInWeather(Building):
    """A `Building` on which a trial is one day, in whatever weather that day has.

    Two further columns are conditions: `outdoor`, the day's mean temperature in degrees Celsius,
    and `sunshine`, the share of a clear day's sun. `on_new_days` draws them.
    """

    space = Space([*Building.space, Real("outdoor", -8, 32), Real("sunshine", 0, 1)])
    conditions = ("outdoor", "sunshine")

    def _draw_conditions(self, n: int) -> np.ndarray:
        swing = np.cos(2 * np.pi * self._rng.random(n))  # a random day of the year
        outdoor = (11 + 12 * swing + 3 * self._rng.standard_normal(n)).clip(-8, 32)
        return np.stack([outdoor, (0.5 + 0.2 * swing + self._rng.uniform(-0.3, 0.3, n))], axis=1)

    def _run(self, X: np.ndarray) -> np.ndarray:
        return self._days(X[:, :-2], X[None, :, -2], X[:, -1])
