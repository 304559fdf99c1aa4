"""Times and peak memory. Both sides of each ratio are measured in turn, on one thread."""

import itertools
import logging
import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import gpytorch
import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf

from botorch_dkn import DKNModel, DKNOptimizer, DKNPrior, SourceTask, meta_train
from botorch_dkn.systems import PaperSystem, PIDLoop, source_tasks

CUBE = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)


def seconds(work: Callable[[], object]) -> float:
    """How long `work` takes."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def loops(n_tasks: int, rows: int) -> list[SourceTask]:
    """Random trials on PID loops, in the unit cube and maximised."""
    tasks = []
    for seed in range(n_tasks):
        U = torch.from_numpy(np.random.default_rng(seed).random((rows, 3)))
        tasks.append(SourceTask(U, -PIDLoop.sample(seed)(PIDLoop.space.from_unit(U)).log()))
    return tasks


def with_curves(task: SourceTask, readings: int) -> SourceTask:
    """The same trials as learning curves that rise to their outcomes. Half are stopped."""
    at = torch.arange(1, readings + 1).repeat(len(task))
    X, Y = (part.repeat_interleave(readings, 0) for part in (task.X, task.Y))
    kept = (torch.arange(len(at)) // readings % 2 == 0) | (at <= readings // 4)
    Y = Y - (-8 * at[:, None] / readings).exp()
    return SourceTask(X[kept], Y[kept], progression=at[kept])


class _PlainDKN(gpytorch.models.ExactGP):
    def __init__(self) -> None:
        super().__init__(None, None, gpytorch.likelihoods.GaussianLikelihood())
        sizes = itertools.pairwise([1, 100, 100, 100, 100, 10])
        layers = [part for size in sizes for part in (torch.nn.Linear(*size), torch.nn.ReLU())]
        self.encoder = torch.nn.Sequential(*layers[:-1])
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))

    def forward(self, X: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        latent = self.encoder(X)
        return gpytorch.distributions.MultivariateNormal(self.mean(latent), self.kernel(latent))


def _plain_gpytorch(tasks: list[SourceTask], steps: int) -> None:
    model = _PlainDKN().double()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    rest = [p for name, p in model.named_parameters() if not name.startswith("encoder")]
    adam = torch.optim.Adam([{"params": model.encoder.parameters()}, {"params": rest, "lr": 1e-2}])
    schedule = torch.optim.lr_scheduler.MultiStepLR(adam, [2000])
    low, high = torch.cat([task.Y for task in tasks]).aminmax()
    for _ in range(steps):
        task, rows = tasks[torch.randint(len(tasks), ())], torch.randperm(50)[:8]
        X, y = task.X[rows] / 10, (task.Y[rows, 0] - low) / (high - low)
        model.set_train_data(X, y, strict=False)
        adam.zero_grad()
        (-likelihood(model(X), y)).backward()
        adam.step()
        schedule.step()


def training(quick: bool) -> dict:
    """Meta-training on the paper's 20 sources of 50 trials."""
    tasks, short = source_tasks(PaperSystem), {"steps": 20} if quick else {}
    meta_train(tasks, steps=2)  # the first optimiser step imports much of torch
    return {
        "plain GPyTorch": seconds(partial(_plain_gpytorch, tasks, 20 if quick else 10_000)),
        "paper's recipe": seconds(partial(meta_train, tasks, recipe="paper", **short)),
        "default": seconds(partial(meta_train, tasks, **short)),
    }


def _suggest(prior: DKNPrior | None, X: torch.Tensor, Y: torch.Tensor, q: int) -> None:
    if prior is None:
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    else:
        model = DKNModel(X, Y, prior=prior)
    gain = (
        LogExpectedImprovement(model, Y.max()) if q == 1 else qLogNoisyExpectedImprovement(model, X)
    )
    optimize_acqf(gain, CUBE, q, num_restarts=10, raw_samples=512)


def suggestion(quick: bool, q: int = 1) -> dict:
    """Building a model of 15 observations and optimising LogEI, or for a batch qLogNEI."""
    priors: dict[str, DKNPrior | None] = {"SingleTaskGP": None}
    tasks = loops(11 if quick else 1040, 50)
    for sources in (10,) if quick or q > 1 else (10, 100, 1000):
        short = {"steps": 20} if quick else {}
        priors[f"{sources} sources"] = meta_train(tasks[:sources], bounds=CUBE, **short)
    times = [
        [
            seconds(partial(_suggest, prior, target.X[:15], target.Y[:15], q))
            for prior in priors.values()
        ]
        for target in tasks[sources : sources + 40]
    ]
    return dict(zip(priors, map(statistics.median, zip(*times, strict=True)), strict=True))


