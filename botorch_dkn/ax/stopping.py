"""Ends an Ax experiment once its best trial is probably near the optimum."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from ax.core.experiment import Experiment
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_dkn.ax.internals import StoppingStrategy, options_of
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.ax.target import Target
from botorch_dkn.decision.stopping import check_tolerance
from botorch_dkn.history.context import as_context


class DKNStoppingStrategy(StoppingStrategy):
    """An Ax `BaseGlobalStoppingStrategy` with the rule of `DKNOptimizer.chance_near_optimum`.

    Its message gives the chance, and when it stops, the recommended settings.

    Args:
        prior: As for `dkn_generation_strategy`, or None for standard GPs.
        tolerance: The least gain that is worth another trial, in the objective's own units.
        confidence: The chance at which to stop.
        context: What is known about this system. The default is the generation strategy's.
        drift: Whether the system may change. The default is the generation strategy's.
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
        if not (isinstance(confidence, Real) and 0 < confidence < 1):
            raise ValueError(f"confidence is {confidence!r:.40}. Give one between 0 and 1, as 0.9.")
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
        stated: dict[str, Any] = options_of(experiment) | {
            k: v for k, v in given.items() if v is not None
        }
        target = Target(experiment, None, Options(**stated))
        run, columns = target.run, target.columns
        if lacking := run.goal.unresolved:
            return False, f"The constraint {lacking[0]!r} needs a result of the status quo."
        # Ax can only name a trial as the best, so an untried setting is no answer here.
        region = columns.searched(experiment.search_space, {})
        run = replace(run, region=replace(region, held=False))
        chance = run.chance_near_optimum(self.tolerance)
        said = (
            f"The chance that no feasible setting beats the recommended one by more than "
            f"{self.tolerance:g} is {chance:.0%}."
        )
        if chance < self.confidence:
            return False, said
        x = run.recommend()[0].tolist()
        setting = columns.setting(dict(zip(columns.space.names, x, strict=True)))
        return True, f"{said} The recommended one is {setting}."


def _encode(strategy: DKNStoppingStrategy) -> dict[str, Any]:
    names = "prior tolerance confidence context drift min_trials inactive_when_pending_trials"
    return {"__type": "DKNStoppingStrategy"} | {n: getattr(strategy, n) for n in names.split()}


CORE_ENCODER_REGISTRY[DKNStoppingStrategy] = _encode
CORE_DECODER_REGISTRY["DKNStoppingStrategy"] = DKNStoppingStrategy
