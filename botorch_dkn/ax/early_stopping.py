"""Stops the running trials of an Ax experiment that will very probably not win."""

from typing import Any

from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_dkn.ax.internals.access import options_of, strategy_options
from botorch_dkn.ax.internals.bases import EarlyStoppingStrategy
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.target import Target
from botorch_dkn.decision.early_stopping import check_min_progression
from botorch_dkn.history.trials import Status
from botorch_dkn.run import Run

REASON = "It has diverged, or will very probably break a constraint or not beat the best trial."


class DKNEarlyStoppingStrategy(EarlyStoppingStrategy):
    """An Ax `BaseEarlyStoppingStrategy` with the rule of `DKNOptimizer.should_stop`.

    It takes the priors and the options of the generation strategy. Under any other strategy than
    ours, it judges by the experiment's own trials. A batch trial is stopped once all its arms
    should be.

    Args:
        min_progression: The progression before which no trial is stopped.
    """

    def __init__(self, *, min_progression: float = 0.0) -> None:
        check_min_progression(min_progression, "min_progression")
        super().__init__(min_progression=float(min_progression))

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that build it again."""
        return {"min_progression": self.min_progression}

    def judge(
        self, indices: set[int], experiment: Experiment, strategy: GenerationStrategy | None
    ) -> dict[int, str | None]:
        """Those of some trials that should stop, each with the reason."""
        if not (indices := indices & experiment.running_trial_indices):
            return {}
        stated = strategy_options(strategy) or options_of(experiment) or {}
        run = Target(experiment, None, Options(**stated)).searched()
        return {index: REASON for index in indices if self._is_lost(run, index)}

    def _is_lost(self, run: Run, index: int) -> bool:
        rows = enumerate(run.trials.rows)
        arms = {n: row for n, row in rows if row.label == index and row.status == Status.RUNNING}
        reached = max((r.progression for row in arms.values() for r in row.readings), default=0)
        return (
            bool(arms)
            and reached >= (self.min_progression or 0)
            and all(map(run.should_stop, arms))
        )


def _encode(strategy: DKNEarlyStoppingStrategy) -> dict[str, Any]:
    return {"__type": "DKNEarlyStoppingStrategy"} | strategy.options


CORE_ENCODER_REGISTRY[DKNEarlyStoppingStrategy] = _encode
CORE_DECODER_REGISTRY["DKNEarlyStoppingStrategy"] = DKNEarlyStoppingStrategy
