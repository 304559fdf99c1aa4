"""Trains the networks that predict an outcome from facts, and finds which facts matter."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.prior.context import ContextNetwork, context_shapes
from botorch_dkn.prior.facts import Facts
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.training.batches import Batch, Dataset
from botorch_dkn.training.loop import adamw, take_step

TASKS, ROWS, CHECKS, SCORED_CELLS = 16, 16, 20, 1536
STEPS, RATE, DECAY, SPARSITY = 1.0, 2e-2, 0.1, 0.1  # steps are a multiple of the recipe's
OF_FACTS = ("shift", "effect", "level")
FACT_DECAY = 1.0


def train_context(
    prior: OutcomePrior, facts: Facts, data: Dataset, trained: Tensor, scored: Tensor
) -> ContextNetwork:
    """Each member trains on the tasks of its namesake in the prior, and stops on the others."""
    network = _initial(facts, len(trained), data.U.shape[-1], data.rng)
    weights, owners = network.weights, facts.owners
    values = torch.stack([facts.encode(log.context).values for log in data.logs])
    steps, scarcity = round(STEPS * prior.recipe.steps), 1 / trained.shape[1]
    groups = [
        ([w for name, w in weights.items() if name.startswith(("weight", "bias"))], DECAY),
        ([weights[name] for name in OF_FACTS], FACT_DECAY * 15 * scarcity),
        ([weights["gate"]], 0.0),
    ]
    adam, rows = adamw(groups, 0.99), min(64, int(data.sizes.max()))
    held_out = data.rows(scored[:, : SCORED_CELLS // rows], rows)
    best = {name: weight.detach().clone() for name, weight in weights.items()}
    lowest = torch.full((len(trained),), math.inf, dtype=torch.float64)
    tasks = TASKS * ROWS // min(ROWS, int(data.sizes.median()))
    for step in range(steps):
        chosen = torch.randint(trained.shape[1], (len(trained), tasks), generator=data.rng)
        batch = data.rows(trained.gather(1, chosen), ROWS)
        shown = torch.rand(*chosen.shape, len(facts), generator=data.rng) > assumptions.FACT_DROPOUT
        noise = assumptions.FACT_JITTER * torch.randn(
            *chosen.shape, len(owners), generator=data.rng, dtype=values.dtype
        )
        loss = _error(
            prior, network, data, batch, (values[batch.tasks] + noise) * shown[..., owners]
        )
        (loss.log().sum() + SPARSITY * scarcity * weights["gate"].abs().sum()).backward()
        take_step(adam, *[RATE * 0.5 * (1 + math.cos(math.pi * step / steps))] * 3)
        if (step + 1) % max(steps // CHECKS, 1) == 0:
            with torch.no_grad():
                score = _error(prior, network, data, held_out, values[held_out.tasks])
                improved, lowest = (score < lowest)[:, None, None], lowest.fmin(score)
                best = {name: w.where(improved, best[name]) for name, w in weights.items()}
    network = replace(network, weights=best)
    with torch.no_grad():
        without = [
            _error(prior, network, data, held_out, values[held_out.tasks] * (owners != i)).sum()
            for i in range(len(facts))
        ]
    return replace(network, relevance=(1 - lowest.sum() / torch.stack(without)).nan_to_num(0, 0, 0))


def _initial(facts: Facts, members: int, width: int, rng: torch.Generator) -> ContextNetwork:
    shapes = context_shapes(members, width, len(facts.owners))
    weights = {name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}
    weights["gate"] += 1
    weights["bias0"].uniform_(-0.6, 0.6, generator=rng)
    for i in range(3):
        bound = 1.7 * weights[f"weight{i}"].shape[1] ** -0.5
        weights[f"weight{i}"].uniform_(-bound, bound, generator=rng)
    return ContextNetwork(facts, weights, torch.zeros(len(facts), dtype=torch.float64))


def _error(
    prior: OutcomePrior, network: ContextNetwork, data: Dataset, batch: Batch, values: Tensor
) -> Tensor:
    """Each member's mean squared error, in each task's own scale.

    An error in a task's level is one mistake and not one for each row, so it counts for less.
    """
    scales, centers = (part[batch.tasks].unsqueeze(-1) for part in (data.scales, data.centers))
    forecast = prior.units.center + prior.units.scale * network.given(values)(batch.U)
    errors = (batch.y - (forecast - centers) / scales) * batch.mask
    rows = batch.mask.sum(-1, keepdim=True)
    level = errors.sum(-1, keepdim=True) / rows
    shape = ((errors - level) * batch.mask).square().sum((1, 2))
    return (
        shape + (assumptions.LEVEL_WEIGHT * rows * level.square().log1p()).sum((1, 2))
    ) / rows.sum((1, 2)) + 1e-9
