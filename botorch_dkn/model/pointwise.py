"""A shortcut for the posterior at single settings, which is all that an analytic acquisition asks.

On a handful of points, PyTorch spends its time dispatching a hundred small operations and their
gradients. Here they are one autograd node, evaluated in NumPy with the derivative written out.
`posterior.Conditioned` is the definition, and takes every case that `applies` turns down.

Beside the symbols of `kernel`, `S` counts the anchors and then the observations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dtrsm
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_dkn.kernel import SLOPE_FACTOR, Embedding, matern_with_slope, pad
from botorch_dkn.model.basis import Basis
from botorch_dkn.model.modules import DeepKernel, DeepMean
from botorch_dkn.prior.network import merge_linear

CHUNK = 2**16  # kernel entries at a time, which then stay in the processor's cache

Array = np.ndarray
Pullback = Callable[[Array, Array], tuple[Array, Array]]


def applies(basis: Basis, factor: Tensor) -> bool:
    """Whether this is the default architecture, given some data, unbatched and on the CPU."""
    recipe, network = basis.contents.recipe, basis.contents.family.network
    usual = recipe.adaptive and recipe.learned_mean and recipe.input_kernel
    usual = usual and recipe.activation == "silu" and network.encoder is None
    single = factor.is_cpu and factor.dim() == 2 and len(factor) > 0
    return usual and single and not basis.bridge.notes


class Pointwise:
    """The latent mean and variance of a conditioned process, with all constants laid out once."""

    @torch.no_grad()
    def __init__(
        self,
        mean: DeepMean,
        kernel: DeepKernel,
        settings: tuple[Tensor, Tensor],
        seen: Embedding,
        factor: Tensor,
        whitened: Tensor,
        jitter: float,
    ) -> None:
        self.basis, self.nu, self.inflation = kernel.basis, seen.nu, 1 + jitter
        family, recipe = self.basis.contents.family, self.basis.contents.recipe
        weights, anchors = family.network.weights, family.anchors
        self.layers = [
            (weights[f"weight{i}"].numpy(), weights[f"bias{i}"].numpy())
            for i in range(len(recipe.hidden) + 1)
        ]
        self.gate = weights["gate"].exp().numpy() if "gate" in weights else 1.0
        self.latent, self.deep = slice(2, 2 + recipe.latent_dim), 2 * recipe.members
        self.inverse = weights["lengthscale"].neg().exp().numpy()
        self.plain_inverse = self.basis.inverse_lengths.numpy()
        self.base = (weights["outputscale"].exp() / recipe.members).sqrt().mT.numpy()

        # Anchors and observations form one set. A point's row [p, |p|^2, 1] times a column of
        # `support` is their squared distance, in the refitted length scale for an observation.
        inverse, amplitude = settings
        self.width, self.anchors = seen.points.shape[-1], anchors.points.shape[-2]
        plain = (0, 0, 0, 0, 0, self.basis.plain_terms)  # the anchors have no part in these terms
        points = torch.nn.functional.pad(pad(anchors.points, self.width), plain)
        columns = [_columns(points), _columns(seen.points / inverse) * inverse**2]
        self.support = torch.cat(columns, dim=-1).numpy()
        loudness = [torch.nn.functional.pad(anchors.amplitude, plain), seen.amplitude * amplitude]
        self.loudness = torch.cat(loudness, dim=-2).mT.contiguous().numpy()  # T x 1 x S
        self.own_variance = amplitude.flatten().square().numpy()

        self.linear, self.constant = _linear_part(mean, kernel, amplitude[0])
        self.seen = seen.features.numpy()
        self.factor, self.whitened = np.asfortranarray(factor.numpy()), whitened[:, 0].numpy()

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n` means and variances at `n x d` settings."""
        U, own, _ = self.basis.encode(X)
        if U.requires_grad:
            return _Node.apply(self, U, own)
        rows = max(CHUNK // self.loudness.size, 16)
        pairs = zip(U.split(rows), own.split(rows), strict=True)
        means, variances = zip(*(self.run(*pair)[:2] for pair in pairs), strict=True)
        return torch.cat(means), torch.cat(variances)

    def run(self, U: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Pullback]:
        """The means, the variances, and a function from their gradients to the arguments'."""
        n, w, deep, M = len(U), self.width, self.deep, self.anchors
        centred = 2 * U.numpy() - 1
        outputs, network_pullback = self._networks(centred)
        latent, own_width = outputs[..., self.latent], own.shape[-1]
        rows = np.zeros((len(self.support), n, w + 2))
        rows[0:deep:2, :, : latent.shape[-1]] = latent
        rows[1:deep:2, :, : centred.shape[-1]] = centred * self.inverse
        rows[deep:, :, :own_width] = own.numpy() * self.plain_inverse
        rows[..., w] = np.einsum("tnw,tnw->tn", rows, rows)
        rows[..., w + 1] = 1
        squashed = np.tanh(outputs[:, None, :, 1] / 2)
        amplitude = np.ones(rows.shape[:2])
        amplitude[:deep] = (self.base * np.exp(2 * squashed)).reshape(deep, n)

        squared = torch.from_numpy(rows @ self.support)
        terms, slopes = (t.numpy() for t in matern_with_slope(squared, self.nu))
        terms *= self.loudness
        terms = terms.swapaxes(0, 1)  # n x T x S
        matern = (amplitude.T[:, None] @ terms)[:, 0]
        inputs = np.concatenate([*outputs, matern[:, :M]], axis=1)
        linear = inputs @ self.linear + self.constant
        features = linear[:, :-1]
        cross = matern[:, M:] + features @ self.seen.T
        explained = dtrsm(1.0, self.factor, cross.T, lower=True).T
        mean = linear[:, -1] + explained @ self.whitened
        before = self.own_variance @ amplitude**2 + np.einsum("nf,nf->n", features, features)
        variance = self.inflation * before - np.einsum("nm,nm->n", explained, explained)

        def pullback(d_mean: Array, d_variance: Array) -> tuple[Array, Array]:
            d_mean, twice = d_mean[:, None], 2 * d_variance[:, None]
            d_explained = d_mean * self.whitened - twice * explained
            d_cross = dtrsm(1.0, self.factor, d_explained.T, lower=True, trans_a=True).T
            twice *= self.inflation
            d_features = twice * features + d_cross @ self.seen
            d_inputs = np.concatenate([d_features, d_mean], axis=1) @ self.linear.T
            d_matern = np.concatenate([d_inputs[:, -M:], d_cross], axis=1)
            d_outputs = d_inputs[:, :-M].reshape(n, len(outputs), -1).swapaxes(0, 1)

            d_amplitude = (terms @ d_matern[..., None])[..., 0]
            d_amplitude += twice * amplitude.T * self.own_variance
            d_log = (d_amplitude.T * amplitude)[:deep]
            d_outputs[..., 1] += (d_log[::2] + d_log[1::2]) * (1 - squashed[:, 0] ** 2)
            d_rows = (slopes * self.loudness * d_matern) @ self.support.swapaxes(1, 2)
            d_rows *= SLOPE_FACTOR[self.nu] * amplitude[..., None]
            d_points = d_rows[..., :w] + 2 * rows[..., :w] * d_rows[..., w, None]
            d_outputs[..., self.latent] += d_points[0:deep:2, :, : latent.shape[-1]]
            d_centred = d_points[1:deep:2, :, : centred.shape[-1]] * self.inverse
            d_centred += network_pullback(d_outputs)
            d_own = d_points[deep:, :, :own_width] * self.plain_inverse
            return 2 * d_centred.sum(0), d_own.sum(0)

        return torch.from_numpy(mean), torch.from_numpy(variance), pullback

    def _networks(self, centred: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The members' last layers, and a function from their gradient to the input's."""
        hidden, kept = centred * self.gate, []
        for weight, bias in self.layers[:-1]:
            total = hidden @ weight + bias
            opening = torch.from_numpy(total).sigmoid().numpy()
            hidden = total * opening
            kept.append((weight, opening, hidden))
        last, bias = self.layers[-1]

        def pullback(gradient: Array) -> Array:
            gradient = gradient @ last.swapaxes(1, 2)
            for weight, opening, value in reversed(kept):
                gradient *= opening + value * (1 - opening)
                gradient = gradient @ weight.swapaxes(1, 2)
            return gradient * self.gate

        return hidden @ last + bias, pullback


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pointwise: Pointwise, U: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, ctx.pullback = pointwise.run(U.detach(), own.detach())
        return mean, variance

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_mean: Tensor, d_variance: Tensor) -> tuple[None, Tensor, Tensor]:
        d_U, d_own = ctx.pullback(d_mean.numpy(), d_variance.numpy())
        return None, torch.from_numpy(d_U), torch.from_numpy(d_own)


def _columns(points: Tensor) -> Tensor:
    norms = points.square().sum(-1, keepdim=True)
    return torch.cat([-2 * points, torch.ones_like(norms), norms], dim=-1).mT


def _linear_part(mean: DeepMean, kernel: DeepKernel, amplitude: Tensor) -> tuple[Array, Array]:
    """The affine map to the kernel's linear features and, last, the prior mean.

    Its inputs are the members' last layers, and then the Matérn covariances with the anchors.
    """
    family, recipe = kernel.basis.contents.family, kernel.basis.contents.recipe
    memory, E = family.memory, recipe.members
    size = E * (2 + recipe.latent_dim + recipe.features)
    eye = torch.eye(size + len(memory.anchors), dtype=torch.float64)
    outputs = eye[:, :size].unflatten(1, (E, -1)).movedim(1, 0)
    average, features = merge_linear(outputs[..., :1], outputs[..., 2 + recipe.latent_dim :])
    deviations = (eye[:, size:] + features @ family.anchors.features.T) @ memory.expansion
    readout = torch.cat([kernel.root, mean.coefficients[:, None]], dim=1)
    matrix = torch.cat([amplitude * features, torch.cat([average, deviations], 1) @ readout[1:]], 1)
    constant = torch.cat([0 * features[0], readout[0] - memory.mean_level * readout[1]])
    return matrix.numpy(), constant.numpy()
