"""Stochastic gradient ascent on the marginal likelihood, keeping each member's best weights."""

import copy
import math
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor
from tqdm import tqdm

from botorch_dkn._util import seeded
from botorch_dkn.prior.network import KERNEL_WEIGHTS, Network
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.training.batches import Batch, Dataset
from botorch_dkn.training.likelihood import fit

SCORED_CELLS, SCORED_ROWS = 1536, 64  # bounds the cost of a check, however long the history
CALIBRATED, CALIBRATION_LR = ("lengthscale", "outputscale", "noise"), 0.1


class Trainer:
    """Trains `network` in place. `best` is usable at any moment, also after an interruption."""

    def __init__(self, network: Network, data: Dataset) -> None:
        self.network, self.data, self.recipe = network, data, network.recipe
        self.best = _snapshot(network)
        self.trained, self.scored = data.folds()
        self.steps = self._calls = 0
        self.curve: list[tuple[int, float, float]] = []

    def run(self, progress: bool | None) -> None:
        """Trains until the steps run out or no member has improved for a while."""
        recipe, weights, encoder = self.recipe, self.network.weights, self.network.encoder
        kernel = [w for name, w in weights.items() if name in KERNEL_WEIGHTS]
        layers = [w for name, w in weights.items() if name not in KERNEL_WEIGHTS]
        layers += [] if encoder is None else [p for p in encoder.parameters() if p.requires_grad]
        # A short memory for Adam's second moment suits the few hundred steps of a cosine schedule.
        beta2 = 0.99 if recipe.schedule == "cosine" else 0.999
        adam = adamw([(layers, recipe.weight_decay), (kernel, 0.0)], beta2)
        rows = min(SCORED_ROWS, int(self.data.sizes.max()))
        held_out = self.data.rows(self.scored[:, : SCORED_CELLS // rows], rows)
        lowest = torch.full((recipe.members,), math.inf, dtype=torch.float64)
        losses, stale = [], 0
        if encoder is not None:
            encoder.train()
        with _progress_bar(recipe.steps, progress) as bar:
            for step, batch in enumerate(self.data.draw(self.trained, recipe.steps)):
                losses.append(self._differentiate(self.network, batch))
                factor = step_size_factor(recipe, step)
                take_step(adam, factor * recipe.encoder_lr, factor * recipe.kernel_lr)
                self.steps = step + 1
                if self.steps % recipe.check_every and self.steps < recipe.steps:
                    continue
                score = self._score(held_out)
                improved = score.isfinite() if recipe.keep == "last" else score < lowest
                lowest = torch.where(improved, score, lowest)
                self._keep(improved)
                self.curve.append((self.steps, sum(losses) / len(losses), float(score.mean())))
                bar.update(len(losses))
                losses, stale = [], 0 if improved.any() else stale + 1
                if stale == recipe.patience > 0:
                    break
            self._calibrate()

    def _differentiate(self, network: Network, batch: Batch) -> float:
        """Gives the weights their clipped gradients, and returns the loss for each row."""
        recipe, weights = self.recipe, network.weights
        # Only a user's encoder may draw from torch's global generator, for dropout.
        self._calls += 1
        seed = self.data.rng.initial_seed() % 2**31 * 2**31 + self._calls
        with nullcontext() if network.encoder is None else seeded(seed):
            result, rows = fit(network, batch, self.data.scale_rows), float(batch.mask.sum())
        objective = result.surrogate * (recipe.members / rows)
        if "gate" in weights:
            objective = objective + recipe.sparsity * weights["gate"].exp().sum()
        objective.backward()
        if recipe.max_grad_norm < math.inf:
            _clip_each_member((w.grad for w in weights.values()), recipe.max_grad_norm)
            if network.encoder is not None:
                torch.nn.utils.clip_grad_norm_(network.encoder.parameters(), recipe.max_grad_norm)
        return float(result.loss.sum()) / rows

    @torch.no_grad()
    def _score(self, batch: Batch) -> Tensor:
        encoder = self.network.encoder
        if encoder is not None:
            encoder.eval()
        loss = fit(self.network, batch, self.data.scale_rows).loss.cpu().sum(1)
        if encoder is not None:
            encoder.train()
        return loss / batch.mask.sum((1, 2))

    def _keep(self, improved: Tensor) -> None:
        if not improved.any():
            return
        now = _snapshot(self.network)
        chosen = improved.to(now.weights["noise"].device)[:, None, None]
        weights = {k: torch.where(chosen, w, self.best.weights[k]) for k, w in now.weights.items()}
        self.best = replace(now, weights=weights)

    def _calibrate(self) -> None:
        """Refits the base kernel on all tasks: stopping the networks early stops it too early."""
        network, steps = _snapshot(self.best), self.recipe.calibration_steps
        optimizer = adamw([([network.weights[name] for name in CALIBRATED], 0.0)], 0.999)
        everything = torch.arange(len(self.data)).expand(self.recipe.members, -1)
        for step, batch in enumerate(self.data.draw(everything, steps)):
            self._differentiate(network, batch)
            take_step(optimizer, CALIBRATION_LR * (1 - step / steps))
        self.best = _snapshot(network)


def step_size_factor(recipe: Recipe, step: int) -> float:
    """What both step sizes are multiplied by at `step`, counted from zero."""
    if recipe.schedule == "cosine":
        return 0.5 * (1 + math.cos(math.pi * step / recipe.steps))
    return 0.1 if recipe.schedule == "step" and step >= recipe.decay_step else 1.0


def adamw(groups: list[tuple[list[Tensor], float]], beta2: float) -> torch.optim.AdamW:
    """An optimiser for groups of weights, each with its weight decay."""
    described = [
        {"params": [weight.requires_grad_() for weight in weights], "weight_decay": decay}
        for weights, decay in groups
    ]
    return torch.optim.AdamW(described, betas=(0.9, beta2), fused=True)


def take_step(adam: torch.optim.AdamW, *rates: float) -> None:
    """Moves each group of weights at its own step size, and clears the gradients."""
    for group, rate in zip(adam.param_groups, rates, strict=True):
        group["lr"] = rate
    adam.step()
    adam.zero_grad()


def _snapshot(network: Network) -> Network:
    encoder = copy.deepcopy(network.encoder)
    if encoder is not None:
        encoder.eval().requires_grad_(False).zero_grad()
    weights = {name: weight.detach().clone() for name, weight in network.weights.items()}
    return Network(network.recipe, weights, encoder)


def _clip_each_member(gradients: Iterable[Tensor | None], limit: float) -> None:
    present = [gradient for gradient in gradients if gradient is not None]
    norms = torch.cat([gradient.flatten(1) for gradient in present], dim=1).norm(dim=1)
    factor = (limit / norms).clamp_max(1)[:, None, None]
    for gradient in present:
        gradient.mul_(factor)


def _progress_bar(total: int, progress: bool | None) -> tqdm:
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc="meta-training", unit="step", disable=not progress, leave=False)
