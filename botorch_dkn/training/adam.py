"""AdamW without the bookkeeping of `torch.optim`'s classes, which outweighs a small network."""

import torch
from torch import Tensor
from torch.optim.adamw import adamw


class AdamW:
    """Weights that share a step size, and their running moments."""

    def __init__(self, weights: list[Tensor], decay: float = 0.0, beta2: float = 0.999) -> None:
        self.decay, self.beta2 = decay, beta2
        self.states = [
            (w, torch.zeros_like(w), torch.zeros_like(w), w.new_zeros((), dtype=torch.float32))
            for w in (weight.requires_grad_() for weight in weights)
        ]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Moves each weight that has a gradient, and then clears that gradient."""
        rows = [(w, w.grad, *state) for w, *state in self.states if w.grad is not None]
        if not rows:
            return
        weights, gradients, firsts, seconds, counts = map(list, zip(*rows, strict=True))
        adamw(
            weights,
            gradients,
            firsts,
            seconds,
            [],
            counts,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=self.beta2,
            lr=rate,
            weight_decay=self.decay,
            eps=1e-8,
            maximize=False,
        )
        for weight in weights:
            weight.grad = None
