"""Regret through an Ax `Client`, on PID loops with continuous gains and good or bad history."""

import logging
from collections.abc import Callable

import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from torch import Tensor

from benchmarks.families import FAMILIES, Draw, scramble, target_system
from benchmarks.regret import gaps
from botorch_dkn import DKNOptimizer, DKNPrior, SourceTask, meta_train
from botorch_dkn.ax import dkn_generation_strategy
from botorch_dkn.systems import PIDLoop

CASES = ("pid", "rescaled", "scrambled", "flipped", "pure-noise", "other-function")
METHODS = ("DKN", "SingleTaskGP", "Ax's default")
TARGETS, SPACE = 4, PIDLoop.space

Reading = Callable[[Tensor], Tensor]


def _history(case: str, draw: Draw, seed: int) -> list[SourceTask]:
    if case == "scrambled":  # moving the logs instead of the targets keeps one set of cold runs
        return [SourceTask(scramble(SPACE, task.X, seed), task.Y) for task in draw.sources]
    return FAMILIES[case](seed).sources


def _through_ax(prior: DKNPrior | None, read: Reading, trials: int, seed: int) -> Tensor:
    client, tried = Client(random_seed=seed), []
    client.configure_experiment(
        [
            RangeParameterConfig(
                name=p.name, bounds=(p.lower, p.upper), parameter_type="float", scaling="log"
            )
            for p in SPACE
        ]
    )
    client.configure_optimization(objective="y")
    if prior is not None:
        client.set_generation_strategy(dkn_generation_strategy(prior))
    for _ in range(trials):
        ((index, settings),) = client.get_next_trials(1).items()
        tried.append(torch.tensor([[settings[p.name] for p in SPACE]], dtype=torch.float64))
        client.complete_trial(index, {"y": read(tried[-1]).item()})
    return torch.cat(tried)


def _cold(read: Reading, trials: int, seed: int) -> Tensor:
    optimizer = DKNOptimizer(None, space=SPACE, seed=seed)
    for _ in range(trials):
        optimizer.tell(x := optimizer.ask(), read(x))
    return optimizer.X


def regret(case: str, method: str, seed: int, quick: bool) -> dict:
    """One method's curves. The pool sets the scale, and beating its best counts as no regret."""
    logging.disable(logging.INFO)
    draw, prior, curves = FAMILIES["pid"](seed), None, []
    if method == "DKN":
        sources = _history(case, draw, seed)[: 2 if quick else None]
        prior = meta_train(sources, space=SPACE, seed=seed)
    slope, shift = (3, -5) if case == "rescaled" else (1, 0)
    for number, target in enumerate(draw.targets[: 1 if quick else TARGETS]):
        system = target_system(PIDLoop, seed, number)

        def read(X: Tensor, system: PIDLoop = system) -> Tensor:
            return shift - slope * system(X).log()

        run = read, 2 if quick else 20, 100 * seed + number
        X = _cold(*run) if method == "SingleTaskGP" else _through_ax(prior, *run)
        curves.append(gaps(target, -system(X).log()[:, 0]).clamp_min(0).cummin(0).values.tolist())
    return {"curves": curves}
