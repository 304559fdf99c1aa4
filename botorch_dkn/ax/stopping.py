"""Ends an Ax experiment once its best trial is probably near the optimum."""

from collections.abc import Mapping
from typing import Any

from ax.core.experiment import Experiment
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_dkn.ax.internals.access import options_of
from botorch_dkn.ax.internals.bases import StoppingStrategy
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.ax.target import Target
from botorch_dkn.decision.stopping import check_confidence, check_one_objective, check_tolerance
from botorch_dkn.history.context import as_context
from botorch_dkn.run.advice import advice_on
from botorch_dkn.run.standing import answer_of


class DKNStoppingStrategy(StoppingStrategy):
    """An Ax `BaseGlobalStoppingStrategy` with the rule of `DKNOptimizer.chance_near_optimum`.

    Its message is that of `DKNOptimizer.advice`, and when it stops, has the recommended settings.

    Args:
        prior: As for `dkn_generation_strategy`, or None for standard GPs.
        tolerance: The least gain that is worth another trial, in the objective's own units.
        confidence: The chance at which to stop.
        context: What is known about this system. The default is the generation strategy's.
        drift: Whether the system may change. The default is the generation strategy's too. The
            experiment shows these two defaults only once that strategy has made a trial.
        min_trials: The completed trials before which it never stops.
        inactive_when_pending_trials: Whether to go on while a trial is running.
    """

    prior: Priors | None
    tolerance: float
    confidence: float
    context: dict[str, Any] | None
    drift: bool | None

    def __init__(
        self,
        prior: Priors | None,
        tolerance: float,
        confidence: float = 0.9,
        *,
        context: Mapping[str, Any] | None = None,
        drift: bool | None = None,
        min_trials: int = 1,
        inactive_when_pending_trials: bool = True,
    ) -> None:
        check_tolerance(tolerance)
        check_confidence(confidence)
        if prior is not None:
            for each in prior.values() if isinstance(prior, Mapping) else [prior]:
                loaded(each)
        super().__init__(min_trials, inactive_when_pending_trials)
        self.prior = dict(prior) if isinstance(prior, Mapping) else prior
        self.tolerance, self.confidence = float(tolerance), float(confidence)
        self.context, self.drift = None if context is None else as_context(context), drift

    def judge(self, experiment: Experiment) -> tuple[bool, str]:
        """Whether to stop, and why, whatever is running."""
        given = {"priors": self.prior, "context": self.context, "drift": self.drift}
        seen = options_of(experiment)
        stated: dict[str, Any] = (seen or {}) | {k: v for k, v in given.items() if v is not None}
        run = Target(experiment, None, Options(**stated)).searched()
        if lacking := run.goal.unresolved:
            return False, f"The constraint {lacking[0]!r} needs a result of the status quo."
        check_one_objective(run.goal)
        standing = answer_of(run, self.tolerance, confidence=self.confidence)
        stop, message = advice_on(standing, self.confidence)
        if stop:
            message += f" The recommended one is {standing['parameters']}."
        if seen is None and (
            unseen := [k for k, v in given.items() if v is None and k != "priors"]
        ):
            message += (
                f" No trial came from a DKN strategy, so its {' and '.join(unseen)} cannot be seen "
                "here. If it has any, give the same to DKNStoppingStrategy."
            )
        return stop, message


def _encode(strategy: DKNStoppingStrategy) -> dict[str, Any]:
    names = "prior tolerance confidence context drift min_trials inactive_when_pending_trials"
    return {"__type": "DKNStoppingStrategy"} | {n: getattr(strategy, n) for n in names.split()}


CORE_ENCODER_REGISTRY[DKNStoppingStrategy] = _encode
CORE_DECODER_REGISTRY["DKNStoppingStrategy"] = DKNStoppingStrategy
