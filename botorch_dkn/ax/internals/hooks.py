"""The places where Ax calls us: three of its functions are wrapped, and one class is filled in."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy
from ax.service.utils.best_point_mixin import BestPointMixin
from ax.storage.json_store import decoder

from botorch_dkn.ax.internals.access import generator_options


def answer_with(best_trial: Callable[..., Any]) -> None:
    """Lets `best_trial` choose for `get_best_parameterization`, wherever it does not give None.

    Ax would take the best measurement of any time and task whenever its own test of fit fails,
    which it mostly does after a handful of trials. Other strategies are not affected.
    """
    original = BestPointMixin._get_best_trial

    @functools.wraps(original)
    def choose(
        experiment: Experiment,
        generation_strategy: GenerationStrategy,
        optimization_config: Any = None,
        trial_indices: Any = None,
        use_model_predictions: bool = True,
    ) -> Any:
        shared = experiment, generation_strategy, optimization_config
        ours = best_trial(*shared, use_model_predictions) if trial_indices is None else None
        return ours or original(*shared, trial_indices, use_model_predictions)

    BestPointMixin._get_best_trial = staticmethod(choose)


def pass_on_the_seed() -> None:
    """Lets a `Client` give its `random_seed` to our generators, which use no global generator."""
    original = Client.set_generation_strategy

    @functools.wraps(original)
    def set_strategy(self: Client, generation_strategy: GenerationStrategy) -> None:
        for options in generator_options(generation_strategy) if self._random_seed else ():
            options.setdefault("seed", int(self._random_seed))
        original(self, generation_strategy)

    Client.set_generation_strategy = set_strategy


def read_trials_in_order() -> None:
    """Lets Ax open a snapshot whose keys were reordered, as `jq -S` and some databases do.

    Its decoder numbers trials as they come, and fails if trial 10 stands before trial 2.
    """
    original = decoder.trials_from_json

    @functools.wraps(original)
    def in_order(experiment: Experiment, trials_json: dict, *args: Any, **kwargs: Any) -> Any:
        ordered = dict(sorted(trials_json.items(), key=lambda item: int(item[0])))
        return original(experiment, ordered, *args, **kwargs)

    decoder.trials_from_json = in_order


class StoppingStrategy(BaseGlobalStoppingStrategy):
    """Ax's base class, with a public name for the method to fill in."""

    @abstractmethod
    def judge(self, experiment: Experiment) -> tuple[bool, str]:
        """Whether to stop, and why."""

    def _should_stop_optimization(self, experiment: Experiment, **_: Any) -> tuple[bool, str]:
        return self.judge(experiment)
