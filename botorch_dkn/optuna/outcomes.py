"""What a study's trials have measured, by name."""

import math
from numbers import Real

from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

CONSTRAINT = "constraint "  # begins the name of each outcome that `set_constraint` reported


def objective_names(study: Study) -> list[str]:
    """The study's metric names, or else those that its export has."""
    several = len(study.directions) > 1
    unnamed = [f"values_{i}" for i in range(len(study.directions))] if several else ["value"]
    return list(study.metric_names or unnamed)


def measured(trial: FrozenTrial, objectives: list[str]) -> dict[str, float]:
    """A completed trial's objectives, constraints and numeric user attributes."""
    if trial.state != TrialState.COMPLETE:
        return {}
    found = {name: float(x) for name, x in trial.user_attrs.items() if isinstance(x, Real)}
    found |= {CONSTRAINT + key: value for key, value in trial.constraints.items()}
    return found | dict(zip(objectives, trial.values or [math.nan] * len(objectives), strict=True))
