"""The deep kernel's mathematics. Training, the posterior and GPyTorch all call this module.

Symbols used throughout the package:

    n, m    numbers of points
    d       parameters; `width` is their number after one-hot encoding
    E       members of the ensemble of networks
    T       Matérn terms in a kernel
    K       source tasks whose curves a prior keeps
    P       curves that a target is a combination of: a constant, the mean, and K sources
    J       kinds of process that a target may be
    H       components of all kinds together
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

JITTER = 1e-12  # of the prior variance: above the rounding error, and far below any noise
TERM_BY_TERM = 2**15  # entries from which one term at a time is faster, and needs less memory


def matern(a: Tensor, b: Tensor, nu: float = 2.5) -> Tensor:
    """The `... x n x m` correlations of two sets of points, with unit length scale."""
    return correlation(lifted(a) @ opposite(b, nu), nu)


def lifted(a: Tensor) -> Tensor:
    """Points as rows `[p, |p|^2, 1]`, so that one product gives all their squared distances."""
    return torch.cat([a, (a * a).sum(-1, keepdim=True), a.new_ones(*a.shape[:-1], 1)], dim=-1)


def opposite(b: Tensor, nu: float) -> Tensor:
    """The columns that `lifted` rows are multiplied by. They include the Matérn's factor 2 nu."""
    norms = (b * b).sum(-1, keepdim=True)
    return (2 * nu * torch.cat([-2 * b, torch.ones_like(norms), norms], dim=-1)).mT


def correlation(squared: Tensor, nu: float) -> Tensor:
    """The Matérn function of `s`, which is `2 nu` times squared distances. With `r = sqrt(s)`:

    nu = 1.5:  (1 + r) exp(-r),          with the slope -exp(-r) / 2
    nu = 2.5:  (1 + r + s / 3) exp(-r),  with the slope -(1 + r) exp(-r) / 6
    """
    if squared.requires_grad:
        return _Correlation.apply(squared, nu)
    return _value_and_decay(squared, nu)[0]


def _value_and_decay(squared: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    """The function, and `exp(-r)`. It works in place, since large temporaries are slow to get."""
    r = squared.clamp_min(1e-18).sqrt_()  # the root has no derivative at zero
    decay = r.neg().exp_()
    polynomial = r.add_(1) if nu == 1.5 else r.add_(squared, alpha=1 / 3).add_(1)
    return polynomial.mul_(decay), decay


class _Correlation(torch.autograd.Function):
    """Takes the gradient in one step, where autograd would retrace every operation."""

    @staticmethod
    def forward(ctx: Any, squared: Tensor, nu: float) -> Tensor:
        value, decay = _value_and_decay(squared, nu)
        ctx.nu = nu
        ctx.save_for_backward(squared, value, decay)
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        squared, value, decay = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative, the slope needs a graph of its own
            decay = squared.clamp_min(1e-18).sqrt().neg().exp()
        if ctx.nu == 1.5:
            return (gradient * decay).mul_(-1 / 2), None
        first_order = torch.addcmul(value, squared, decay, value=-1 / 3)
        return (gradient * first_order).mul_(-1 / 6), None


class Embedding(NamedTuple):
    """Points as the base kernel sees them. It is a sum of Matérn terms and a linear one:

        k(x, x') = sum_t amplitude_t(x) amplitude_t(x') matern(points_t(x), points_t(x'))
                   + features(x) . features(x')

    Attributes:
        points: `... x T x n x w` coordinates for each Matérn term, padded with zeros.
        amplitude: `... x T x n x 1` standard deviation of each term at each point.
        features: `... x n x F` inputs of the linear term.
        nu: The Matérn terms' smoothness, 1.5 or 2.5.
    """

    points: Tensor
    amplitude: Tensor
    features: Tensor
    nu: float

    def terms(self, other: "Embedding") -> Tensor:
        """The `... x T x n x m` covariances of the Matérn terms, one by one."""
        return self.amplitude * other.amplitude.mT * matern(self.points, other.points, self.nu)

    def covariance(self, other: "Embedding") -> Tensor:
        """The `... x n x m` kernel matrix."""
        if self.features.shape[-1] == 0 and self.points.shape[-3] == 1:  # the paper's kernel
            return self.terms(other).squeeze(-3)
        K = self.features @ other.features.mT
        if K.numel() < TERM_BY_TERM:
            return K + self.terms(other).sum(-3)
        for t in range(self.points.shape[-3]):
            K = K + self._term(t).terms(other._term(t)).squeeze(-3)
        return K

    def variance(self) -> Tensor:
        """The `... x n` diagonal of `covariance(self)`."""
        return self.amplitude.square().sum((-3, -1)) + self.features.square().sum(-1)

    def _term(self, t: int) -> "Embedding":
        return Embedding(self.points.narrow(-3, t, 1), self.amplitude.narrow(-3, t, 1), *self[2:])

    def unflatten(self, shape: torch.Size | tuple[int, ...]) -> "Embedding":
        """Splits the points into batches. `shape` is the batch shape followed by `n`."""
        points, amplitude = (t.unflatten(-2, shape).movedim(-2 - len(shape), -3) for t in self[:2])
        return Embedding(points, amplitude, self.features.unflatten(-2, shape), self.nu)


def pad(points: Tensor, width: int) -> Tensor:
    """Adds columns of zeros, which change no distance, so that terms can be stacked."""
    missing = width - points.shape[-1]
    return torch.nn.functional.pad(points, (0, missing)) if missing else points


def cholesky(K: Tensor) -> Tensor:
    """A Cholesky factor. Any jitter is relative, so results do not depend on the units."""
    L, failed = torch.linalg.cholesky_ex(K)
    for power in range(-12, -1, 2):
        if not failed.any():
            return L
        jitter = 10.0**power * (failed > 0)[..., None] * K.diagonal(dim1=-2, dim2=-1).detach()
        K = K + torch.diag_embed(jitter)
        L, failed = torch.linalg.cholesky_ex(K)
    if failed.any():
        raise FloatingPointError("A kernel matrix is not positive definite. Is an input huge?")
    return L


def whiten(L: Tensor, values: Tensor) -> Tensor:
    """Solves `L @ x = values` for a Cholesky factor `L`."""
    return torch.linalg.solve_triangular(L, values, upper=False)


def inverse_factor(K: Tensor) -> Tensor:
    """The lower triangular `W` with `W.mT @ W` equal to the inverse of `K`."""
    return whiten(cholesky(K), torch.eye(K.shape[-1], dtype=K.dtype, device=K.device))
