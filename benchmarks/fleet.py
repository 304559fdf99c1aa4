"""A fleet of PID loops that grows its own history, beside other ways to get a first one."""

import numpy as np

from benchmarks.families import Draw, Target, simulated
from benchmarks.regret import gaps
from botorch_dkn import DKNOptimizer, DKNPrior, SourceTask, meta_train
from botorch_dkn.diagnostics.replay import picker, replay
from botorch_dkn.systems import PIDLoop

WAVES, TRIALS = (1, 1, 2, 4), 12  # the units that are tuned between two trainings, and their trials
SIMULATED, SIMULATED_ROWS = 10, 40
EARLIER = 100  # added to the seed, for other units than those that are scored


def _tuned(prior: DKNPrior | None, draw: Draw, unit: Target, seed: int, trials: int) -> tuple:
    """The regret after each trial, and the rows that were tried."""
    optimizer = DKNOptimizer(prior, space=draw.space, seed=seed)
    return replay(picker(optimizer, unit.X, unit.reading), gaps(unit, unit.y), trials, whole=True)


def _log(unit: Target, rows: list[int] | np.ndarray) -> SourceTask:
    return SourceTask(unit.X[rows], unit.y[rows])


def _from_a_simulator(draw: Draw, seed: int, count: int) -> list[SourceTask]:
    """Random trials on models that are too kind: they have half the dead time and sensor lag."""
    logs = []
    for number in range(EARLIER * seed, EARLIER * seed + count):
        true, X = PIDLoop.sample(number), draw.space.sample(SIMULATED_ROWS, number)
        model = PIDLoop(true.gain, true.lag, true.sensor_lag / 2, true.delay / 2)
        logs.append(SourceTask(X, -model(X).log()))
    return logs


def study(seed: int, quick: bool) -> dict:
    """For each history, the mean regret on each of some further units."""
    draw, units = simulated(PIDLoop, seed), simulated(PIDLoop, seed + EARLIER).targets
    trials, rng = 4 if quick else TRIALS, np.random.default_rng(seed)
    options = {"space": draw.space, "seed": seed} | ({"steps": 20} if quick else {})
    priors: dict[str, DKNPrior | None] = {"none": None}
    logs: list[SourceTask] = []
    for wave in WAVES[:1] if quick else WAVES:
        prior = list(priors.values())[-1]
        for unit in units[len(logs) : len(logs) + wave]:
            logs.append(_log(unit, _tuned(prior, draw, unit, len(logs), trials)[1]))
        priors[f"its own logs of {len(logs)}"] = meta_train(logs, **options)
    at_random = [_log(unit, rng.permutation(len(unit.X))[:trials]) for unit in units[: len(logs)]]
    priors[f"random logs of {len(logs)}"] = meta_train(at_random, **options)
    models = _from_a_simulator(draw, seed, 2 if quick else SIMULATED)
    priors["a simulator that is too kind"] = meta_train(models, **options)
    scored = list(enumerate(draw.targets[: 1 if quick else None], EARLIER * seed))
    return {
        history: [[_tuned(prior, draw, unit, run, trials)[0].mean()] for run, unit in scored]
        for history, prior in priors.items()
    }
