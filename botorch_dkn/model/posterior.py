"""The exact posterior of a model. `conditioning` has its formula."""

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from botorch_dkn.model.conditioning import Conditioned, M, Matrix, covariance_left
from botorch_dkn.model.evaluation import evaluator
from botorch_dkn.prior.kernel import JITTER


class ExactPosterior:
    """A mean and a kernel, given `... x n` standardised outcomes with their noise variances."""

    def __init__(self, mean: Mean, kernel: Kernel, X: Tensor, z: Tensor, noise: Tensor) -> None:
        # Fantasies repeat the same settings for each draw of outcomes, and need one factor only.
        self._prior_at = evaluator(mean, kernel, _unexpanded(X, keep=2))
        expected, K = self._prior_at.at_trials()
        K = _with_noise(K, K.diagonal(dim1=-2, dim2=-1), _unexpanded(noise, keep=1))
        self._conditioned = Conditioned(K, (z - expected).unsqueeze(-1))

    def __call__(self, X: Tensor, noise: Tensor | float) -> tuple[Tensor, Matrix]:
        """The mean and the covariance at `... x q x d` settings, with `noise` added."""
        before = self._prior_at(X.double())
        explained = self._conditioned.explained(before.cross)
        mean = self._conditioned.mean(before.mean.unsqueeze(-1), explained).squeeze(-1)
        covariance = covariance_left(before.covariance, explained, explained)
        return mean, _with_noise(covariance, before.variance, noise)


def _with_noise(covariance: M, variance: Tensor, noise: Tensor | float) -> M:
    """Adds `noise` to the diagonal, and a trace of the prior `variance` against rounding errors."""
    diagonal = JITTER * variance.detach() + noise
    if isinstance(covariance, Tensor):
        return covariance + torch.diag_embed(diagonal)
    return covariance.add_diagonal(diagonal)


def _unexpanded(tensor: Tensor, keep: int) -> Tensor:
    """Undoes `expand` on all but the last `keep` dimensions."""
    for dim in range(tensor.dim() - keep):
        if tensor.stride(dim) == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor
