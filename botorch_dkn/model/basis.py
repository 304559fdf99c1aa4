"""The curves and kernels that every hypothesis about a target is a weighted sum of."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from botorch_dkn.prior.contents import Contents
from botorch_dkn.prior.kernel import Embedding
from botorch_dkn.space import Space
from botorch_dkn.space.matching import Bridge

# The first four are linear in the curves: how the sources differ, how their shapes differ, the
# mean's size, and a constant. Then the learned kernel, two plain Matérn kernels that owe nothing
# to the history, and one that is silent except where a setting is new to the prior.
KERNELS = ("sources", "shapes", "mean", "constant", "deep", "rough", "smooth", "novel")
MEAN, LINEAR, NOVEL = 2, 4, 7  # places in that list
ROUGH, SMOOTH, UNKNOWN = 0.15, 0.6, 0.3  # length scales; the first two grow with the root of d


class Features(NamedTuple):
    """Settings as the basis sees them."""

    curves: Tensor  # ... x n x P
    deep: Embedding
    plain: Embedding  # rough, smooth and, if anything was bridged, novel


class Decoder(Protocol):
    """Other coordinates for the target's settings than users' units, such as Ax's."""

    space: Space

    def __call__(self, X: Tensor) -> Tensor:
        """Maps `n x d` coordinates to users' units."""


class Basis:
    """Evaluates a prior on a target's settings. It never changes, so copies of a model share it."""

    def __init__(self, contents: Contents, bridge: Bridge, decoder: Decoder | None = None) -> None:
        self.contents, self.bridge, self._decoder = contents, bridge, decoder
        self.space = bridge.space if decoder is None else decoder.space
        memory, space = contents.family.memory, self.space
        K = len(memory.scales)
        eye = torch.eye(2 + K, dtype=torch.float64)
        self.shapes = eye[2:]
        self.sources = memory.offsets[:, None] * eye[0] + memory.scales[:, None] * (
            eye[1] + eye[2:]
        )
        spread = (self.sources - self.sources.mean(0)) / math.sqrt(max(K - 1, 1))
        self.roots = (spread, self.shapes / math.sqrt(max(K, 1)), eye[1:2], eye[:1])
        root_d = math.sqrt(len(space))
        lengths = [[length * root_d] * space.width for length in (ROUGH, SMOOTH)]
        if bridge.notes:
            lengths.append(
                [UNKNOWN if i in bridge.unknown else root_d / 2 for i in space.column_of]
            )
        self.inverse_lengths = 1 / torch.tensor(lengths, dtype=torch.float64).unsqueeze(1)
        self.plain_terms = len(lengths)

    def __call__(self, X: Tensor) -> Features:
        """The features of `... x n x d` settings in users' units."""
        shape, flat = X.shape[:-1], X.double().flatten(0, -2)
        U, own, novelty = self.encode(flat)
        curves, deep = self.contents.family.on(X.device)(U)
        amplitude = flat.new_ones(2, len(flat), 1)
        if self.bridge.notes:
            amplitude = torch.cat([amplitude, novelty.unsqueeze(0)])
        plain = Embedding(own * self.inverse_lengths.to(X.device), amplitude, flat[:, :0], deep.nu)
        if X.dim() == 2:
            return Features(curves, deep, plain)
        return Features(curves.unflatten(0, shape), deep.unflatten(shape), plain.unflatten(shape))

    @cached_property
    def twin(self) -> "Basis":
        """The basis of the prior's twin, on the same settings."""
        twin = self.contents.twin
        assert twin is not None
        contents = replace(
            self.contents, center=twin.center, scale=twin.scale, family=twin.family, twin=None
        )
        return Basis(contents, self.bridge, self._decoder)

    def encode(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`n x d` settings in the prior's unit cube and in the target's, and their novelty."""
        U, novelty = self.bridge(X if self._decoder is None else self._decoder(X))
        return U, U if self.space is self.bridge.known else self.space.encode(X), novelty

    def novelty(self, features: Features) -> Tensor:
        """How new each setting is to the prior: zero wherever nothing was bridged."""
        return features.plain.amplitude[..., 2:, :, 0].sum(-2)

    def covariances(self, a: Features, b: Features) -> Tensor:
        """Every kernel between two unbatched sets of points: `len(KERNELS) x n x m`."""
        linear = [a.curves @ (root.T @ (root @ b.curves.T)) for root in self._roots_on(a)]
        return _stack([*linear, a.deep.covariance(b.deep), *a.plain.terms(b.plain)])

    def variances(self, a: Features) -> Tensor:
        """The diagonals of `covariances(a, a)`."""
        linear = [(a.curves @ root.T).square().sum(-1) for root in self._roots_on(a)]
        return _stack([*linear, a.deep.variance(), *a.plain.amplitude.squeeze(-1).square()])

    def _roots_on(self, a: Features) -> list[Tensor]:
        return [root.to(a.curves.device) for root in self.roots]

    def __deepcopy__(self, memo: dict[int, object]) -> "Basis":
        return self


def _stack(kernels: list[Tensor]) -> Tensor:
    return torch.stack(kernels + [torch.zeros_like(kernels[0])] * (len(KERNELS) - len(kernels)))
