"""Cross-validation over whole tasks."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch

from botorch_dkn import assumptions
from botorch_dkn._util import as_list, warn
from botorch_dkn.decision.goal import check_risk
from botorch_dkn.decision.parsing import parse_goal
from botorch_dkn.diagnostics.diagnosis import Diagnosis
from botorch_dkn.diagnostics.scoring import Result, Safety, score_task
from botorch_dkn.history.logs import History
from botorch_dkn.history.sources import prepare
from botorch_dkn.history.task import UNNAMED, SourceTask
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.recipe import TrainingOptions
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
    conditions: Iterable[str] | None = None,
    constraints: Iterable[str] | None = None,
    risk: float | None = None,
    folds: int = FOLDS,
    shots: int = SHOTS,
    trials: int = TRIALS,
    max_tasks: int = MAX_TASKS,
    seed: int = 0,
    **options: Unpack[TrainingOptions],
) -> Diagnosis:
    """Says whether a prior trained on these tasks would help with a new one. Print the result.

    Each fold trains a prior without some tasks and tries it on them, beside a standard GP.

    Args:
        tasks: One log for each past system.
        bounds: `2 x d` bounds.
        space: The parameters.
        minimize: Whether smaller outcomes are better.
        conditions: As for `meta_train`. A held-out task's rows are compared under the usual ones.
        constraints: Those to replay under, as for `DKNOptimizer`. With several outcomes, the
            default keeps the second at or below its median.
        risk: The risk to replay them with. The default is 0.05.
        folds: How many priors to train.
        shots: How many of a held-out task's rows the predictions are made from.
        trials: The length of each replayed run.
        max_tasks: How many tasks to hold out at most, which bounds the time.
        seed: The same seed gives the same diagnosis.
        **options: Further options of `meta_train`.

    Returns:
        The verdict, and the figures behind it.

    Raises:
        ValueError: If fewer than two tasks have six usable rows.
    """
    if min(folds, shots, max_tasks) < 2 or trials < 1:
        raise ValueError("folds, shots and max_tasks must be 2 or more, and trials 1 or more.")
    history = prepare(tasks, resolve_space(space, bounds), minimize, conditions)
    safety = safety_for(history, constraints, risk)
    return cross_validate(history, folds, shots, trials, max_tasks, seed, safety, **options)


def safety_for(
    history: History, constraints: Iterable[str] | None, risk: float | None
) -> Safety | None:
    """The checked constraints and risk to replay under, if there is anything to keep clear of."""
    names = [name or UNNAMED for name in history.outcomes]
    texts = as_list(constraints)
    stated = bool(texts)
    if not texts and len(names) > 1:
        median = float(torch.cat([log.y for log in history.outcome_logs(1)]).median())
        texts = [f"{names[1]} <= {median:.3g}"]
    goal, _ = parse_goal(history.space, names, None, texts, history.minimize)
    check_risk(replace(goal, risk=risk), fails := history.has_failures)
    if stated and not len(goal.b) and not fails:
        note = "Constraints are only tried together with a risk. Add one on an outcome for that."
        warn("The constraints on parameters are not used:", [note])
    return Safety(texts, risk or assumptions.USUAL_RISK, stated) if len(goal.b) or fails else None


def cross_validate(
    history: History,
    folds: int = FOLDS,
    shots: int = SHOTS,
    trials: int = TRIALS,
    max_tasks: int = MAX_TASKS,
    seed: int = 0,
    safety: Safety | None = None,
    **options: Any,
) -> Diagnosis:
    """`diagnose` for tasks that are already validated and repaired."""
    logs = [log.rows(~log.stopped) for log in history.logs]  # only final values can judge
    order = np.random.default_rng(seed).permutation(len(logs)).tolist()
    judged = [i for i in order if _judgeable(history.outcome_log(logs[i], 0).y)][:max_tasks]
    if len(judged) < 2:
        raise ValueError(
            f"A diagnosis needs two tasks with {MIN_ROWS} usable rows each, and there are "
            f"{len(judged)}. Stopped trials do not count. Add systems or trials; a prior can be "
            "trained without a diagnosis."
        )
    results: dict[int, Result] = {}
    relevance: dict[str, list[float]] = {}
    for fold in range(min(folds, len(judged))):
        held = judged[fold::folds]
        learned = learned_by(prior := train(history.without(held), seed=seed, **options))
        if learned.interrupted:
            raise KeyboardInterrupt
        if (context := learned.outcomes[0].context) is not None:
            for name, value in zip(prior.context, context.relevance.tolist(), strict=True):
                relevance.setdefault(name, []).append(value)
        for i in held:
            results[i] = score_task(prior, history, logs[i], shots, trials, safety, seed + i)
    facts = {name: float(np.mean(values)) for name, values in relevance.items()}
    return Diagnosis(tuple(results[i] for i in sorted(results)), shots, safety, facts)


def _judgeable(y: torch.Tensor) -> bool:
    return len(y) >= MIN_ROWS and bool(y.max() > y.min())
