"""The exact posterior, from one cached Cholesky factor and one pass through the networks."""

from functools import cached_property
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
)
from torch import Tensor

from botorch_dkn.model.marginals import Marginals, Projected
from botorch_dkn.model.modules import DeepKernel, DeepMean
from botorch_dkn.prior.kernel import JITTER, cholesky, whiten
from botorch_dkn.prior.warp import Units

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
        self._baseline: tuple[Tensor, Projected] | None = None
        # Fantasies repeat the same settings for each draw of outcomes, and need one factor only.
        features = kernel.target(_unexpanded(X, 2))
        self.features, self.seen = features, kernel.embed(features, detached=True)
        noise = _unexpanded(noise, 1) + JITTER * self.seen.variance()
        self.factor = cholesky(self.seen.covariance(self.seen) + torch.diag_embed(noise))
        self.whitened = whiten(self.factor, (y - mean.of(features)).unsqueeze(-1))

    def __call__(self, X: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | LinearOperator]:
        """The mean and covariance at `... x q x d` settings, with `noise` added if given."""
        q = X.shape[-2]
        # Optimisers mostly ask for many single settings, which need no joint covariance.
        if q == 1 and X.numel() and self._marginals is not None:
            curves, variance, cross = self._marginals(X.double().flatten(0, -2))
            mean = curves @ self.mean.coefficients
            mean, variance, _ = self._update(mean, variance.view(-1), cross.squeeze(1))
            variance = variance.view(X.shape[:-1])
            return mean.view(X.shape[:-1]), (
                variance if noise is None else variance + noise
            ).unsqueeze(-1)
        if 0 < q < LAZY_FROM and X.numel() and self._marginals is not None:
            return self._jointly(self._marginals, X, noise)
        features = self.kernel.target(X)
        new = self.kernel.embed(features, detached=True)
        before = new.variance()
        mean, variance, explained = self._update(
            self.mean.of(features), before, new.covariance(self.seen)
        )
        if q == 1:
            return mean, (variance if noise is None else variance + noise).unsqueeze(-1)
        extra = JITTER * before if noise is None else JITTER * before + noise
        if q >= LAZY_FROM and mean.dim() == 1 and self.seen.features.numel():
            lazy = self.kernel(X.double()) + MatmulLinearOperator(-explained, explained.mT)
            return mean, lazy.add_diagonal(extra)
        return mean, new.covariance(new) - explained @ explained.mT + torch.diag_embed(extra)

    def _jointly(
        self, marginals: Marginals, X: Tensor, noise: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The same for batches of several settings, as Monte Carlo acquisitions ask for them."""
        shape, shared, X = X.shape[:-1], constant_rows(X), X.double()
        new = marginals.project(X[..., shared:, :].flatten(0, -2))
        if shared:  # the baseline points, which every batch of every call repeats
            baseline = X.detach().flatten(0, -2)[:shared]
            if self._baseline is None or not torch.equal(baseline, self._baseline[0]):
                with torch.inference_mode(False), torch.no_grad():
                    self._baseline = baseline.clone(), marginals.project(baseline.clone())
            new = new.after(self._baseline[1], shape[:-1].numel())
        curves, before, cross = marginals.of(new)
        mean, _, explained = self._update(
            curves @ self.mean.coefficients, before[:, 0], cross[:, 0]
        )
        explained = explained.unflatten(0, shape)
        prior = marginals.within(new, torch.Size([shape[:-1].numel(), shape[-1]]))
        extra = JITTER * before.view(shape) + (0 if noise is None else noise)
        covariance = prior.reshape(*shape, -1) - explained @ explained.mT
        return mean.view(shape), covariance + torch.diag_embed(extra)

    def _update(
        self, mean: Tensor, variance: Tensor, cross: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior's means and variances from the prior's, and the whitened covariances."""
        if self.factor.dim() == 2 < cross.dim():  # one solve for all batches, not one each
            explained = whiten(self.factor, cross.flatten(0, -2).T).T.reshape(cross.shape)
        else:
            explained = torch.linalg.solve_triangular(self.factor.mT, cross, upper=True, left=False)
        mean = mean + (explained @ self.whitened).squeeze(-1)
        return mean, (1 + JITTER) * variance - torch.linalg.vecdot(explained, explained), explained

    @cached_property
    def _marginals(self) -> Marginals | None:
        """The quicker way, which serves one process as the prior made it."""
        kernel = self.kernel
        if self.whitened.dim() > 2 or self.whitened.requires_grad or kernel.log_lengthscale.any():
            return None
        with torch.inference_mode(False), torch.no_grad():
            variances, covariance = kernel.amplitude[None] ** 2, kernel.root @ kernel.root.T
            variances[:, 0] *= kernel.log_outputscale.exp()
            lengthscale = kernel.plain_lengthscale
            return Marginals(kernel.target, self.features, lengthscale, covariance[None], variances)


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


def constant_rows(X: Tensor) -> int:
    """How many leading rows of `... x q x d` settings all batches share, and need no gradient."""
    most = X.shape[-2] - 1
    if X.requires_grad:  # only the graph can tell: a constant was joined to the variable rows
        joining: Any = X.grad_fn
        if joining is None or joining.name() != "CatBackward0" or joining.next_functions[0][0]:
            return 0
        parts = joining(X.detach())
        variable = len(parts) == 2 and parts[1].shape[:-2] + parts[1].shape[-1:]
        if variable != X.shape[:-2] + X.shape[-1:]:
            return 0
        most = min(most, X.shape[-2] - parts[1].shape[-2])
    elif X.numel() == X.shape[-2:].numel():
        return 0
    batches = X.detach().reshape(-1, *X.shape[-2:])[:, :most]
    return int((batches == batches[0]).all(-1).all(0).cumprod(0).sum())


def _unexpanded(tensor: Tensor, keep: int) -> Tensor:
    """Undoes `expand` on all but the last `keep` dimensions."""
    for dim in range(tensor.dim() - keep):
        if tensor.stride(dim) == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor
