"""An outcome's prior on one target: the features of its settings, and the kernels on them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import cached_property
from botorch_dkn.history.context import Context
from botorch_dkn.model.kinds import Kinds, kinds_of
from botorch_dkn.prior.kernel import Embedding
from botorch_dkn.prior.network import merge_members
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.prior.remainder import RemainderPrior
from botorch_dkn.prior.warp import Warp
from botorch_dkn.space import Space
from botorch_dkn.space.matching import SpaceMap
from botorch_dkn.space.parameters import Categorical


def usual_length(space: Space) -> float:
    """The plain kernel's length scale before it is fitted."""
    return assumptions.LENGTHSCALE * math.sqrt(len(space))


class Inputs(NamedTuple):
    """All that is nonlinear in `n` settings, but for the kernel."""

    outputs: Tensor  # E x n x O: the networks' last layers
    U: Tensor  # in the prior's unit cube
    own: Tensor  # in the target's
    dome: Tensor  # n x 1: better by 1 at the centre of the target's cube, and 0 on average
    novelty: Tensor  # n x 1


class Features(NamedTuple):
    """Settings as the prior sees them."""

    curves: Tensor  # ... x n x P
    deep: Embedding
    plain: Embedding  # one term, and a second for settings that are new to the prior, if any are

    def scaled(self, lengthscale: Tensor) -> "Features":
        """With the plain terms' points divided by their length scales."""
        return self._replace(plain=self.plain._replace(points=self.plain.points / lengthscale))

    def kernels(self, other: "Features") -> Tensor:
        """The deep kernel and each plain term between two sets of points, stacked."""
        return torch.cat([self.deep.covariance(other.deep)[None], self.plain.terms(other.plain)])


class TargetPrior:
    """Evaluates a prior on a target's settings. It never changes, so copies of a model share it.

    Attributes:
        outcome: What was learned about the outcome.
        mapping: From the target's parameters to the prior's.
        context: What is known about the target.
        sign: -1 if a smaller outcome is better, and otherwise 1.
        lengthscale: The plain kernel's for each encoded column, before it is fitted.
    """

    def __init__(
        self, outcome: OutcomePrior, mapping: SpaceMap, context: Context, sign: float = 1.0
    ) -> None:
        self.outcome, self.mapping, self.context, self.sign = outcome, mapping, context, sign
        self.space = mapping.space
        self.coverage = outcome.coverage(mapping.known, mapping.conditions)
        self.plain_terms = 1 + (mapping.novel or self.coverage is not None)
        length = usual_length(self.space)
        self.lengthscale = torch.full((self.space.width,), length, dtype=torch.float64)
        self._kinds: dict[bool, Kinds] = {}
        ordered = [not isinstance(self.space[i], Categorical) for i in self.space.column_of]
        # dome(u) = mean over the ordered columns of 12 u (1 - u), less 2
        self._dome = 12 / max(sum(ordered), 1) * torch.tensor(ordered, dtype=torch.float64)[:, None]

    def kinds(self, first: bool = False) -> Kinds:
        """The processes that the target may be, for its `first` trial or for the later ones."""
        if first not in self._kinds:
            with torch.inference_mode(False), torch.no_grad():
                found = kinds_of(self.outcome, self.context, first or assumptions.LATER_CONTEXT)
            self._kinds[first] = found._replace(
                variances=found.variances[:, : 1 + self.plain_terms]
            )
        return self._kinds[first]

    @cached_property
    def versions(self) -> "list[TargetPrior]":
        """This prior, and the outcome's twin on the same target if it has one."""
        twin = self.outcome.twin
        return (
            [self]
            if twin is None
            else [self, TargetPrior(twin, self.mapping, self.context, self.sign)]
        )

    def on_learning_curves(self, X: Tensor) -> tuple[Warp, RemainderPrior | None, Tensor]:
        """What an `Extrapolator` takes from the history, for trials at `X`."""
        return self.outcome.units.warp, self.outcome.remainder, self.mapping(X)[0]

    def __call__(self, X: Tensor) -> Features:
        """The features of `... x n x d` settings in users' units."""
        features = self.assemble(self.inputs(X.double().flatten(0, -2)))
        if X.dim() == 2:
            return features
        (curves, deep, plain), shape = features, X.shape[:-1]
        return Features(curves.unflatten(0, shape), deep.unflatten(shape), plain.unflatten(shape))

    def inputs(self, X: Tensor) -> Inputs:
        """Runs the networks on `n x d` settings."""
        X = self.space.at_rest(X)  # what does not apply has no effect
        U, novelty = self.mapping(X)
        if self.coverage is not None:
            novelty = novelty + self.coverage.novelty(U)
        own = U if self.space is self.mapping.known else self.space.encode(X)
        network = self.outcome.on(X.device).network
        dome = self.sign * ((own * (1 - own)) @ self._dome.to(own.device) - 2)
        return Inputs(
            network.encode(U.expand(network.recipe.members, -1, -1)), U, own, dome, novelty
        )

    def assemble(self, inputs: Inputs, with_anchors: Tensor | None = None) -> Features:
        """The features. All but their amplitudes are affine in `inputs` and in `with_anchors`.

        That is the Matérn part of the covariances with the anchors, if it is at hand.
        """
        outputs, U, own, dome, novelty = inputs
        prior = self.outcome.on(U.device)
        mean, deep = merge_members(*prior.network.embed(outputs, U))
        if with_anchors is None:
            covariance = deep.covariance(prior.anchors)
        else:
            covariance = with_anchors + deep.features @ prior.anchors.features.T
        amplitude = torch.stack([torch.ones_like(novelty), novelty])[: self.plain_terms]
        plain = Embedding(own.expand(self.plain_terms, -1, -1), amplitude, U[:, :0], deep.nu)
        return Features(torch.cat([prior.curves(mean, covariance), dome], dim=-1), deep, plain)

    def __deepcopy__(self, memo: dict[int, object]) -> "TargetPrior":
        return self
