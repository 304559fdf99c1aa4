"""The marginal likelihood of the source tasks, which meta-training maximises.

The tasks share the networks, and are independent given those. So the loss is a sum over them. For
one task with `n` rows, the kernel matrix `K` with its noise, and the residuals `r = y - m(X)`:

    loss = r^T K^-1 r / 2 + log |K| / 2 + n log(2 pi) / 2

That is the paper's loss. By default each task also has a level and a scale of its own. The level is
integrated out, which adds a constant to `K`, and `y` is multiplied by its most probable stretch.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn.prior.kernel import Embedding, inverse_factor
from botorch_dkn.prior.network import Network
from botorch_dkn.training.batches import Batch


class Fit(NamedTuple):
    """Each task's posterior under each member. Shapes begin with `E x tasks`.

    A task is modelled as `stretch * y = offset + mean(x) + g(x)`, with `g` a Gaussian process.
    """

    loss: Tensor  # the negative log likelihood of each task
    surrogate: Tensor  # a scalar whose gradient is that of `loss.sum()`
    stretch: Tensor
    alpha: Tensor  # the kernel matrix's inverse times the residuals
    embedding: Embedding


def fit(network: Network, batch: Batch, scale_rows: float) -> Fit:
    """Conditions the networks on each task. Its stretch is held near 1 as if by `scale_rows`."""
    U, y, known_noise, mask = (t.to(network.weights["noise"].device) for t in batch[:4])
    mean, embedding = network(U.flatten(1, 2))
    mean, embedding = mean.view_as(y), embedding.unflatten(y.shape[1:])
    K = _kernel_matrices(network, embedding, known_noise, mask)
    if not mask.all():
        mean, y = mean * mask, y * mask
    with torch.no_grad():
        W, rows = inverse_factor(K), mask.sum(-1)
        precision = W.mT @ W
        half_log_determinant = -W.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        loss = 0.5 * math.log(2 * math.pi) * rows + half_log_determinant
        stretch = torch.ones_like(loss)
        if network.recipe.adaptive:
            stretch, cost = _most_probable_stretch(precision, y, mean, rows, scale_rows)
            loss += cost
        residual = stretch.unsqueeze(-1) * y - mean
        alpha = (precision @ residual.unsqueeze(-1)).squeeze(-1)
        loss += 0.5 * (residual * alpha).sum(-1)
        # d loss / d K = (K^-1 - alpha alpha^T) / 2, which saves differentiating a Cholesky factor
        slope = 0.5 * (precision - alpha.unsqueeze(-1) * alpha.unsqueeze(-2))
    return Fit(loss, (slope * K).sum() - (alpha * mean).sum(), stretch, alpha, embedding)


def _kernel_matrices(
    network: Network, embedding: Embedding, known_noise: Tensor, mask: Tensor
) -> Tensor:
    """Each task's `K = k_deep(X, X) + the level's variance + noise`."""
    K = embedding.covariance(embedding)
    noise = network.noise + known_noise
    if network.recipe.adaptive:
        K = K + network.weights["offset"].exp().unsqueeze(-1)
    if not mask.all():  # a padded row becomes an independent standard normal
        K = K * (mask.unsqueeze(-1) * mask.unsqueeze(-2))
        noise = noise * mask + (1 - mask)
    return K + torch.diag_embed(noise)


def _most_probable_stretch(
    precision: Tensor, y: Tensor, mean: Tensor, rows: Tensor, scale_rows: float
) -> tuple[Tensor, Tensor]:
    """The stretch `s` of each task, and what its prior and its Jacobian add to the loss.

        cost = scale_rows (s^2 - 1) / 2 - (n + scale_rows) log s

    The loss is least at the positive root of `a s^2 - b s - c`.
    """
    weighted = (precision @ y.unsqueeze(-1)).squeeze(-1)
    a = (y * weighted).sum(-1) + scale_rows
    b = (mean * weighted).sum(-1)
    c = rows + scale_rows
    stretch = (b + (b * b + 4 * a * c).sqrt()) / (2 * a)
    return stretch, 0.5 * scale_rows * (stretch**2 - 1) - c * stretch.log()
