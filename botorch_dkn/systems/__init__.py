"""Simulated families of closed loops, for tutorials, tests and benchmarks."""

from botorch_dkn.systems.base import System
from botorch_dkn.systems.building import Building, BuildingInWeather
from botorch_dkn.systems.cartpole import CartPole
from botorch_dkn.systems.example import example_history
from botorch_dkn.systems.history import source_tasks
from botorch_dkn.systems.paper import PaperSystem
from botorch_dkn.systems.pid import PIDLoop

__all__ = [
    "Building",
    "BuildingInWeather",
    "CartPole",
    "PIDLoop",
    "PaperSystem",
    "System",
    "example_history",
    "source_tasks",
]
