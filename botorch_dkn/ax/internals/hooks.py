"""The few functions of Ax that are wrapped, because Ax has no hook in their place.

Importing wraps nothing. That happens once a strategy of ours is built or read. One of them lets
Ax load a snapshot of more than ten trials whose keys were sorted as text, as by `jq -S`.
"""

import functools
from typing import Any

from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.service.utils.best_point_mixin import BestPointMixin
from ax.storage.json_store import decoder
from ax.storage.sqa_store.with_db_settings_base import WithDBSettingsBase

from botorch_dkn._util import exclusive
from botorch_dkn.ax.answer import best_trial
from botorch_dkn.ax.database import check_size
from botorch_dkn.ax.early_stopping import DKNEarlyStoppingStrategy
from botorch_dkn.ax.internals.access import EARLY_STOPPING, SEED, strategy_options
from botorch_dkn.ax.sources import in_order
from botorch_dkn.run.warner import about_stopped


@exclusive()
def wrap_ax() -> None:
    """Wraps the functions, unless that has been done."""
    _answer_for_our_strategies()
    _remark_on_our_frontiers()
    _note_the_clients_seed()
    _read_trials_in_order()
    _remember_early_stopping()


@functools.cache
def _answer_for_our_strategies() -> None:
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

    BestPointMixin._get_best_trial = staticmethod(choose)  # type: ignore[method-assign]  # Ax has no hook


@functools.cache
def _remark_on_our_frontiers() -> None:
    """Says so if `get_pareto_frontier` has only stopped trials. The frontier stays Ax's own."""
    original = BestPointMixin._get_pareto_optimal_parameters

    @functools.wraps(original)
    def find(
        experiment: Experiment, generation_strategy: GenerationStrategy, *args: Any, **kwargs: Any
    ) -> Any:
        found = original(experiment, generation_strategy, *args, **kwargs)
        if strategy_options(generation_strategy) is not None:
            about_stopped([i for i in found if experiment.trials[i].status.is_early_stopped])
        return found

    BestPointMixin._get_pareto_optimal_parameters = staticmethod(find)  # type: ignore[method-assign]  # Ax has no hook


@functools.cache
def _note_the_clients_seed() -> None:
    """Keeps a `Client`'s `random_seed` on its experiment, if it gets a strategy of ours.

    Ax neither stores that seed nor applies it under `run_trials`. This is also the one moment at
    which both the strategy and the client's database are known.

    What is wrapped is a step within `set_generation_strategy`. Python looks that method itself up
    before it evaluates the argument, which is what builds our strategy.
    """
    original = WithDBSettingsBase._save_generation_strategy_to_db_if_possible

    @functools.wraps(original)
    def save(
        self: WithDBSettingsBase, generation_strategy: GenerationStrategy | None = None
    ) -> bool:
        if generation_strategy is not None and strategy_options(generation_strategy) is not None:
            first = self.db_settings_set and generation_strategy.db_id is None
            if first and not str(self.db_settings.url).startswith("sqlite"):
                check_size(generation_strategy._nodes)
            if isinstance(self, Client):
                _keep_seed(self)
                _keep_early_stopping(self)
        return original(self, generation_strategy)

    WithDBSettingsBase._save_generation_strategy_to_db_if_possible = save  # type: ignore[method-assign]  # Ax has no hook


def _keep_seed(client: Client) -> None:
    seed, properties = client._random_seed, client._experiment._properties
    if seed is not None and properties.get(SEED) != seed:
        properties[SEED] = int(seed)
        client._update_experiment_properties_in_db(client._experiment)


@functools.cache
def _read_trials_in_order() -> None:
    """Lets Ax open a snapshot whose keys were sorted as text, which it otherwise fails on."""
    original = decoder.trials_from_json

    @functools.wraps(original)
    def read(experiment: Experiment, trials_json: dict, *args: Any, **kwargs: Any) -> Any:
        return original(experiment, in_order(trials_json), *args, **kwargs)

    decoder.trials_from_json = read


@functools.cache
def _remember_early_stopping() -> None:
    """Keeps our early-stopping strategy on a `Client`'s experiment, and restores it from there.

    Ax stores no such strategy, so a client that was loaded would silently stop by a percentile.
    """
    set_strategy, choose = (
        Client.set_early_stopping_strategy,
        Client._early_stopping_strategy_or_choose,
    )

    @functools.wraps(set_strategy)
    def remember(self: Client, early_stopping_strategy: Any) -> None:
        set_strategy(self, early_stopping_strategy)
        _keep_early_stopping(self)

    @functools.wraps(choose)
    def restore(self: Client) -> Any:
        experiment = self._maybe_experiment
        stored = None if experiment is None else experiment._properties.get(EARLY_STOPPING)
        if self._maybe_early_stopping_strategy is None and stored is not None:
            set_strategy(self, DKNEarlyStoppingStrategy(**stored))
        _keep_early_stopping(self)
        return choose(self)

    Client.set_early_stopping_strategy = remember  # type: ignore[method-assign]  # Ax has no hook
    Client._early_stopping_strategy_or_choose = restore  # type: ignore[method-assign]  # Ax has no hook


def _keep_early_stopping(client: Client) -> None:
    strategy, experiment = client._maybe_early_stopping_strategy, client._maybe_experiment
    if strategy is None or experiment is None:
        return
    options = strategy.options if isinstance(strategy, DKNEarlyStoppingStrategy) else None
    if experiment._properties.get(EARLY_STOPPING) != options:
        experiment._properties[EARLY_STOPPING] = options
        client._update_experiment_properties_in_db(experiment)
