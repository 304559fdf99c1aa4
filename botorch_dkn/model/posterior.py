"""The exact posterior, from one cached Cholesky factor and one pass through the networks."""

import torch
from botorch.models.model import Model
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor

from botorch_dkn.model.modules import DeepKernel, DeepMean
from botorch_dkn.prior.kernel import cholesky, whiten
from botorch_dkn.prior.warp import Units

JITTER = 1e-12  # of the prior variance: above the rounding error, and far below any noise
LAZY_FROM = 512  # points from which the joint covariance is computed only if someone asks for it


class Normal(MultivariateNormal):
    """Without GPyTorch's floor of 1e-10 on variances, which depends on the outcome's units."""

    @property
    def variance(self) -> Tensor:
        covariance = self.lazy_covariance_matrix
        if isinstance(covariance, DenseLinearOperator):
            covariance = covariance.tensor
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        return diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny).expand(self.loc.shape)


class Conditioned:
    """A process given `... x n` standardised outcomes with their noise variances."""

    def __init__(
        self, mean: DeepMean, kernel: DeepKernel, X: Tensor, y: Tensor, noise: Tensor
    ) -> None:
        self.mean, self.kernel = mean, kernel
        # Fantasies repeat the same settings for each draw of outcomes, and need one factor only.
        features = kernel.target(_unexpanded(X, 2))
        inverse, amplitude = kernel.settings(features.deep.points.shape[-3])
        self.settings = inverse.detach(), amplitude.detach()
        self.seen = kernel.embed(features, self.settings)
        noise = _unexpanded(noise, 1) + JITTER * self.seen.variance()
        self.factor = cholesky(self.seen.covariance(self.seen) + torch.diag_embed(noise))
        self.whitened = whiten(self.factor, (y - mean.of(features)).unsqueeze(-1))

    def __call__(self, X: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | LinearOperator]:
        """The mean and covariance at `... x q x d` settings, with `noise` added if given."""
        q = X.shape[-2]
        # Optimisers mostly ask for many single points. As one flat set they take half the time.
        flat = q == 1 and self.whitened.dim() == 2 and (noise is None or noise.numel() == 1)
        features = self.kernel.target(X.flatten(0, -2) if flat else X)
        new = self.kernel.embed(features, self.settings)
        cross = new.covariance(self.seen)
        if self.factor.dim() == 2 < cross.dim():  # one solve for all batches, not one each
            explained = whiten(self.factor, cross.flatten(0, -2).T).T.reshape(cross.shape)
        else:
            explained = whiten(self.factor, cross.mT).mT
        mean = self.mean.of(features) + (explained @ self.whitened).squeeze(-1)
        variance = new.variance()
        extra = JITTER * variance if noise is None else JITTER * variance + noise
        if q == 1:
            variance = variance + extra - explained.square().sum(-1)
            if flat:
                return mean.view(X.shape[:-1]), variance.view(*X.shape[:-1], 1)
            return mean, variance.unsqueeze(-1)
        if q >= LAZY_FROM and mean.dim() == 1 and self.seen.features.numel():
            lazy = self.kernel(X.double()) + MatmulLinearOperator(-explained, explained.mT)
            return mean, lazy.add_diagonal(extra)
        return mean, new.covariance(new) - explained @ explained.mT + torch.diag_embed(extra)


@torch.no_grad()
def marginals(model: Model, X: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
    """Any model's `n` means and standard deviations at `n x d` settings."""
    posterior = model.posterior(X.unsqueeze(1), observation_noise=noise)
    return posterior.mean.flatten(), posterior.variance.flatten().sqrt()


def distribution(
    mean: Tensor, covariance: Tensor | LinearOperator, units: Units, dtype: torch.dtype
) -> Normal:
    """A standardised posterior in the user's units. The inverse warp is linearised at the mean."""
    mean = units.restore(mean)
    if not units.warp.sign:
        covariance = covariance * units.scale**2
    elif isinstance(covariance, Tensor):
        slope = units.slope(mean)
        covariance = covariance / (slope.unsqueeze(-1) * slope.unsqueeze(-2))
    else:
        stretch = DiagLinearOperator(1 / units.slope(mean))
        covariance = MatmulLinearOperator(stretch, MatmulLinearOperator(covariance, stretch))
    if not isinstance(covariance, Tensor):
        if dtype == mean.dtype:
            return Normal(mean, covariance)
        covariance = covariance.to_dense()
    if mean.shape != covariance.shape[:-1]:  # BoTorch expects one batch shape of both
        shape = torch.broadcast_shapes(mean.shape, covariance.shape[:-1])
        mean, covariance = mean.expand(shape), covariance.expand(*shape, shape[-1])
    return Normal(mean.to(dtype), DenseLinearOperator(covariance.to(dtype)))


def _unexpanded(tensor: Tensor, keep: int) -> Tensor:
    """Undoes `expand` on all but the last `keep` dimensions."""
    for dim in range(tensor.dim() - keep):
        if tensor.stride(dim) == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor
