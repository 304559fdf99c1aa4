"""Minimises small functions of tensors by L-BFGS-B, without touching any global state."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

FURTHEST = 5.0  # standard deviations that a hyperparameter may move


def descend(
    loss: Callable[[Tensor], Tensor], start: Tensor, lower: Tensor, upper: Tensor, steps: int
) -> Tensor:
    """The best point that about `steps` evaluations of `loss` and its gradient find in a box."""
    least, best = np.inf, start.detach()

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal least, best
        x = torch.tensor(flat, device=start.device).view_as(start).requires_grad_()
        (gradient,) = torch.autograd.grad(value := loss(x), x)
        if (found := value.item()) < least:
            least, best = found, x.detach()
        return found, np.nan_to_num(gradient.cpu().numpy().ravel(), posinf=0, neginf=0)

    flat = [part.detach().expand_as(start).cpu().numpy().ravel() for part in (start, lower, upper)]
    options = {"maxiter": steps, "maxfun": steps, "maxls": 8, "ftol": 1e-7}
    with torch.inference_mode(False), torch.enable_grad():
        box = Bounds(*flat[1:])
        minimize(value_and_gradient, flat[0], jac=True, bounds=box, options=options)
    return best


def most_probable(
    loss: Callable[[dict[str, Tensor]], Tensor],
    center: Mapping[str, Tensor],
    spreads: Mapping[str, float],
    steps: int,
) -> dict[str, Tensor]:
    """The values that minimise a negative log likelihood, under independent normal priors."""
    sizes = [value.numel() for value in center.values()]

    def named(z: Tensor) -> dict[str, Tensor]:
        parts = zip(center.items(), z.split(sizes), strict=True)
        return {name: value + spreads[name] * part.view_as(value) for (name, value), part in parts}

    zero = next(iter(center.values())).new_zeros(sum(sizes))
    found = descend(
        lambda z: loss(named(z)) + 0.5 * z @ z, zero, zero - FURTHEST, zero + FURTHEST, steps
    )
    return named(found)
