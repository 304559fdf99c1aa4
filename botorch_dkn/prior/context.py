"""A Gaussian process over tasks, from their context to their curves.

A curve is described by `C` scores: its level, the logarithm of its scale, and the weights of the
leading principal components of the sources' shapes.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from botorch_dkn._util import cached_property
from botorch_dkn.prior.kernel import inverse_factor, matern
from botorch_dkn.prior.variables import Encoded, Variables

COMPLETIONS = 32  # sources whose values stand in for a target's missing ones


def shape_scores(curves: Tensor, components: Tensor, values: Tensor) -> Tensor:
    """Each row of `T x n` values as a constant and the components' weights, by least squares."""
    design = torch.cat([curves[:, :1], curves @ components.T], dim=1)
    return torch.linalg.lstsq(design, values.T, driver="gelsd").solution.T


@dataclass(frozen=True, eq=False)
class ContextRegression:
    """The sources' context and scores, and the fitted kernel between them."""

    variables: Variables
    inputs: Tensor  # T x D: the encoded context of `T` tasks
    scores: Tensor  # T x C, standardised
    center: Tensor  # C
    spread: Tensor  # C
    components: Tensor  # (C - 2) x P coefficients of the prior's curves
    log_inverse_lengths: Tensor  # 2 x variables: for the level and the scale, and for the shape
    log_variances: Tensor  # 3 x C: of the linear kernel, the Matérn kernel and the noise
    weight: Tensor  # the probability that a target follows its context
    relevance: Tensor  # for each variable, the share of the held-out error that it removes

    def tensors(self) -> dict[str, Tensor]:
        """All fields but the variables, by name."""
        return {part.name: getattr(self, part.name) for part in fields(self)[1:]}

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The `C x n x m` kernel between two sets of encoded contexts, without the noise."""
        inverse = self.log_inverse_lengths[:, None, self.variables.owners].exp()
        a, b = a * inverse, b * inverse
        group = (torch.arange(len(self.center)) > 1).long()
        linear, smooth, _ = self.log_variances.exp()[..., None, None]
        return 1 + linear * (a @ b.mT)[group] + smooth * matern(a, b)[group]

    def gram(self) -> Tensor:
        """The `C x T x T` covariance of the sources' scores."""
        noise = self.log_variances[2].exp()[:, None, None] * torch.eye(len(self.inputs))
        return self.covariance(self.inputs, self.inputs) + noise

    @cached_property
    def precision(self) -> Tensor:
        """The inverse of `gram`."""
        factor = inverse_factor(self.gram())
        return factor.mT @ factor

    def predict(self, stated: Encoded) -> tuple[Tensor, Tensor]:
        """The mean and the variance of a target's `C` scores.

        A missing variable is averaged over the values that the sources have for it.
        """
        others = self.inputs[:: -(-len(self.inputs) // COMPLETIONS)]
        Z = stated.values.where(stated.known[self.variables.owners], others)
        cross = self.covariance(Z, self.inputs)
        gain = cross @ self.precision
        means = (gain @ self.scores.T.unsqueeze(-1)).squeeze(-1)
        variances = self.covariance(Z, Z).diagonal(dim1=1, dim2=2) - (gain * cross).sum(-1)
        variance = variances.mean(1).clamp_min(0) + means.var(1, correction=0)
        variance = variance + self.log_variances[2].exp()
        return self.center + self.spread * means.mean(1), self.spread**2 * variance
