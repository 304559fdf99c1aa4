"""The prior's kernels at new settings, in few operations.

Kernel `j` is a linear part plus `T` Matérn terms, which fall into `G` groups: the deep kernel's
terms, the plain term, and the term for what is new to the prior.

    k_j(x, x') = f(x) A_j f(x') + sum_g v_jg sum_(t in g) a_t(x) a_t(x') matern(p_t(x), p_t(x'))

The features `f` are the `P` curves followed by the deep kernel's linear features. `p_t` is a term's
point, and `a_t` is its amplitude.

On a handful of settings, PyTorch spends its time dispatching small operations. Most of those
between the networks and the kernel are affine, and do not change from one call to the next. So
they are multiplied out once. The product is read off the ordinary code in `TargetPrior.assemble`,
by running that on unit vectors, so that the mathematics is written only once.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad as pad_sides

from botorch_dkn.model.target import Features, Inputs, TargetPrior
from botorch_dkn.prior.kernel import correlation, lifted, matern, opposite, pad

CHUNK = 2**17  # kernel entries at a time, which then stay in the processor's cache
ROW_DIMENSIONS = (1, 0, 0, 0, 0)  # of the fields of `Projected`


class Affine(NamedTuple):
    """The map from `n x I` inputs to `constant + inputs @ slopes`."""

    constant: Tensor
    slopes: Tensor

    @classmethod
    def through(cls, values: Tensor) -> "Affine":
        """The map that has these `... x (1 + I) x O` values at zero and at each unit vector."""
        constant = values[..., :1, :]
        return cls(constant, values[..., 1:, :] - constant)

    def __call__(self, inputs: Tensor) -> Tensor:
        if self.slopes.dim() == 2:
            return torch.addmm(self.constant, inputs, self.slopes)
        return torch.baddbmm(self.constant, inputs.expand(len(self.slopes), -1, -1), self.slopes)


class Projected(NamedTuple):
    """`n` settings as the kernels see them."""

    points: Tensor  # T x n x w: p_t
    amplitudes: Tensor  # n x G x T: a_t where the term t is in the group g, and 0 elsewhere
    features: Tensor  # n x F: f
    weighted: Tensor  # n x J x F: f A_j
    cross: Tensor  # n x J x m: the covariances with the settings that were seen

    def after(self, shared: "Projected", groups: int) -> "Projected":
        """These settings in equal groups, each of which begins with those of `shared`."""

        def joined(first: Tensor, rest: Tensor, dim: int) -> Tensor:
            rest = rest.unflatten(dim, (groups, -1))
            first = first.unsqueeze(dim).expand(*rest.shape[: dim + 1], *first.shape[dim:])
            return torch.cat([first, rest], dim + 1).flatten(dim, dim + 1)

        return Projected(*map(joined, shared, self, ROW_DIMENSIONS))


class Marginals:
    """Maps settings to what `J` kernels say of them before conditioning.

    Args:
        target: The prior.
        seen: The features of the `m` settings to condition on.
        lengthscale: The plain kernels'.
        covariance: The `J x P x P` covariances of the curves' coefficients.
        variances: The `J x G` weights `v`.
    """

    def __init__(
        self,
        target: TargetPrior,
        seen: Features,
        lengthscale: Tensor,
        covariance: Tensor,
        variances: Tensor,
    ) -> None:
        prior = target.outcome.on(lengthscale.device)
        seen = seen.scaled(lengthscale)
        self._target = target
        self._network = prior.network
        self._variances = variances
        self._nu = seen.deep.nu
        self._curves = covariance.shape[-1]
        self._anchors = prior.anchors.points.shape[-2]

        # The points depend on the inputs alone. The features also depend on the Matérn part of the
        # covariances with the anchors, since the sources' curves are expanded over those.
        probe = _probe(target, self._anchors, lengthscale)
        points = _points(probe)
        self._to_points = Affine.through(points[:, : points.shape[1] - self._anchors])
        self._to_features = Affine.through(_features(probe))
        self._to_amplitudes = _amplitude_map(probe, prior.recipe.members)

        # One product with `_forms` gives both f A_j and f A_j f(seen), for every j.
        forms = _linear_forms(covariance, variances[:, 0], probe.deep.features.shape[-1])
        with_seen = forms @ _features(seen).T
        self._forms = torch.cat([forms, with_seen], dim=-1).movedim(0, 1).flatten(1)

        # The anchors and the settings that were seen form one set, so that one call of the Matérn
        # function serves both. The anchors get an amplitude of 0 in the plain terms.
        for_plain_terms = (0, 0, 0, 0, 0, target.plain_terms)
        anchor_points = pad_sides(pad(prior.anchors.points, points.shape[-1]), for_plain_terms)
        anchor_amplitudes = pad_sides(prior.anchors.amplitude, for_plain_terms)
        seen_amplitudes = torch.cat([seen.deep.amplitude, seen.plain.amplitude])
        self._support = opposite(torch.cat([anchor_points, _points(seen)], dim=1), self._nu)
        self._support_amplitudes = torch.cat(
            [anchor_amplitudes, seen_amplitudes], 1
        ).mT.contiguous()

        deep_terms = len(points) - target.plain_terms
        self._group_of = [0] * deep_terms + [1, 2][: target.plain_terms]
        self._term_variances = variances.T.repeat_interleave(len(points), 0)  # (G T) x J
        self._rows = max(CHUNK // max(self._support_amplitudes.numel(), 1), 16)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `n x P` curves, the `n x J` variances, and `n x J x m` covariances with `seen`."""
        if len(X) > self._rows:  # so that only these three are kept of a large pool
            curves, variances, covariances = zip(*map(self, X.split(self._rows)), strict=True)
            return torch.cat(curves), torch.cat(variances), torch.cat(covariances)
        return self.of(self.project(X))

    def of(self, new: Projected) -> tuple[Tensor, Tensor, Tensor]:
        """The same for settings that are projected already."""
        linear = (new.weighted * new.features.unsqueeze(1)).sum(-1)
        variance = torch.addmm(linear, new.amplitudes.square().flatten(1), self._term_variances)
        return new.features[:, : self._curves], variance, new.cross

    def within(self, new: Projected, groups: torch.Size) -> Tensor:
        """The `n x J x q x q` covariances within `n` groups of `q` consecutive settings."""
        points = new.points.unflatten(1, groups)
        amplitudes = new.amplitudes.sum(1).T.unflatten(1, groups).unsqueeze(-1)
        terms = matern(points, points, self._nu) * (amplitudes * amplitudes.mT)
        features = new.features.unflatten(0, groups).unsqueeze(1)
        linear = new.weighted.unflatten(0, groups).transpose(1, 2) @ features.mT
        return linear + torch.tensordot(self._variances[:, self._group_of], terms, 1).transpose(
            0, 1
        )

    def between(self, a: Projected, b: Projected) -> Tensor:
        """The `J x n x m` covariances between two sets of settings."""
        groups = a.features.new_zeros(self._variances.shape[1], len(a.features), len(b.features))
        left, right = lifted(a.points), opposite(b.points, self._nu)
        for term, group in enumerate(self._group_of):  # one at a time, which stays in the cache
            each = correlation(left[term] @ right[term], self._nu)
            each *= a.amplitudes[:, group, term, None]
            groups[group].addcmul_(each, b.amplitudes[:, group, term])
        linear = a.weighted.transpose(0, 1) @ b.features.T
        return linear.add_(torch.tensordot(self._variances, groups, 1))

    def project(self, X: Tensor) -> Projected:
        """`n x d` settings as the kernels see them."""
        if len(X) > self._rows:
            parts = zip(*map(self.project, X.split(self._rows)), strict=True)
            return Projected(*map(torch.cat, parts, ROW_DIMENSIONS))
        n, (J, G) = len(X), self._variances.shape
        inputs = self._target.inputs(X)
        flat = _flat(inputs)
        points = self._to_points(flat)
        local = torch.cat([self._network.amplitude(inputs.outputs).T, inputs.novelty], dim=1)
        amplitudes = self._to_amplitudes(local).view(n, G, len(points))

        # Each group's Matérn terms, between the new settings and the anchors or those seen.
        correlations = correlation(torch.bmm(lifted(points), self._support), self._nu)
        terms = correlations * self._support_amplitudes
        groups = torch.bmm(amplitudes, terms.transpose(0, 1))
        with_anchors, with_seen = groups.tensor_split([self._anchors], dim=2)

        features = self._to_features(torch.cat([flat, with_anchors[:, 0]], dim=1))
        formed = (features @ self._forms).unflatten(1, (J, -1))
        weighted, linear_cross = formed.tensor_split([features.shape[1]], dim=2)
        cross = torch.baddbmm(linear_cross, self._variances.expand(n, J, G), with_seen)
        return Projected(points, amplitudes, features, weighted, cross)


