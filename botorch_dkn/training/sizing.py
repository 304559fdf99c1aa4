"""Sizes the default recipe to a history."""

import statistics
from typing import Any

from botorch_dkn.history.logs import Sample
from botorch_dkn.prior.recipe import RECIPES

USUAL_TASKS, USUAL_ROWS = 20, 1000  # the history that the default recipe's numbers are for
MOST_GROWTH = 5.0  # bounds the time


def sized(recipe: str, samples: list[Sample], options: dict[str, Any]) -> dict[str, Any]:
    """`options`, and for those that the user left alone, values that suit these logs.

    Short logs put more tasks into a step. More tasks get more steps, and need less weight decay.
    """
    if recipe != "default":
        return options
    usual, lengths = RECIPES[recipe], [len(sample) for sample in samples]
    rows = max(min(statistics.median_high(lengths), usual.batch_size), 4)
    growth = min(max(len(samples) / USUAL_TASKS, 1.0) ** 0.5, MOST_GROWTH)
    suited = {
        "batch_size": min(2 * rows, usual.batch_size),
        "tasks_per_step": round(usual.tasks_per_step * usual.batch_size / rows * growth**0.3),
        "steps": round(usual.steps * growth),
        "check_every": round(usual.check_every * growth),
        "weight_decay": usual.weight_decay / growth,
    }
    if "steps" in options:
        del suited["check_every"]
    return suited | options
