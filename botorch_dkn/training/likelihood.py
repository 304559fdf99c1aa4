"""The marginal likelihood of a batch of tasks."""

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
    adaptive = network.recipe.adaptive
    mean, embedding = network(U.flatten(1, 2))
    mean, embedding = mean.view_as(y), embedding.unflatten(y.shape[1:])
    K = embedding.covariance(embedding)
    noise = network.noise + known_noise
    if adaptive:
        K = K + network.weights["offset"].exp().unsqueeze(-1)  # integrates the offset out
    if not mask.all():  # a padded row becomes an independent standard normal that sits at zero
        K = K * (mask.unsqueeze(-1) * mask.unsqueeze(-2))
        mean, y, noise = mean * mask, y * mask, noise * mask + (1 - mask)
    K = K + torch.diag_embed(noise)
    with torch.no_grad():
        W = inverse_factor(K)
        precision, rows = W.mT @ W, mask.sum(-1)
        loss = 0.5 * math.log(2 * math.pi) * rows - W.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        stretch = torch.ones_like(loss)
        if adaptive:  # the most probable stretch is the root of a quadratic
            weighted = (precision @ y.unsqueeze(-1)).squeeze(-1)
            a, b = (y * weighted).sum(-1) + scale_rows, (mean * weighted).sum(-1)
            c = rows + scale_rows
            stretch = (b + (b * b + 4 * a * c).sqrt()) / (2 * a)
            loss += 0.5 * scale_rows * (stretch**2 - 1) - c * stretch.log()
        residual = stretch.unsqueeze(-1) * y - mean
        alpha = (precision @ residual.unsqueeze(-1)).squeeze(-1)
        loss += 0.5 * (residual * alpha).sum(-1)
        # The textbook derivative with respect to K. Using it avoids differentiating a Cholesky.
        slope = 0.5 * (precision - alpha.unsqueeze(-1) * alpha.unsqueeze(-2))
    return Fit(loss, (slope * K).sum() - (alpha * mean).sum(), stretch, alpha, embedding)
