"""Cross-validation over whole tasks."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_dkn._util import seeded
from botorch_dkn.diagnostics.diagnosis import Diagnosis
from botorch_dkn.diagnostics.replay import Result, replay
from botorch_dkn.history.sources import Sources, prepare
from botorch_dkn.history.task import SourceTask
from botorch_dkn.prior import contents_of
from botorch_dkn.space import resolve_space
from botorch_dkn.space.parameters import Parameter
from botorch_dkn.training.train import train

MIN_ROWS = 6
FOLDS, SHOTS, TRIALS, MAX_TASKS = 3, 5, 8, 30


def diagnose(
    tasks: Iterable[SourceTask],
    *,
    bounds: Any = None,
    space: Iterable[Parameter] | None = None,
    minimize: bool | None = None,
    folds: int = FOLDS,
    shots: int = SHOTS,
    trials: int = TRIALS,
    max_tasks: int = MAX_TASKS,
    seed: int = 0,
    **options: Any,
) -> Diagnosis:
    """Says whether a prior trained on these tasks would help with a new one. Print the result.

    Each fold trains a prior without some tasks and tries it on them, beside a cold GP.

    Args:
        tasks: As for `meta_train`, and so are `bounds`, `space` and `minimize`.
        bounds: `2 x d` bounds.
        space: The parameters.
        minimize: Whether smaller outcomes are better.
        folds: How many priors to train.
        shots: How many of a held-out task's rows the predictions are made from.
        trials: The length of each replayed run.
        max_tasks: How many tasks to hold out at most, which bounds the time.
        seed: The same seed gives the same diagnosis.
        **options: Further options of `meta_train`.

    Raises:
        ValueError: If fewer than two tasks have six usable rows.
    """
    if min(folds, shots, max_tasks) < 2 or trials < 1:
        raise ValueError("folds, shots and max_tasks must be 2 or more, and trials 1 or more.")
    sources = prepare(tasks, resolve_space(space, bounds), minimize)
    return cross_validate(sources, folds, shots, trials, max_tasks, seed, **options)


def cross_validate(
    sources: Sources,
    folds: int = FOLDS,
    shots: int = SHOTS,
    trials: int = TRIALS,
    max_tasks: int = MAX_TASKS,
    seed: int = 0,
    **options: Any,
) -> Diagnosis:
    """`diagnose` for tasks that are already validated and repaired."""
    logs = sources.logs
    order = np.random.default_rng(seed).permutation(len(logs)).tolist()
    judged = [i for i in order if len(logs[i].y) >= MIN_ROWS][:max_tasks]
    if len(judged) < 2:
        raise ValueError(
            f"A diagnosis needs two tasks with {MIN_ROWS} usable rows each, and there are "
            f"{len(judged)}. Add systems or trials; a prior can be trained without one."
        )
    results: dict[int, Result] = {}
    for fold in range(min(folds, len(judged))):
        held = judged[fold::folds]
        rest = replace(sources, logs=[log for i, log in enumerate(logs) if i not in held])
        prior = train(rest, seed=seed, **options)
        if contents_of(prior).training.interrupted:
            raise KeyboardInterrupt
        with seeded(seed):
            results |= {i: replay(prior, logs[i], shots, trials, seed + i) for i in held}
    return Diagnosis(tuple(results[i] for i in sorted(results)), shots)
