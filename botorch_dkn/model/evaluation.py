"""The prior mean and kernel of a model at new settings, before it is conditioned.

All evaluators give the same numbers. They differ in how much work they can share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from botorch_dkn.model.conditioning import Matrix
from botorch_dkn.model.marginals import Marginals, Projected
from botorch_dkn.model.modules import DeepKernel, DeepMean

LAZY_FROM = 512  # settings from which their joint covariance is computed only on demand


class Evaluated(NamedTuple):
    """The prior at `... x q x d` settings."""

    mean: Tensor  # ... x q
    variance: Tensor  # ... x q
    covariance: Matrix  # ... x q x q
    cross: Tensor  # ... x q x n: the covariances with the trials


def evaluator(mean: Mean, kernel: Kernel, trials: Tensor) -> "Evaluator":
    """The quickest evaluator that can serve these modules and `... x n x d` trials."""
    if type(mean) is not DeepMean or type(kernel) is not DeepKernel:
        return Evaluator(mean, kernel, trials)
    if mean.target is not kernel.target or kernel.active_dims is not None:
        return Evaluator(mean, kernel, trials)
    batched = trials.dim() > 2 or kernel.batch_shape or mean.coefficients.dim() > 1
    if batched or trials.requires_grad or kernel.log_lengthscale.any():
        return _Embedding(mean, kernel, trials)
    return _Projecting(mean, kernel, trials)


class Evaluator:
    """Serves any GPyTorch mean and kernel, by calling them."""

    def __init__(self, mean: Mean, kernel: Kernel, trials: Tensor) -> None:
        self._mean, self._kernel, self._trials = mean, kernel, trials

    def at_trials(self) -> tuple[Tensor, Tensor]:
        """The `... x n` means and the `... x n x n` kernel matrix."""
        return self._mean(self._trials), self._dense(self._trials, self._trials)

    def __call__(self, X: Tensor) -> Evaluated:
        variance = self._kernel(X, diag=True).to_dense()
        covariance = self._joint(X, variance, lambda: self._dense(X, X))
        return Evaluated(self._mean(X), variance, covariance, self._dense(X, self._trials))

    def _dense(self, a: Tensor, b: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2], self._kernel.batch_shape)
        if not (a.numel() and b.numel()):  # which many kernels cannot take
            return a.new_zeros(*batch, a.shape[-2], b.shape[-2])
        return self._kernel(a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)).to_dense()

    def _joint(self, X: Tensor, variance: Tensor, dense: Callable[[], Tensor]) -> Matrix:
        """The covariance within each batch of settings, in its cheapest form."""
        if X.shape[-2] == 1:
            return variance.unsqueeze(-1)
        large = X.shape[-2] >= LAZY_FROM and variance.dim() == 1 and self._trials.dim() == 2
        return self._kernel(X) if large else dense()


class _Embedding(Evaluator):
    """Serves the prior's own mean and kernel, which share one pass through the networks."""

    _mean: DeepMean
    _kernel: DeepKernel

    def __init__(self, mean: DeepMean, kernel: DeepKernel, trials: Tensor) -> None:
        super().__init__(mean, kernel, trials)
        self._features = kernel.target(trials)
        self._seen = kernel.embed(self._features, detached=True)

    def at_trials(self) -> tuple[Tensor, Tensor]:
        return self._mean.of(self._features), self._seen.covariance(self._seen)

    def __call__(self, X: Tensor) -> Evaluated:
        features = self._kernel.target(X)
        new = self._kernel.embed(features, detached=True)
        variance = new.variance()
        covariance = self._joint(X, variance, lambda: new.covariance(new))
        return Evaluated(self._mean.of(features), variance, covariance, new.covariance(self._seen))


class _Projecting(_Embedding):
    """Serves one process at the learned length scale, through `Marginals`.

    Functions such as qLogNEI begin every batch of every call with the same settings. Those are
    projected once.
    """

    def __init__(self, mean: DeepMean, kernel: DeepKernel, trials: Tensor) -> None:
        super().__init__(mean, kernel, trials)
        with torch.no_grad():
            covariance, variances = kernel.root @ kernel.root.T, kernel.amplitude**2
            variances[0] *= kernel.log_outputscale.exp()
            weights = kernel.plain_lengthscale, covariance[None], variances[None]
            self._marginals = Marginals(kernel.target, self._features, *weights)
        self._shared: tuple[Tensor, Projected] | None = None

    def __call__(self, X: Tensor) -> Evaluated:
        if not X.numel():
            return super().__call__(X)
        shape, new = X.shape[:-1], self._projected(X)
        curves, variance, cross = self._marginals.of(new)
        mean, variance = (curves @ self._mean.coefficients).view(shape), variance.view(shape)

        def dense() -> Tensor:
            groups = torch.Size([shape[:-1].numel(), shape[-1]])
            return self._marginals.within(new, groups).reshape(*shape, shape[-1])

        covariance = self._joint(X, variance, dense)
        return Evaluated(mean, variance, covariance, cross.view(*shape, cross.shape[-1]))

    def _projected(self, X: Tensor) -> Projected:
        count = constant_rows(X) if X.shape[-2] > 1 else 0
        if not count:
            return self._marginals.project(X.flatten(0, -2))
        rows, shared = X.detach().flatten(0, -2)[:count], self._shared
        if shared is None or not torch.equal(rows, shared[0]):
            with torch.inference_mode(False), torch.no_grad():
                shared = self._shared = rows.clone(), self._marginals.project(rows.clone())
        rest = self._marginals.project(X[..., count:, :].flatten(0, -2))
        return rest.after(shared[1], X.shape[:-2].numel())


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


class ForwardMean(Mean):
    """The mean of what a subclass's own `forward` returns."""

    def __init__(self, process: Callable[[Tensor], MultivariateNormal]) -> None:
        super().__init__()
        self.process = process

    def forward(self, x: Tensor) -> Tensor:
        return self.process(x).mean


class ForwardKernel(Kernel):
    """The covariance of what it returns for two sets of settings together."""

    def __init__(self, process: Callable[[Tensor], MultivariateNormal]) -> None:
        super().__init__()
        self.process = process

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, *_: Any, **__: Any) -> Tensor:
        joint = self.process(torch.cat([x1, x2], dim=-2)).covariance_matrix
        cross = joint[..., : x1.shape[-2], x1.shape[-2] :]
        return cross.diagonal(dim1=-2, dim2=-1) if diag else cross
