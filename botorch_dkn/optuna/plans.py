"""Plans in a study's storage, which is all that workers in several processes share."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from optuna.study import Study
from optuna.trial import FrozenTrial

PLAN = "botorch_dkn:plan"  # the system attribute with all the values that were meant for a trial
MEANT = "botorch_dkn:meant"  # the same under the study's own names. It makes a plan final.
PATIENCE = 5.0  # seconds to wait for another worker to settle, after which it is taken for dead

Plan = Mapping[str, Any]


def whole(study: Study) -> Study:
    """The study itself, of which a `HyperbandPruner` shows a sampler only one bracket."""
    return getattr(study, "_study", study)


def attributes_of(study: Study, trial: FrozenTrial) -> dict[str, Any]:
    """A trial's system attributes as they are now."""
    return study._storage.get_trial_system_attrs(trial._trial_id)


def claim(
    study: Study,
    trial: FrozenTrial,
    plan: Plan,
    meant: Plan,
    clashes: Callable[[FrozenTrial], bool],
) -> bool:
    """Makes a plan a trial's own, unless another worker has made a like one meanwhile.

    Each worker writes its plan, and then reads the others'. So of two workers, at least one sees
    the clash. The later trial withdraws at once. The earlier one waits for that, and withdraws
    itself only if the other had seen nothing and has gone ahead.
    """
    store = study._storage.set_trial_system_attr
    store(trial._trial_id, PLAN, dict(plan))
    deadline = time.monotonic() + PATIENCE
    while rivals := [t for t in _others(study, trial) if clashes(t)]:
        ahead = any(t.number < trial.number or MEANT in t.system_attrs for t in rivals)
        if ahead or time.monotonic() > deadline:
            store(trial._trial_id, PLAN, {})
            return False
        time.sleep(0.02)
    store(trial._trial_id, MEANT, dict(meant))
    return True


def _others(study: Study, trial: FrozenTrial) -> list[FrozenTrial]:
    return [each for each in whole(study).get_trials(deepcopy=False) if each.number != trial.number]
