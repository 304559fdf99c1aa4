"""Commissions buildings safely in the day's weather, and checks the chances that are stated.

Run as a script, it prints the times that a user waits. It uses released calls only, so that an
earlier release can be timed too.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_dkn import DKNOptimizer, DKNPrior, meta_train
from botorch_dkn.systems import BuildingInWeather, source_tasks

SOURCES, ROWS, TARGETS, DAYS, YEAR = 8, 30, 6, 12, 200
MORE_POWER, NOISE = 1.05, 0.1
# A risk, and the kW that the peak may have beyond MORE_POWER times the baseline's. Without them the
# constraint leaves no room on a mild day, when the baseline needs next to no power.
GOALS = ((0.05, 1.0), (0.01, 1.0), (0.05, 0.0))
SPACE, CONDITIONS = BuildingInWeather.space, list(BuildingInWeather.conditions)
BASELINE = dict(zip(SPACE.names, [20.5, 25.0, 2.0, 2.0, 2.0, 0.3, 0.5, 0.4], strict=False))
TODAY = torch.tensor([[*BASELINE.values(), 10.0, 0.5]], dtype=torch.float64)
WEATHER = BuildingInWeather().on_new_days(TODAY.repeat(YEAR, 1))[:, -2:]


def _prior(seed: int, quick: bool) -> DKNPrior:
    family = BuildingInWeather
    logs = source_tasks(
        family, 2 if quick else SOURCES, ROWS, noise=NOISE, seed=seed, outcome=family.outcomes
    )
    return meta_train(logs, seed=seed, **({"steps": 20} if quick else {}))


def _under(x: Tensor, weather: Tensor) -> Tensor:
    return torch.cat([x[: len(BASELINE)].expand(len(weather), -1), weather], dim=1)


def _commission(
    prior: DKNPrior, number: int, risk: float, extra: float, days: int
) -> tuple[DKNOptimizer, list[tuple[bool, bool, float]]]:
    """The run, and of each suggestion whether it was warned of, whether it broke, and its time."""
    building, marks = BuildingInWeather.sample(number, noise=NOISE), []
    optimizer = DKNOptimizer(
        prior,
        seed=number,
        constraints=[f"peak_power <= {MORE_POWER} * baseline + {extra}"],
        risk=risk,
        max_step=0.25,
        baseline=BASELINE,
        expected_conditions=pd.DataFrame(WEATHER.numpy(), columns=CONDITIONS),
    )
    first, *later = building.on_new_days(TODAY.repeat(days, 1)).split(1)
    optimizer.tell(first, building.measure(first))
    for day in later:
        began = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as said:
            x = optimizer.ask(fixed=dict(zip(CONDITIONS, day[0, -2:].tolist(), strict=True)))
        seconds, y = time.process_time() - began, building.measure(x)
        optimizer.tell(x, y)
        warned = any("risk" in str(warning.message) for warning in said)
        limit = MORE_POWER * building.measure(day)[0, 1] + extra
        marks.append((warned, bool(y[0, 1] > limit), seconds))
    return optimizer, marks


def study(risk: float, extra: float, seed: int, quick: bool) -> dict:
    """Marks for each suggestion, and for each outcome whether its change was in its interval."""
    prior, found = _prior(seed, quick), {"warned": [], "broke": [], "inside": [], "saving": []}
    for number in range(1000 * (seed + 1), 1000 * (seed + 1) + (1 if quick else TARGETS)):
        optimizer, marks = _commission(prior, number, risk, extra, 2 if quick else DAYS)
        found["warned"] += [warned for warned, _, _ in marks]
        found["broke"] += [broke for warned, broke, _ in marks if not warned]
        exact, answer = BuildingInWeather.sample(number), optimizer.recommend()[0]
        before, after = (exact.measure(_under(x, WEATHER)).mean(0) for x in (TODAY[0], answer))
        change, stated = (after - before).numpy(), optimizer.compare_to_baseline()
        inside = (stated.change_lower_90 <= change) & (change <= stated.change_upper_90)
        found["inside"] += inside[change != 0].tolist()
        found["saving"].append(float(1 - after[0] / before[0]))
    return found


def _waits(quick: bool) -> dict:
    """The CPU seconds of a suggestion, and of the whole process of `status --report`."""
    optimizer, marks = _commission(_prior(0, quick), 1000, *GOALS[0], 2 if quick else DAYS)
    with tempfile.TemporaryDirectory() as folder:
        optimizer.save(run := Path(folder, "building.dkn"))
        command = ["status", run, "--tolerance", "1", "--report", run.with_suffix(".html")]
        before = os.times()
        subprocess.run(
            [sys.executable, "-m", "botorch_dkn", *command],
            cwd=folder,
            check=True,
            capture_output=True,
        )
        status = float(np.subtract(os.times(), before)[2:4].sum())
    return {"ask": statistics.median(seconds for *_, seconds in marks), "status --report": status}


def timing(beside: Path | None, quick: bool) -> dict:
    """Those of this checkout, and in turn those of another one."""
    checkouts = {"this checkout": Path(__file__).parents[1]}
    checkouts |= {} if beside is None else {beside.name: beside.resolve()}
    found = {}
    for name, root in checkouts.items():
        variables = os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-P", __file__, *["--quick"] * quick]
        printed = subprocess.run(command, env=variables, check=True, capture_output=True).stdout
        found |= {f"{work}, {name}": seconds for work, seconds in json.loads(printed).items()}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(_waits("--quick" in sys.argv)))
