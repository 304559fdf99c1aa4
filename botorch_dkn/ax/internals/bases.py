"""Ax's base classes, with public names for the methods to fill in."""

from abc import abstractmethod
from typing import Any

from ax.core.experiment import Experiment
from ax.early_stopping.strategies.base import BaseEarlyStoppingStrategy
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy


class StoppingStrategy(BaseGlobalStoppingStrategy):
    """Ends an experiment when `judge` says so."""

    @abstractmethod
    def judge(self, experiment: Experiment) -> tuple[bool, str]:
        """Whether to stop, and why."""

    def _should_stop_optimization(self, experiment: Experiment, **_: Any) -> tuple[bool, str]:
        return self.judge(experiment)


class EarlyStoppingStrategy(BaseEarlyStoppingStrategy):
    """Stops the trials that `judge` names."""

    @abstractmethod
    def judge(
        self, indices: set[int], experiment: Experiment, strategy: GenerationStrategy | None
    ) -> dict[int, str | None]:
        """Those of some trials that should stop, each with the reason."""

    def _should_stop_trials_early(
        self,
        trial_indices: set[int],
        experiment: Experiment,
        current_node: GenerationNode | None = None,
    ) -> dict[int, str | None]:
        strategy = None if current_node is None else current_node._generation_strategy
        return self.judge(trial_indices, experiment, strategy)

    def _is_harmful(self, trial_indices: set[int], experiment: Experiment) -> bool:
        return False

    def _default_objective_and_direction(self, experiment: Experiment) -> tuple[str, bool]:
        """The first objective. Ax's own would refuse several."""
        return next(iter(self._all_objectives_and_directions(experiment).items()))
