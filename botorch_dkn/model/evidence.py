"""The marginal likelihood of a target's trials under each component."""

import math

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.model.kinds import Kinds
from botorch_dkn.model.target import Features, usual_length
from botorch_dkn.prior.fitting import most_probable
from botorch_dkn.prior.kernel import JITTER, cholesky, matern, whiten
from botorch_dkn.space import Space

FIT_STEPS = 10


def gram(kinds: Kinds, points: Features) -> Tensor:
    """Each kind's `J x n x n` kernel matrix at unit scale, without noise."""
    linear = points.curves @ kinds.covariance @ points.curves.T
    return linear.add_(torch.tensordot(kinds.variances, points.kernels(points), 1))


def with_noise(K: Tensor, learned: Tensor, known: Tensor, variance: Tensor) -> Tensor:
    """`K` plus each row's `known` noise, over each kind's `variance`, or else the `learned` one."""
    noise = torch.where(known.isnan(), learned[:, None], known / variance[:, None])
    return K + torch.diag_embed(noise + JITTER * K.diagonal(dim1=-2, dim2=-1))


def change_covariance(K: Tensor, loadings: Tensor) -> Tensor:
    """What a change in shape and in level adds to `K`, given the `n` trials' loadings `a` on it.

    That is `a_i a_j (K_ij + level)`. A trial with an infinite loading gets a huge noise instead.
    """
    level = K.diagonal(dim1=-2, dim2=-1).median(-1).values[..., None, None]
    a = loadings.nan_to_num(posinf=0)
    forgotten = torch.diag_embed(loadings.isinf().to(K))
    return a[..., None] * a[..., None, :] * (K + level) + 1e8 * level * forgotten


def log_evidence(kinds: Kinds, K: Tensor, curves: Tensor, Z: Tensor) -> tuple[Tensor, Tensor]:
    """Each component's log prior plus its Student-t log density, and its revised scale.

        misfit = (z - mean) K^-1 (z - mean) / scale^2
        density ~ |scale^2 K|^(-1/2) (1 + misfit / dof)^(-(dof + n) / 2)
        revised scale^2 = scale^2 (dof + misfit) / (dof + n)

    Args:
        kinds: The components.
        K: Their `J x n x n` kernel matrices, with noise.
        curves: The `n x P` curves at the trials.
        Z: `G x n` versions of the standardised outcomes.

    Returns:
        Two `G x J x K` tensors.
    """
    n, dof = Z.shape[-1], kinds.dof[:, None]
    L = cholesky(K)
    data = whiten(L, Z.T).mT
    means = whiten(L, curves @ kinds.means.mT).mT
    distances = torch.cdist(data, means, compute_mode="donot_use_mm_for_euclid_dist")
    misfit = (distances.movedim(1, 0) / kinds.scales).square()
    volume = L.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True) + n * kinds.scales.log()
    constant = ((dof + n) / 2).lgamma() - (dof / 2).lgamma() - n / 2 * (math.pi * dof).log()
    density = constant - volume - (dof + n) / 2 * (misfit / dof).log1p()
    revised = kinds.scales * ((dof + misfit) / (dof + n)).sqrt()
    return kinds.log_prior + density, revised


def fit_plain_kernel(space: Space, U: Tensor, z: Tensor, nu: float = 2.5) -> tuple[Tensor, Tensor]:
    """The most probable length scales and noise of a target that is unrelated to the history."""
    z = (z - z.mean()) / z.std()
    columns = space.column_of  # the columns of one category share a length scale
    eye = torch.eye(len(z), dtype=z.dtype)
    center = {
        "lengthscale": z.new_full((len(space),), usual_length(space)).log(),
        "noise": z.new_tensor(assumptions.KINDS["unrelated"].noise).log(),
    }
    spreads = {
        "lengthscale": assumptions.LENGTHSCALE_SPREAD,
        "noise": assumptions.NOISE_SPREAD,
    }

    def loss(logs: dict[str, Tensor]) -> Tensor:
        points = U / logs["lengthscale"].exp()[columns]
        L = cholesky(1 + matern(points, points, nu) + logs["noise"].exp() * eye)
        # The amplitude is at its likeliest value, which leaves the logarithm of the misfit.
        return 0.5 * len(z) * whiten(L, z[:, None]).square().sum().log() + L.diagonal().log().sum()

    logs = most_probable(loss, center, spreads, FIT_STEPS)
    return logs["lengthscale"].exp()[columns], logs["noise"].exp()


def typical_variance(log_weights: Tensor, scales: Tensor) -> Tensor:
    """Each kind's squared scale, averaged over its components."""
    return (log_weights.softmax(-1) * scales**2).sum(-1)
