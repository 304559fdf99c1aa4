"""The methods that the prior is compared with. Each picks the next row of a pool to try."""

import time
from collections.abc import Callable
from functools import partial

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.families import Draw, Target
from botorch_dkn import DKNOptimizer, DKNPrior, meta_train
from botorch_dkn.diagnostics.replay import Picker, picker
from botorch_dkn.model.forecasts import log_improvement
from botorch_dkn.model.standard import standard_gp

Method = Callable[[Draw, int], Callable[[Target, int], Picker]]  # a history, and then a run

WARM_START, RANKING_SAMPLES = 3, 128
MULTITASK_ROWS, MULTITASK_SECONDS = 200, 30


def _best_untried(scores: Tensor, tried: list[int]) -> int:
    return int(scores.index_fill(0, torch.tensor(tried, dtype=torch.long), -torch.inf).argmax())


def _standardised(y: Tensor) -> Tensor:
    """Failures become the worst outcome, as most users of these methods would make them."""
    y = y.where(y.isfinite(), y[y.isfinite()].min() if y.isfinite().any() else 0.0)
    return (y - y.mean()) / y.std().clamp_min(1e-12)


def _ask_and_tell(prior: DKNPrior | None, draw: Draw, target: Target, seed: int) -> Picker:
    return picker(DKNOptimizer(prior, space=draw.space, seed=seed), target.X, target.reading)


def dkn(draw: Draw, seed: int) -> Callable[[Target, int], Picker]:
    """This package's defaults."""
    prior = meta_train(draw.sources, space=draw.space, seed=seed)
    return partial(_ask_and_tell, prior, draw)


def single_task_gp(draw: Draw, seed: int) -> Callable[[Target, int], Picker]:
    """BoTorch's defaults with LogEI, after three random trials."""
    return partial(_ask_and_tell, None, draw)


def random_search(draw: Draw, seed: int) -> Callable[[Target, int], Picker]:
    """Any untried row."""
    return lambda target, run: lambda tried: _best_untried(torch.rand(len(target.X)), tried)


def _fitted(draw: Draw, X: Tensor, y: Tensor) -> torch.nn.Module:
    return standard_gp(draw.space, X, y[:, None], torch.full_like(y[:, None], torch.nan))


@torch.no_grad()
def _marginals(model: torch.nn.Module, pool: Tensor) -> Tensor:
    posterior = model.posterior(pool)
    return torch.cat([posterior.mean, posterior.variance], dim=1).T


def rgpe(draw: Draw, seed: int) -> Callable[[Target, int], Picker]:
    """The ranking-weighted GP ensemble of Feurer, Letham and Bakshy (2018).

    Each source has a GP. A model's weight is the chance that it misranks the fewest pairs of the
    target's trials. The sources' average picks the first three trials.
    """
    bases = [_fitted(draw, task.X, _standardised(task.Y[:, 0])) for task in draw.sources]

    def start(target: Target, run: int) -> Picker:
        cache: list[Tensor] = []

        def pick(tried: list[int]) -> int:
            pool, readings = target.X, target.reading[tried]
            cache.extend(() if cache else (_marginals(base, pool) for base in bases))
            if len(tried) < WARM_START:
                return _best_untried(torch.stack(cache)[:, 0].mean(0), tried)
            X, y = pool[tried], _standardised(readings)
            own = _fitted(draw, X, y)
            weights = _ranking_weights(bases, own, X, y)
            means, variances = torch.stack([*cache, _marginals(own, pool)]).unbind(1)
            mean, deviation = weights @ means, (weights**2 @ variances).sqrt()
            gain = log_improvement((mean - mean[tried].max()) / deviation) + deviation.log()
            return _best_untried(gain, tried)

        return pick

    return start


