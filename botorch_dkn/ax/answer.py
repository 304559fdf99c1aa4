"""The answer of an Ax experiment: for Ax's own `get_best_parameterization`, and in full."""

from typing import Any

from ax.core.experiment import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_dkn._util import Z90, warn
from botorch_dkn.ax.internals.access import options_of, strategy_options
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.sources import opened
from botorch_dkn.ax.target import CONFIRMING, Target
from botorch_dkn.decision import answers
from botorch_dkn.history.trials import RAN_WELL, Status
from botorch_dkn.optimizer import DKNOptimizer, optimizer_of
from botorch_dkn.run import Run
from botorch_dkn.run.warner import about_answer

BestTrial = tuple[int, dict[str, Any], Any]  # Ax's: an index, the parameters, and a forecast


def as_optimizer(source: Any) -> DKNOptimizer:
    """An Ax experiment as it stands, for the answers that Ax has no call for.

    Use its `recommend`, `advice`, `compare_to_baseline` and `importance`, or give it to a plot. It
    has the strategy's priors and options. It is a copy, so Ax does not learn of what you tell it.

    Args:
        source: A `Client` or an `AxClient`, the path of its JSON snapshot, or such a snapshot as a
            dictionary. With another strategy than ours, standard GPs are used.

    Returns:
        An optimiser with the experiment's goal and trials.
    """
    return optimizer_of(run_of(source), CONFIRMING)


def run_of(source: Any) -> Run:
    """The run of a client or a snapshot."""
    experiment, strategy = opened(source, with_strategy=True)
    stated = strategy_options(strategy)
    if stated is None:
        note = "It has no strategy from botorch_dkn, so standard GPs judge its trials."
        warn("The experiment has no prior:", [note])
    return Target(experiment, None, Options(**stated or options_of(experiment) or {})).searched()


def best_trial(
    experiment: Experiment, strategy: GenerationStrategy, config: Any, by_model: bool
) -> BestTrial | None:
    """The trial of `recommend`, or None if Ax is to choose by itself."""
    if (stated := strategy_options(strategy)) is None:
        return None
    target = Target(experiment, None, Options(**stated))
    run = target.searched(config)
    if len(run.goal.objectives) > 1:
        return None
    try:
        x, _ = run.recommend()
    except answers.NoAnswer as reason:
        if run.trials.having(*RAN_WELL).any():
            warn("Ax's best parameterization is no answer:", [str(reason)])
        return None
    about_answer(run, x)
    stopped = run.stopped_at(x) is not None  # Ax's own choice is among the completed trials
    if not by_model and not stopped:
        if run.given or run.setup.drift or run.region.free.sum() < target.run.region.free.sum():
            note = "It may be from before a change, or from other conditions, tasks or fidelities."
            remedy = "Call get_best_parameterization() with its defaults."
            warn("The best measurement may mislead:", [f"{note} {remedy}"])
        return None
    same = run.same_setting(run.trials.X, x)
    same &= run.trials.having(Status.STOPPED if stopped else Status.COMPLETED)
    index, arm = target.results.keys[int(same.nonzero()[-1])]
    return index, experiment.arms_by_name[arm].parameters, _forecast(target, x)


def _forecast(target: Target, x: Any) -> tuple[dict[str, float], dict[str, Any]]:
    """Each metric's mean, and their covariances, as Ax has them."""
    means, variances = {}, {}
    for signature in target.metrics:
        model, _ = target.on_average(signature)
        median, lower, upper = answers.interval(model, x[None], noise=False)
        if not median.isnan():
            name = target.names.get(signature, signature)
            means[name], variances[name] = float(median), float((upper - lower) / (2 * Z90)) ** 2
    return means, {a: {b: variances[a] * (a == b) for b in means} for a in means}
