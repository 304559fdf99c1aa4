"""A posterior in the user's units. With `y = restore(z)`, the warp is linearised at the mean:

mean_y = restore(mean_z),    covariance_y(x, x') = covariance_z(x, x') / (z'(x) z'(x'))
"""

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor

from botorch_dkn.model.conditioning import Matrix
from botorch_dkn.prior.warp import Units


class Normal(MultivariateNormal):
    """Without GPyTorch's floor of 1e-10 on variances, which depends on the outcome's units."""

    @property
    def variance(self) -> Tensor:
        covariance = self.lazy_covariance_matrix
        if isinstance(covariance, DenseLinearOperator):
            covariance = covariance.tensor
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        return diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny).expand(self.loc.shape)


def restored(mean: Tensor, covariance: Matrix, units: Units, dtype: torch.dtype) -> Normal:
    """The distribution of outcomes whose standardised values have this mean and covariance."""
    mean = units.restore(mean)
    if units.warp.sign or isinstance(units.scale, Tensor):
        covariance = _stretched(covariance, 1 / units.slope(mean))
    else:  # one factor for all settings
        covariance = covariance * units.scale**2
    return normal(mean, covariance, dtype)


def normal(mean: Tensor, covariance: Matrix, dtype: torch.dtype) -> Normal:
    """The distribution as BoTorch expects it, with one batch shape and one type for both parts."""
    if not isinstance(covariance, Tensor) and dtype == mean.dtype:
        return Normal(mean, covariance)
    dense = covariance.to_dense()
    if mean.shape != dense.shape[:-1]:
        shape = torch.broadcast_shapes(mean.shape, dense.shape[:-1])
        mean, dense = mean.expand(shape), dense.expand(*shape, shape[-1])
    return Normal(mean.to(dtype), DenseLinearOperator(dense.to(dtype)))


def _stretched(covariance: Matrix, factors: Tensor) -> Matrix:
    if isinstance(covariance, Tensor):
        return covariance * (factors.unsqueeze(-1) * factors.unsqueeze(-2))
    stretch = DiagLinearOperator(factors)
    return MatmulLinearOperator(stretch, MatmulLinearOperator(covariance, stretch))