@torch.no_grad()
def _ranking_weights(bases: list, own: torch.nn.Module, X: Tensor, y: Tensor) -> Tensor:
    shape, below = torch.Size([RANKING_SAMPLES]), y[:, None] < y
    draws = [base.posterior(X).rsample(shape)[..., 0] for base in bases]
    losses = [((f[:, :, None] < f[:, None, :]) != below).sum((1, 2)) for f in draws]
    # The target's own model is judged on each trial with that trial left out.
    precision = own.likelihood(own.forward(own.train_inputs[0])).covariance_matrix.inverse()
    residual = precision @ (own.train_targets - own.mean_module.constant) / precision.diag()
    spread = (1 / precision.diag() - own.likelihood.noise).clamp_min(0).sqrt()
    left_out = own.train_targets - residual + spread * torch.randn(RANKING_SAMPLES, len(y))
    wrong = ((left_out[:, :, None] < own.train_targets) != below) & ~torch.eye(len(y), dtype=bool)
    losses = torch.stack([*losses, wrong.sum((1, 2))]).double()
    # A source that is usually worse than the target's worst case would only dilute the weights.
    losses[losses.median(1).values > losses[-1].quantile(0.95)] = torch.inf
    winners = (losses + 0.5 * torch.rand_like(losses)).argmin(0)
    return winners.bincount(minlength=len(losses)).double() / RANKING_SAMPLES


def portfolio(draw: Draw, seed: int) -> Callable[[Target, int], Picker]:
    """A fixed list of settings that never looks at the target's outcomes.

    Each source has a GP, which scores the pool from 0 to 1. The next setting is the one that most
    raises the best score so far, on average over the sources.
    """
    bases = [_fitted(draw, task.X, _standardised(task.Y[:, 0])) for task in draw.sources]

    def start(target: Target, run: int) -> Picker:
        means = torch.stack([_marginals(base, target.X)[0] for base in bases])
        worst, best = means.aminmax(dim=1, keepdim=True)
        scores = (means - worst) / (best - worst).clamp_min(1e-12)

        def pick(tried: list[int]) -> int:
            reached = scores[:, tried].amax(1, keepdim=True) if tried else torch.zeros_like(best)
            tie_break = 1e-6 * scores.mean(0)
            return _best_untried(scores.maximum(reached).mean(0) + tie_break, tried)

        return pick

    return start


def multi_task_gp(draw: Draw, seed: int) -> Callable[[Target, int], Picker]:
    """BoTorch's `MultiTaskGP`, refitted each trial. It gives up on a long history or a slow fit."""
    if sum(map(len, draw.sources)) > MULTITASK_ROWS:
        raise TimeoutError(f"more than {MULTITASK_ROWS} rows of history")
    logs = [(task.X, task.Y[:, 0]) for task in draw.sources]

    def pick(target: Target, tried: list[int]) -> int:
        pool, y = target.X, target.reading[tried]
        began, data = time.monotonic(), [*logs, (pool[tried], y)] if tried else logs
        U = [
            torch.nn.functional.pad(draw.space.encode(X), (0, 1), value=i)
            for i, (X, _) in enumerate(data)
        ]
        Y = torch.cat([outcomes for _, outcomes in data])[:, None]
        tasks = [len(logs)] if tried else None  # before any trial, the sources' average decides
        model = MultiTaskGP(torch.cat(U), Y, task_feature=-1, output_tasks=tasks)
        options = {"options": {"maxiter": 50}}
        fit_gpytorch_mll(
            ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs=options
        )
        if time.monotonic() - began > MULTITASK_SECONDS:
            raise TimeoutError(f"a fit took more than {MULTITASK_SECONDS} s")
        with torch.no_grad():
            if not tried:
                return int(model.posterior(draw.space.encode(pool)).mean.mean(-1).argmax())
            gain = LogExpectedImprovement(model, y.max())(draw.space.encode(pool).unsqueeze(1))
        return _best_untried(gain, tried)

    return lambda target, run: partial(pick, target)


METHODS: dict[str, Method] = {
    "DKN": dkn,
    "SingleTaskGP": single_task_gp,
    "RGPE": rgpe,
    "portfolio": portfolio,
    "MultiTaskGP": multi_task_gp,
    "random": random_search,
}
COLD = {"SingleTaskGP", "random"}
