"""What a study's trials have measured, by name."""

import math
from collections.abc import Sequence
from numbers import Real

from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from botorch_dkn.history.trials import Reading, Status, Trial

STATUSES = {
    TrialState.COMPLETE: Status.COMPLETED,
    TrialState.FAIL: Status.FAILED,
    TrialState.PRUNED: Status.STOPPED,
    TrialState.RUNNING: Status.RUNNING,
}
CONSTRAINT = "constraint "  # begins the name of each outcome that `set_constraint` reported


def objective_names(study: Study) -> list[str]:
    """The study's metric names, or else those that its export has."""
    several = len(study.directions) > 1
    unnamed = [f"values_{i}" for i in range(len(study.directions))] if several else ["value"]
    return list(study.metric_names or unnamed)


def measured(trial: FrozenTrial, objectives: list[str]) -> dict[str, float]:
    """A trial's objectives, constraints and numeric user attributes.

    One that is under way or was pruned has no objectives, and counts only once it has reported.
    """
    completed = trial.state == TrialState.COMPLETE
    if not completed and (trial.state == TrialState.FAIL or not trial.intermediate_values):
        return {}
    found = {name: float(x) for name, x in trial.user_attrs.items() if isinstance(x, Real)}
    found |= {CONSTRAINT + key: value for key, value in trial.constraints.items()}
    values = trial.values if completed and trial.values else [math.nan] * len(objectives)
    return found | dict(zip(objectives, values, strict=True))


def trial_of(trial: FrozenTrial, x: Sequence[float], y: Sequence[float]) -> Trial:
    """A trial's row in a record. What it has reported are readings of the first outcome."""
    readings = tuple(Reading(step, 0, value) for step, value in trial.intermediate_values.items())
    return Trial(
        tuple(x),
        tuple(y),
        (math.nan,) * len(y),
        STATUSES[trial.state],
        confirmed=trial.user_attrs.get("measured") is True,
        label=trial.number,
        readings=readings,
    )
