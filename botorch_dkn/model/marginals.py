"""Kernels at single settings, with their chains of affine steps multiplied out once.

On a handful of settings, PyTorch spends its time dispatching small operations. Most of those
between the networks and the kernel are affine, and do not change from one call to the next. Their
product is read off the ordinary code, by running it on unit vectors.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad as pad_sides

from botorch_dkn.model.target import Features, Inputs, TargetPrior
from botorch_dkn.prior.kernel import correlation, lifted, opposite, pad

CHUNK = 2**17  # kernel entries at a time, which then stay in the processor's cache


class Marginals:
    """Maps `n x d` settings to what `J` kernels say of them before conditioning.

    Args:
        target: The prior.
        seen: The features of the `m` settings to condition on.
        lengthscale: The plain kernels'.
        covariance: The `J x P x P` covariances of the curves' coefficients.
        variances: The weights of the deep kernel and each plain term, a row for each kernel.
    """

    def __init__(
        self,
        target: TargetPrior,
        seen: Features,
        lengthscale: Tensor,
        covariance: Tensor,
        variances: Tensor,
    ) -> None:
        prior, like = target.outcome.on(lengthscale.device), lengthscale
        self.target, self.network, self.nu, self.variances = (
            target,
            prior.network,
            seen.deep.nu,
            variances,
        )
        anchors, example = prior.anchors, target.inputs(target.space.bounds[:1].to(like))
        (E, _, outputs), self.M = example.outputs.shape, anchors.points.shape[-2]
        sizes = [E * outputs, example.U.shape[1], example.own.shape[1], 1]
        # A row of zeros gives the constant of each affine map, and each unit vector one slope.
        units = pad_sides(torch.eye(sum(sizes) + self.M).to(like), (0, 0, 1, 0))
        last, U, own, dome, near = units.split([*sizes, self.M], dim=1)
        inputs = Inputs(
            last.unflatten(1, (E, -1)).movedim(1, 0), U, own, dome, torch.ones_like(dome)
        )
        probe, seen = target.assemble(inputs, near).scaled(lengthscale), seen.scaled(lengthscale)
        points = _points(probe)[:, : sum(sizes) + 1]
        self.points = points[:, :1], points[:, 1:] - points[:, :1]

        # The linear parts of all kernels, as quadratic forms in the curves and the deep features.
        linear, self.P = torch.cat([probe.curves, probe.deep.features], 1), probe.curves.shape[1]
        self.linear, eye = (linear[0], linear[1:] - linear[0]), torch.eye(linear.shape[1] - self.P)
        pairs = zip(covariance, variances[:, 0], strict=True)
        forms = torch.stack([torch.block_diag(C, weight * eye.to(like)) for C, weight in pairs])
        against = forms @ torch.cat([seen.curves, seen.deep.features], 1).T
        self.forms = torch.cat([forms, against], dim=-1).movedim(0, 1).flatten(1)

        # Each Matérn term belongs to one kernel. Its amplitude is a constant times one member's
        # local amplitude, or the novelty, or 1.
        deep, plain = len(anchors.points), target.plain_terms
        terms, follows = torch.arange(deep + plain), like.new_zeros(E + 2, 1 + plain, deep + plain)
        leader = torch.cat([terms[:deep] * E // deep, E + 1 - terms[:plain]])
        constants = torch.cat([probe.deep.amplitude[:, 0, 0], like.new_ones(plain)])
        follows[leader, (terms - deep + 1).clamp_min(0), terms] = constants
        self.follows = follows[-1].flatten(), follows[:-1].flatten(1)
        self.diagonal = variances.T.repeat_interleave(deep + plain, 0)
        # Anchors and observations form one set. The anchors have no part in the plain terms.
        below = (0, 0, 0, 0, 0, plain)
        fixed = pad_sides(pad(anchors.points, points.shape[-1]), below)
        self.support = opposite(torch.cat([fixed, _points(seen)], dim=1), self.nu)
        amplitudes = torch.cat([seen.deep.amplitude, seen.plain.amplitude])
        self.weights = torch.cat(
            [pad_sides(anchors.amplitude, below), amplitudes], 1
        ).mT.contiguous()

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `n x P` curves, the `n x J` variances, and `n x J x m` covariances with `seen`."""
        if len(X) > (rows := max(CHUNK // max(self.weights.numel(), 1), 16)):
            curves, variances, covariances = zip(*map(self, X.split(rows)), strict=True)
            return torch.cat(curves), torch.cat(variances), torch.cat(covariances)
        n, (T, _, columns), (J, G) = len(X), self.weights.shape, self.variances.shape
        inputs, m = self.target.inputs(X), columns - self.M
        flat = torch.cat([inputs.outputs.movedim(0, 1).flatten(1), *inputs[1:-1]], dim=1)
        points = torch.baddbmm(self.points[0], flat.expand(T, -1, -1), self.points[1])
        local = torch.cat([self.network.amplitude(inputs.outputs).T, inputs.novelty], dim=1)
        amplitudes = torch.addmm(self.follows[0], local, self.follows[1])
        terms = correlation(torch.bmm(lifted(points), self.support), self.nu) * self.weights
        near, cross = torch.bmm(amplitudes.view(n, G, T), terms.transpose(0, 1)).split(
            [self.M, m], 2
        )
        linear = torch.addmm(self.linear[0], torch.cat([flat, near[:, 0]], dim=1), self.linear[1])
        F = linear.shape[1]
        own, against = (linear @ self.forms).view(n, J, F + m).split([F, m], dim=2)
        variance = torch.addmm(
            (own * linear.unsqueeze(1)).sum(-1), amplitudes.square(), self.diagonal
        )
        return (
            linear[:, : self.P],
            variance,
            torch.baddbmm(against, self.variances.expand(n, J, G), cross),
        )


def _points(features: Features) -> Tensor:
    width = max(features.deep.points.shape[-1], features.plain.points.shape[-1])
    return torch.cat([pad(features.deep.points, width), pad(features.plain.points, width)])
