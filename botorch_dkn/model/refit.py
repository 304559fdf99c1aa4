"""The paper's optional retraining of the base kernel on the target's data."""

import torch
from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from torch import Tensor

from botorch_dkn.assumptions import REFIT_SPREADS
from botorch_dkn.model.conditioning import Conditioned
from botorch_dkn.model.modules import DeepKernel, DeepMean
from botorch_dkn.prior.kernel import JITTER


@torch.enable_grad()
def refit(
    mean: DeepMean, kernel: DeepKernel, X: Tensor, y: Tensor, noise: Tensor, learn_noise: bool
) -> Tensor:
    """Moves the kernel's two scales to their most probable values, in place.

    Returns:
        For each batch, the factor by which the noise should change.
    """
    features = kernel.target(X)
    residual = (y - mean.of(features)).unsqueeze(-1)
    log_noise = torch.zeros_like(kernel.log_lengthscale, requires_grad=True)
    free: dict[str, Tensor]
    free = {"lengthscale": kernel.log_lengthscale, "outputscale": kernel.log_outputscale}
    free = {name: value for name, value in free.items() if value.requires_grad}
    free |= {"noise": log_noise} if learn_noise else {}

    def loss() -> Tensor:
        seen = kernel.embed(features)
        diagonal = noise * log_noise.exp().unsqueeze(-1) + JITTER * seen.variance()
        given = Conditioned(seen.covariance(seen) + torch.diag_embed(diagonal), residual)
        moves = sum((value / REFIT_SPREADS[name]).square().sum() for name, value in free.items())
        return given.negative_log_likelihood() + 0.5 * moves

    if free:
        bounds: dict[str, tuple[float | None, float | None]]
        bounds = {name: (-5 * REFIT_SPREADS[name], 5 * REFIT_SPREADS[name]) for name in free}
        scipy_minimize(ForwardBackwardClosure(loss, free), free, bounds, options={"maxiter": 50})
    return log_noise.detach().exp()
