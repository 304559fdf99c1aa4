"""Learns from whole learning curves how they go on, and so completes those that were stopped."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_dkn import assumptions
from botorch_dkn.history.learning_curves import LearningCurves
from botorch_dkn.history.logs import OutcomeLog
from botorch_dkn.model.extrapolation import Extrapolator
from botorch_dkn.prior.remainder import MEMBERS, RemainderPrior, remainder_shapes
from botorch_dkn.prior.warp import Warp
from botorch_dkn.space import Space
from botorch_dkn.training.loop import adamw, take_step

FEWEST_CURVES, MOST_CURVES = 2 * MEMBERS, 4096
STEPS = (150, 400)  # the recipe's steps are held within these
BATCH, SCORED, CHECK_EVERY = 128, 1024, 25
STEP_SIZE, WEIGHT_DECAY = 0.02, 0.1
SPARSE = 0.4  # the share of its readings that a curve's copy keeps: a target may report less


class _Examples(NamedTuple):
    """Each is one curve at one of its readings. `fold` is the member that does not train on it."""

    inputs: Tensor
    remainders: Tensor
    fold: Tensor


def train_remainder(
    logs: list[OutcomeLog], space: Space, warp: Warp, steps: int, rng: Generator
) -> RemainderPrior | None:
    """The networks for one outcome, if its logs have enough curves that ran to their end."""
    whole = [_whole(log) for log in logs if log.curves is not None]
    whole = [log for log in whole if len(log)]
    if sum(map(len, whole)) < FEWEST_CURVES:
        return None
    ends = torch.tensor([log.curves.end(log.y) for log in whole if log.curves], dtype=torch.float64)
    values = [warp(log.y) for log in logs if len(log) > 1]
    spreads = torch.stack([torch.cat(values).std(), *(y.std() for y in values)])
    if not (spreads := spreads[spreads > 0]).numel():
        return None
    center = torch.cat([warp(log.y) for log in whole]).median()
    numbers = float(center), float(spreads.median()), float(ends.median())
    prior = RemainderPrior(_initial_weights(space.width, rng), *numbers)
    examples = _examples(prior, whole, ends, space, warp, rng)
    return _trained(prior, examples, min(max(steps, STEPS[0]), STEPS[1]), rng)


def with_finals(
    log: OutcomeLog, space: Space, warp: Warp, prior: RemainderPrior | None
) -> OutcomeLog:
    """The log with an estimate of the final value in the place of each stopped trial's reading."""
    if log.curves is None or log.stopped is None or not log.stopped.any():
        return log
    U, finals = space.encode(log.X), log.y.masked_fill(log.stopped, torch.nan)
    estimates = Extrapolator(log.curves, finals, U, warp, prior, U).estimates(log.stopped)
    y = log.y.masked_scatter(log.stopped, estimates.y)
    return replace(log, y=y, Yvar=log.Yvar.masked_scatter(log.stopped, estimates.variance))


def _whole(log: OutcomeLog) -> OutcomeLog:
    """The trials that ran to their end, and that reported before it."""
    assert log.curves is not None and log.stopped is not None
    end, first = log.curves.end(log.y.masked_fill(log.stopped, torch.nan)), log.curves.progression
    return log.rows(~log.stopped & (first[:, 0] >= 0) & (first[:, 0] < end))


def _examples(
    prior: RemainderPrior,
    logs: list[OutcomeLog],
    ends: Tensor,
    space: Space,
    warp: Warp,
    rng: Generator,
) -> _Examples:
    """Members hold out whole tasks, or single curves if the tasks are too few."""
    task = torch.arange(len(logs)).repeat_interleave(torch.tensor([len(log) for log in logs]))
    rows = torch.randperm(len(task), generator=rng)[:MOST_CURVES]
    enough_tasks = len(task[rows].unique()) >= MEMBERS
    fold = task[rows].unique(return_inverse=True)[1] if enough_tasks else torch.arange(len(rows))
    at, values = LearningCurves.joined([log.curves for log in logs if log.curves]).rows(rows)
    U = space.encode(torch.cat([log.X for log in logs])[rows]).repeat(2, 1)
    finals = warp(torch.cat([log.y for log in logs])[rows]).repeat(2)
    curves = _with_sparse_copies(LearningCurves(at, warp(values)), rng)

    glimpse = curves.glimpse(curves.progression)
    passed = curves.progression / ends[task[rows]].repeat(2)[:, None]
    kept = _distinct(curves)
    return _Examples(
        prior.inputs(U, glimpse, passed)[kept],
        (finals[:, None] - glimpse.value)[kept] / prior.scale,
        (fold % MEMBERS).repeat(2)[:, None].expand_as(kept)[kept],
    )


def _with_sparse_copies(curves: LearningCurves, rng: Generator) -> LearningCurves:
    kept = _distinct(curves) & (torch.rand(curves.values.shape, generator=rng) < SPARSE)
    readings = kept.nonzero()[:, 0], curves.progression[kept], curves.values[kept]
    return LearningCurves.joined([curves, LearningCurves.of(*readings, len(kept))])


def _distinct(curves: LearningCurves) -> Tensor:
    """Marks the readings that are no padding."""
    return curves.progression.diff(prepend=curves.progression[:, :1] - 1) > 0


def _trained(
    prior: RemainderPrior, examples: _Examples, steps: int, rng: Generator
) -> RemainderPrior:
    """Each member keeps the weights that did best on the examples that it held out."""
    held_out = (examples.fold == torch.arange(MEMBERS)[:, None]).double()
    scored = held_out.multinomial(SCORED, True, generator=rng)
    batches = (1 - held_out).multinomial(steps * BATCH, True, generator=rng).split(BATCH, dim=1)
    best = {name: weight.clone() for name, weight in prior.weights.items()}
    lowest = held_out.new_full((MEMBERS,), math.inf)
    adam = adamw([(list(prior.weights.values()), WEIGHT_DECAY)], 0.99)
    for step, batch in enumerate(batches, start=1):
        losses, scales = _losses(prior, examples, batch)
        # Unweighted, the networks give up on the hard curves and call them noise (Seitzer et al.,
        # ICLR 2022).
        (losses * scales / scales.sum(1, keepdim=True)).sum().backward()
        take_step(adam, STEP_SIZE * (1 + math.cos(math.pi * step / steps)) / 2)
        if step % CHECK_EVERY == 0:
            with torch.no_grad():
                losses = _losses(prior, examples, scored)[0].mean(1)
                improved = losses < lowest
                lowest[improved] = losses[improved]
                for name, weight in prior.weights.items():
                    best[name][improved] = weight[improved]
    return replace(prior, weights=best)


def _losses(prior: RemainderPrior, examples: _Examples, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each member's negative log likelihoods of its own rows, up to a constant, and its scales."""
    centres, log_scales = prior.by_member(examples.inputs[rows])
    misfit = ((examples.remainders[rows] - centres) / log_scales.exp()).square()
    dof = assumptions.DOF
    return log_scales + (dof + 1) / 2 * (misfit / dof).log1p(), log_scales.detach().exp()


def _initial_weights(width: int, rng: Generator) -> dict[str, Tensor]:
    shapes = remainder_shapes(width)
    weights = {name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}
    for name, weight in weights.items():
        if name.startswith("weight"):
            weight.uniform_(-1, 1, generator=rng).div_(math.sqrt(weight.shape[1]))
    return weights
