"""Ax's base classes, with public names for the methods to fill in."""

from abc import abstractmethod
from typing import Any

from ax.core.experiment import Experiment
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy


class StoppingStrategy(BaseGlobalStoppingStrategy):
    """Ends an experiment when `judge` says so."""

    @abstractmethod
    def judge(self, experiment: Experiment) -> tuple[bool, str]:
        """Whether to stop, and why."""

    def _should_stop_optimization(self, experiment: Experiment, **_: Any) -> tuple[bool, str]:
        return self.judge(experiment)
