"""Tuning under a constraint and with context, beside peers that have no prior."""

from functools import partial

import numpy as np
import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from benchmarks.families import target_system
from botorch_dkn import DKNOptimizer, SourceTask, meta_train
from botorch_dkn._util import Z90
from botorch_dkn.diagnostics.replay import Picker, picker, regrets, replay
from botorch_dkn.model.forecasts import log_improvement
from botorch_dkn.model.standard import standard_gp
from botorch_dkn.prior.kernel import matern
from botorch_dkn.space import Space
from botorch_dkn.systems import Building, CartPole, PIDLoop, source_tasks

SYSTEMS = {"pid": PIDLoop, "cartpole": CartPole, "building": Building}
POOL, TARGETS, TRIALS, CONTEXTUAL_ROWS = 512, 6, 20, 400


def _sizes(quick: bool) -> tuple[int, int, int, dict]:
    """Sources, targets, trials and options of training."""
    return (3, 1, 4, {"steps": 20}) if quick else (20, TARGETS, TRIALS, {})


def _regret(cost: Tensor, allowed: Tensor) -> Tensor:
    return regrets(-cost.log(), allowed & cost.isfinite())


def _safe_gp(U: Tensor, Y: Tensor, limit: float) -> Picker:
    """A stand-in for SafeOpt: a given safe start, fixed kernels, and a 95% gate on the limit."""
    scaled = U / (0.3 * U.shape[1] ** 0.5)
    values = torch.stack([-Y[:, 0].log(), Y[:, 1].log1p()], 1).nan_to_num(posinf=9.0, neginf=-9.0)
    values, level = values / values.std(0), np.log1p(limit) / values[:, 1].std()
    safe = ((Y[:, 1] <= limit) & Y[:, 0].isfinite()).nonzero()[:, 0]

    def pick(tried: list[int]) -> int:
        if not tried:
            return int(safe[Y[safe, 1].argsort()[len(safe) // 2]])
        cross, usual = matern(scaled[tried], scaled), values[tried].mean(0)
        gain = torch.linalg.solve(cross[:, tried] + 1e-4 * torch.eye(len(tried)), cross)
        mean = usual + gain.T @ (values[tried] - usual)
        upper = mean + Z90 * (1 - (gain * cross).sum(0)).clamp_min(0).sqrt()[:, None]
        score = upper[:, 0].where(upper[:, 1] <= level, -1e3 - upper[:, 1])
        return int(score.index_fill(0, torch.tensor(tried), -torch.inf).argmax())

    return pick


def limits(system: str, seed: int, quick: bool) -> dict:
    """Regret and the share of trials that break a constraint, which a third of the rows meet."""
    family, (sources, targets, trials, options) = SYSTEMS[system], _sizes(quick)
    tasks = source_tasks(family, sources, seed=seed, outcome=family.outcomes)
    limit = float(torch.cat([task.Y[:, 1] for task in tasks]).quantile(1 / 3))
    goal = {"objective": "-cost", "constraints": [f"{family.outcomes[1]} <= {limit}"]}
    prior, X, found = meta_train(tasks, seed=seed, **options), family.space.sample(POOL, seed), {}
    for number in range(targets):
        Y = target_system(family, seed, number).measure(X)
        if not (allowed := (Y[:, 1] <= limit) & Y[:, 0].isfinite()).any():
            continue
        logged = torch.stack([Y[:, 0].log(), Y[:, 1]], dim=1)  # a standard GP is better off so
        methods = {
            "DKN, risk 0.05": picker(DKNOptimizer(prior, risk=0.05, **goal), X, Y),
            "DKN": picker(DKNOptimizer(prior, **goal), X, Y),
            "standard GPs, constrained EI": picker(
                DKNOptimizer(None, space=family.space, seed=number, **goal), X, logged
            ),
            "safe GP from a safe start": _safe_gp(family.space.encode(X), Y, limit),
        }
        for name, pick in methods.items():
            curve, tried = replay(pick, _regret(Y[:, 0], allowed), trials, whole=True)
            found.setdefault(name, []).append(
                [curve.mean(), float((~allowed[tried]).sum()) / trials]
            )
    return found


@torch.no_grad()
def _contextual_pick(model: SingleTaskGP, pool: Tensor, y: Tensor, tried: list[int]) -> int:
    posterior = model.posterior(pool)
    if not tried:
        return int(posterior.mean.argmax())
    y = y[tried].nan_to_num(neginf=float(posterior.mean.min()))
    posterior = model.condition_on_observations(pool[tried], y[:, None]).posterior(pool)
    deviation = posterior.variance[:, 0].sqrt()
    gain = log_improvement((posterior.mean[:, 0] - y.max()) / deviation) + deviation.log()
    return int(gain.index_fill(0, torch.tensor(tried), -torch.inf).argmax())


def context(system: str, seed: int, quick: bool) -> dict:
    """Regret with context that is known to 10%, without, and with another target's."""
    family, (sources, targets, trials, options) = SYSTEMS[system], _sizes(quick)
    rng, space = np.random.default_rng(seed), family.space

    def blurred(stated: dict) -> dict:
        return {name: value * rng.lognormal(0, 0.1) for name, value in stated.items()}

    def joined(X: Tensor, stated: dict) -> Tensor:
        return torch.cat(
            [space.encode(X), X.new_tensor([*stated.values()]).log().expand(len(X), -1)], 1
        )

    logs = source_tasks(family, sources, seed=seed, context=True)
    tasks = [SourceTask(t.X, t.Y, space=space, context=blurred(t.context)) for t in logs]
    prior = meta_train(tasks, minimize=True, seed=seed, **options)
    Z, y = (
        torch.cat([joined(t.X, t.context) for t in tasks]),
        -torch.cat([t.Y for t in tasks]).log(),
    )
    rows = torch.tensor(rng.permutation(y.isfinite().nonzero()[:, 0].numpy())[:CONTEXTUAL_ROWS])
    box = Space.from_bounds(torch.stack(Z.aminmax(dim=0)))
    peer = standard_gp(box, Z[rows], y[rows], y[rows] * torch.nan)
    plants = [target_system(family, seed, number) for number in range(targets)]
    stated, X, found = [blurred(plant.context) for plant in plants], space.sample(POOL, seed), {}
    for number, plant in enumerate(plants):
        cost = plant(X)[:, 0]
        told = {
            "DKN": stated[number],
            "DKN, no context": None,
            "DKN, wrong context": stated[number - 1],
        }
        methods = {
            name: picker(DKNOptimizer(prior, context=c), X, cost) for name, c in told.items()
        }
        methods["contextual GP"] = partial(
            _contextual_pick, peer, joined(X, stated[number]), -cost.log()
        )
        for name, pick in methods.items():
            found.setdefault(name, []).append(
                [replay(pick, _regret(cost, cost > 0), trials)[0].mean()]
            )
    return found