def context(quick: bool) -> dict:
    """Training and a suggestion after eight trials, without context and with it."""
    found, (plant, X) = {}, (PIDLoop(), PIDLoop.space.sample(8, 0))
    for name, stated in (("without", None), ("with", plant.context)):
        tasks = source_tasks(PIDLoop, 3 if quick else 20, context=stated is not None)
        began = time.perf_counter()
        prior = meta_train(tasks, **({"steps": 20} if quick else {}))
        found[f"training {name} context"], times = time.perf_counter() - began, []
        for seed in range(1 if quick else 9):
            optimizer = DKNOptimizer(prior, context=stated, seed=seed, fallback=False)
            optimizer.tell(X, plant(X))
            times.append(seconds(optimizer.ask))
        found[f"suggestion {name} context"] = statistics.median(times)
    return found


def ask(quick: bool) -> dict:
    """`tell` and `ask` with 15 observations, with a prior and without: the median over targets."""
    sources, tasks = 3 if quick else 20, loops(4 if quick else 50, 50)
    prior = meta_train(tasks[:sources], bounds=CUBE, **({"steps": 20} if quick else {}))

    def suggest(given: DKNPrior | None, target: SourceTask) -> None:
        optimizer = DKNOptimizer(given, bounds=CUBE)
        optimizer.tell(target.X[:15], target.Y[:15])
        optimizer.ask()

    def signal(target: SourceTask) -> None:
        optimizer = DKNOptimizer(prior)
        optimizer.tell(target.X[:15], target.Y[:15])
        optimizer.chance_near_optimum(0.05 * float(target.Y.max() - target.Y.min()))

    def verdict(target: SourceTask) -> None:
        optimizer = DKNOptimizer(of_curves)
        optimizer.tell(target.X[:15], target.Y[:15])
        optimizer.add_pending(target.X[15])
        optimizer.report(15, target.Y[15] - 0.2, progression=2)
        optimizer.should_stop(15)

    curves = [with_curves(task, 10) for task in tasks[:sources]]
    of_curves = meta_train(curves, bounds=CUBE, **({"steps": 20} if quick else {}))
    work = {"standard GP": partial(suggest, None), "DKN": partial(suggest, prior)}
    work |= {"DKN, the stopping signal": signal, "DKN, report and should_stop": verdict}
    times = [[seconds(partial(each, t)) for each in work.values()] for t in tasks[sources:]]
    return dict(zip(work, map(statistics.median, zip(*times, strict=True)), strict=True))


def _footprint(
    n_tasks: int, rows: int, candidates: int = 0, trials: int = 0, readings: int = 0
) -> dict:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    tasks = loops(n_tasks, rows)
    meta_train(tasks[:2], bounds=CUBE, steps=2)

    def train() -> DKNPrior:
        return meta_train(
            [with_curves(t, readings) for t in tasks] if readings else tasks, bounds=CUBE
        )

    work: Callable[[], object] = train
    if trials:
        optimizer, (target,) = DKNOptimizer(train()), loops(1, trials)
        optimizer.tell(target.X, target.Y)
        work = partial(optimizer.ask, candidates=torch.rand(candidates, 3) if candidates else None)
    elapsed = seconds(work)
    with open("/proc/self/status") as status:  # unlike ru_maxrss, this is not inherited
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return {"seconds": elapsed, "GB": peak * 1024 / 1e9}


def scale(quick: bool) -> dict:
    """Large histories and pools, each in a process of its own. It needs Linux."""
    cases: dict[str, tuple[int, ...]] = {"ask over 100,000 candidates": (20, 50, 100_000, 15)}
    cases |= {} if quick else {"ask after 2,000 trials": (20, 50, 0, 2000)}
    for n_tasks, rows in () if quick else ((100, 200), (1000, 200), (10, 2000), (10, 20_000)):
        cases[f"train on {n_tasks:,} tasks of {rows:,} rows"] = (n_tasks, rows)
    for n_tasks, rows, readings in () if quick else ((100, 200, 100), (10, 2000, 100)):
        name = f"train on {n_tasks:,} tasks of {rows:,} curves of {readings} readings"
        cases[name] = (n_tasks, rows, 0, 0, readings)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        return {name: pool.submit(_footprint, *case).result() for name, case in cases.items()}
