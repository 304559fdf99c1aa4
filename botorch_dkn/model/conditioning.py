"""A Gaussian process given its trials. Every model and every forecast is conditioned here.

The trials `X` have the values `z`. With `K` for their kernel matrix, noise included, the posterior
is a Gaussian process again:

    mean(x)           = m(x)     + k(x, X) K^-1 (z - m(X))
    covariance(x, x') = k(x, x') - k(x, X) K^-1 k(X, x')

Both follow from the inverse `W` of the Cholesky factor of `K`, since `K^-1 = W^T W`:

    whitened          = W (z - m(X))
    explained(x)      = W k(X, x)
    mean(x)           = m(x)     + explained(x) . whitened
    covariance(x, x') = k(x, x') - explained(x) . explained(x')
"""

from typing import TypeVar

import torch
from linear_operator.operators import LinearOperator, MatmulLinearOperator
from torch import Tensor

from botorch_dkn.prior.kernel import JITTER, inverse_factor

Matrix = Tensor | LinearOperator  # the second kind is computed only if someone asks for its entries
M = TypeVar("M", Tensor, Matrix)


class Conditioned:
    """One kernel, or a batch of them, given `n` trials. `R` prior means may share each kernel.

    Args:
        K: The `... x n x n` kernel matrices at the trials, with their noise.
        residuals: The `... x n x R` differences between the trials' values and each prior mean.
            There may be fewer than `n` rows. The other trials then come out as forecast.
    """

    def __init__(self, K: Tensor, residuals: Tensor) -> None:
        self._W = inverse_factor(K)
        measured, running = residuals.shape[-2], K.shape[-1] - residuals.shape[-2]
        whitened = self._W[..., :measured, :measured] @ residuals
        self.whitened = torch.nn.functional.pad(whitened, (0, 0, 0, running))

    def explained(self, cross: Tensor) -> Tensor:
        """The rows `W k(X, x)`, from the `... x q x n` prior covariances with the trials."""
        return cross @ self._W.mT

    def mean(self, before: Tensor, explained: Tensor) -> Tensor:
        """The `... x q x R` posterior means, from the prior's."""
        return before + explained @ self.whitened

    def negative_log_likelihood(self) -> Tensor:
        """That of all the residuals together, up to a constant: `(r^T K^-1 r + log |K|) / 2`."""
        half_log_determinant = -self._W.diagonal(dim1=-2, dim2=-1).log().sum()
        return 0.5 * self.whitened.square().sum() + half_log_determinant


def variance_left(before: Tensor, explained: Tensor) -> Tensor:
    """The posterior variances, from the prior's. Rounding cannot make them negative."""
    return (before - explained.square().sum(-1)).maximum(JITTER * before)


def covariance_left(before: M, first: Tensor, second: Tensor) -> M:
    """The posterior covariances of two sets of settings, from the prior's and what is explained."""
    if isinstance(before, Tensor):
        return before - first @ second.mT
    return before + MatmulLinearOperator(-first, second.mT) if first.shape[-1] else before