def _flat(inputs: Inputs) -> Tensor:
    """The inputs that the points and the features are affine in, as one row for each setting."""
    outputs = inputs.outputs.movedim(0, 1).flatten(1)
    return torch.cat([outputs, inputs.U, inputs.own, inputs.dome], dim=1)


def _probe(target: TargetPrior, anchors: int, lengthscale: Tensor) -> Features:
    """The features at zero and at each unit vector of `_flat`, and then of the anchors' part."""
    example = target.inputs(target.space.bounds[:1].to(lengthscale))
    members, _, outputs_each = example.outputs.shape
    sizes = [members * outputs_each, example.U.shape[1], example.own.shape[1], 1, anchors]
    zero_and_units = pad_sides(torch.eye(sum(sizes)).to(lengthscale), (0, 0, 1, 0))
    outputs, U, own, dome, with_anchors = zero_and_units.split(sizes, dim=1)
    outputs = outputs.unflatten(1, (members, -1)).movedim(1, 0)
    inputs = Inputs(outputs, U, own, dome, novelty=torch.ones_like(dome))
    return target.assemble(inputs, with_anchors).scaled(lengthscale)


def _amplitude_map(probe: Features, members: int) -> Affine:
    """Maps each member's local amplitude and the novelty to the flattened `G x T` amplitudes.

    A deep term's amplitude is a constant times its member's. The plain term's is 1, and that of the
    term for what is new to the prior is the novelty.
    """
    constants = probe.deep.amplitude[:, 0, 0]  # at zero, every local amplitude is 1
    deep, plain = len(constants), len(probe.plain.points)
    constant = constants.new_zeros(1 + plain, deep + plain)
    slopes = constants.new_zeros(members + 1, *constant.shape)
    terms = torch.arange(deep)
    slopes[terms * members // deep, 0, terms] = constants
    constant[1, deep] = 1
    if plain > 1:
        slopes[members, 2, deep + 1] = 1
    return Affine(constant.flatten(), slopes.flatten(1))


def _linear_forms(covariance: Tensor, deep_variances: Tensor, deep_features: int) -> Tensor:
    """The `J x F x F` matrices `A_j`: the curves' covariance, and `v_j0` for the deep features."""
    identity = torch.eye(deep_features).to(covariance)
    pairs = zip(covariance, deep_variances, strict=True)
    return torch.stack([torch.block_diag(curves, weight * identity) for curves, weight in pairs])


def _features(features: Features) -> Tensor:
    return torch.cat([features.curves, features.deep.features], dim=1)


def _points(features: Features) -> Tensor:
    width = max(features.deep.points.shape[-1], features.plain.points.shape[-1])
    return torch.cat([pad(features.deep.points, width), pad(features.plain.points, width)])
