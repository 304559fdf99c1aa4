"""A simulated commissioning log, with the clutter of a real one."""

import numpy as np
import pandas as pd

from botorch_dkn.systems.history import source_tasks
from botorch_dkn.systems.pid import PIDLoop

RIGS, RUNS, GIVEN_UP = 12, 30, 60.0
FACTS = {"process_gain": "gain", "lag": "lag", "dead_time": "delay"}


def example_history() -> pd.DataFrame:
    """The log of twelve `PIDLoop` rigs, as `botorch-dkn example` writes it.

    The task is `rig`, the parameters are `kp`, `ki` and `kd`, and `cost` is minimised. A run that
    oscillated badly has a note and no cost. `overshoot` is a second outcome, and `process_gain`,
    `lag` and `dead_time` are the context of each rig, to two digits.

    Returns:
        A row for each trial.
    """
    tasks = source_tasks(PIDLoop, RIGS, RUNS, seed=7, outcome=PIDLoop.outcomes, context=True)
    logs = []
    for number, task in enumerate(tasks):
        cost = task.Y[:, 0].numpy().round(3)
        start = pd.Timestamp("2025-01-06 08:00") + pd.Timedelta(weeks=number)
        log = {
            "rig": f"rig-{number + 1:02}",
            "run": np.arange(1, RUNS + 1),
            "date": pd.date_range(start, periods=RUNS, freq="15min"),
            **dict(zip(PIDLoop.space.names, task.X.numpy().round(4).T, strict=True)),
            "cost": np.where(cost > GIVEN_UP, np.nan, cost),
            "notes": np.where(cost > GIVEN_UP, "oscillating, stopped", ""),
            "overshoot": task.Y[:, 1].numpy().round(1),
            **{column: float(f"{task.context[fact]:.2g}") for column, fact in FACTS.items()},
        }
        logs.append(pd.DataFrame(log))
    return pd.concat(logs, ignore_index=True)
