"""A process before conditioning, with its chains of affine steps multiplied out once.

On a handful of settings, PyTorch spends its time dispatching small operations. Most of those
between the networks and the kernel are affine, and do not change from one call to the next. Their
product is read off the ordinary code, by running it on unit vectors.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad as pad_sides

from botorch_dkn.model.modules import DeepKernel, DeepMean
from botorch_dkn.model.target import Inputs
from botorch_dkn.prior.kernel import Embedding, correlation, lifted, opposite, pad

CHUNK = 2**17  # kernel entries at a time, which then stay in the processor's cache


class Folded:
    """Maps `n x d` settings to their prior means, variances, and covariances with those `seen`."""

    def __init__(
        self, mean: DeepMean, kernel: DeepKernel, settings: tuple[Tensor, Tensor], seen: Embedding
    ) -> None:
        self.target, self.nu = kernel.target, seen.nu
        anchors = self.target.anchors_on(seen.points.device)
        like = self.target.inputs(self.target.space.bounds[:1].to(seen.points))
        (E, _, outputs), self.M = like.outputs.shape, anchors.points.shape[-2]
        sizes = [E * outputs, *(part.shape[1] for part in like[1:-1])]
        # A row of zeros gives the constant of each affine map, and each unit vector one slope.
        units = pad_sides(torch.eye(sum(sizes) + self.M).to(seen.points), (0, 0, 1, 0))
        last, U, own, guesses, near = units.split([*sizes, self.M], dim=1)
        inputs = Inputs(last.unflatten(1, (E, -1)).movedim(1, 0), U, own, guesses, U[:, :1] * 0 + 1)
        features = self.target.assemble(inputs, near)
        embedding, inverse = kernel.embed(features, settings), settings[0]
        points = embedding.points[:, : sum(sizes) + 1] / inverse
        self.points = points[:, :1], points[:, 1:] - points[:, :1]
        linear = torch.cat([mean.of(features)[:, None], embedding.features], dim=1)
        self.linear, self.seen = (linear[0], linear[1:] - linear[0]), seen.features.T

        # Each term's amplitude follows one member's loudness, or the novelty, or neither.
        amplitude, deep = embedding.amplitude[:, 0, 0], len(anchors.points)
        self.follows = amplitude.new_zeros(E + 1, len(amplitude))
        self.follows[torch.arange(deep) * E // deep, torch.arange(deep)] = 1
        self.follows[E, deep + 2 :] = 1
        self.steady, self.variances = 1 - self.follows.sum(0), amplitude.square()
        # Anchors and observations form one set. The anchors have no part in the plain terms.
        plain = (0, 0, 0, 0, 0, len(amplitude) - deep)
        fixed = pad_sides(pad(anchors.points, points.shape[-1]), plain)
        sides = opposite(fixed, self.nu), opposite(seen.points / inverse, self.nu) * inverse**2
        self.support = torch.cat(sides, dim=-1)
        before = pad_sides(anchors.amplitude * features.deep.amplitude[:, :1], plain)
        self.weights = torch.cat([before, seen.amplitude * amplitude[:, None, None]], dim=1)
        self.weights = self.weights.mT.contiguous()

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if len(X) > (rows := max(CHUNK // max(self.weights.numel(), 1), 16)):
            means, variances, covariances = zip(*map(self, X.split(rows)), strict=True)
            return torch.cat(means), torch.cat(variances), torch.cat(covariances)
        inputs = self.target.inputs(X)
        flat = torch.cat([*inputs.outputs, *inputs[1:-1]], dim=1)
        points = torch.baddbmm(
            self.points[0], flat.expand(len(self.support), -1, -1), self.points[1]
        )
        loudness = torch.addmm(self.steady, self.target.loudness(inputs), self.follows)
        terms = correlation(torch.bmm(lifted(points), self.support), self.nu) * self.weights
        matern = torch.bmm(loudness.unsqueeze(1), terms.transpose(0, 1)).squeeze(1)
        near, cross = matern.split([self.M, matern.shape[1] - self.M], dim=1)
        linear = torch.addmm(self.linear[0], torch.cat([flat, near], dim=1), self.linear[1])
        mean, features = linear[:, 0], linear[:, 1:]
        variance = torch.addmv(
            torch.linalg.vecdot(features, features), loudness.square(), self.variances
        )
        return mean, variance, torch.addmm(cross, features, self.seen)
