"""An outcome's prior on one target: its settings, its facts, and the kernels that models sum."""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn.history.context import Context
from botorch_dkn.prior.kernel import Embedding
from botorch_dkn.prior.network import merge_members
from botorch_dkn.prior.outcome import Calibration, OutcomePrior
from botorch_dkn.space.matching import SpaceMap

# The first five are linear in the curves: how the sources differ, how their shapes differ, how the
# forecasts from facts differ, the mean's size, and a constant. Then the learned kernel, two plain
# Matérn kernels that owe nothing to the history, and one for settings that are new to the prior.
KERNELS = ("sources", "shapes", "facts", "mean", "constant", "deep", "rough", "smooth", "novel")
MEAN, LINEAR, NOVEL = 3, 5, 8  # places in that list


class Inputs(NamedTuple):
    """All that is nonlinear in `n` settings, but for the kernel."""

    outputs: Tensor  # E x n x O: the networks' last layers
    U: Tensor  # in the prior's unit cube
    own: Tensor  # in the target's
    guesses: Tensor  # the curves that the facts predict
    novelty: Tensor  # n x 1


class Features(NamedTuple):
    """Settings as the prior sees them."""

    curves: Tensor  # ... x n x P
    deep: Embedding
    plain: Embedding  # rough, smooth and, if anything is new to the prior, novel

    def rows(self, keep: slice) -> "Features":
        """Some of the `n` settings."""
        deep, plain = (Embedding(*(t[..., keep, :] for t in e[:3]), e.nu) for e in self[1:])  # type: ignore
        return Features(self.curves[..., keep, :], deep, plain)


class TargetPrior:
    """Evaluates a prior on a target's settings. It never changes, so copies of a model share it.

    Attributes:
        sources: `K x P` coefficients of the curves that give each source.
        average: The `P` coefficients of their weighted average.
        informed: Whether facts were given that the prior can use.
        predicted: The `P` coefficients of what those facts predict.
        resemblance: `K` log probabilities of being like each source, given the facts.
        relevance: The share of the held-out error that the most telling fact removes.
        support: How much of the facts that matter is given, from 0 to 1.
        novelty: How much of them lies beyond the history, likewise.
    """

    def __init__(self, prior: OutcomePrior, mapping: SpaceMap, context: Context) -> None:
        self._prior, self._mapping, self._forecast = prior, mapping, None
        self.space, self.units, self.summary = mapping.space, prior.units, prior.summary
        self.adaptive, self.size, self.tasks = (
            prior.recipe.adaptive,
            prior.size,
            prior.training.tasks,
        )
        self.columns = mapping.columns
        self.support, self.novelty, lowest = 0.0, 0.0, prior.training.lowest
        # Zero is taken for a bound if the history touches it, or has a long tail away from it.
        self.never_negative = lowest == 0 or (lowest > 0 and prior.units.warp.sign < 0)
        self.extremes = lowest, prior.training.highest  # in the history, in the user's units
        self.relevance = 0.0 if prior.context is None else float(prior.context.relevance.max())
        if prior.context is not None:
            stated = prior.context.facts.encode(context)
            self.novelty = prior.context.share(stated.novelty)
            self.novelty += assumptions.IDLE_NOVELTY * float(stated.novelty.max())
            if stated.known.any():
                self._forecast = prior.context.about(stated)
                weight = 1 - assumptions.NOVEL_DISCOUNT * stated.novelty
                self.support = prior.context.share(stated.known * weight)
        self.informed = self._forecast is not None
        self.calibration = prior.informed if self.informed else prior.calibration
        self._lay_out_curves()

        root_d = math.sqrt(len(self.space))
        lengths = [[n * root_d] * self.space.width for n in (assumptions.ROUGH, assumptions.SMOOTH)]
        if mapping.notes:
            unknown = [i in mapping.unknown for i in self.space.column_of]
            lengths.append([assumptions.UNKNOWN if new else root_d / 2 for new in unknown])
        self._inverse_lengths = 1 / torch.tensor(lengths, dtype=torch.float64).unsqueeze(1)
        self.plain_terms = len(lengths)

    def _lay_out_curves(self) -> None:
        summary, K = self.summary, len(self.summary.scales)
        guesses = 0 if self._forecast is None else self._forecast.offset.numel()
        eye = torch.eye(2 + K + guesses, dtype=torch.float64)
        shapes, forecasts, shares = eye[2 : 2 + K], eye[2 + K :], summary.shares[:, None]
        self.sources = summary.offsets[:, None] * eye[0] + summary.scales[:, None] * (
            eye[1] + shapes
        )
        self.average = summary.shares @ self.sources
        self.predicted = forecasts.mean(0) if guesses else self.average
        unbiased = shares / (1 - shares.square().sum()).clamp_min(0.5)
        self.roots = (
            unbiased.sqrt() * (self.sources - self.average),
            shares.sqrt() * shapes,
            (forecasts - self.predicted) / math.sqrt(max(guesses, 1)),
            eye[1:2],
            eye[:1],
        )
        self.resemblance = summary.shares.log()
        if guesses:
            curves = torch.cat([self._prior.anchor_curves, self._from_facts(summary.anchors)], -1)
            gaps = (curves @ (self.sources - self.predicted).T).square().mean(0) + 1e-12
            self.resemblance = (self.resemblance - 2 * gaps.log()).log_softmax(0)

    @cached_property
    @torch.no_grad()
    def source_values(self) -> Tensor:
        """Each source's curve at settings all over the target's space: `settings x K`."""
        return self(self.space.sample(256, 0)).curves @ self.sources.T

    def trend(self, X: Tensor) -> Tensor:
        """The sources' average curve at `n` settings, over its own spread."""
        spread = (self.source_values @ self.summary.shares).std().clamp_min(1e-9)
        return self(X).curves @ self.average / spread

    def calibrated(self, calibration: Calibration) -> "TargetPrior":
        """The same prior with other constants."""
        other = copy.copy(self)
        other.calibration = calibration
        return other

    def standardize(self, y: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Outcomes and their noise variances in the units that everything conditions in."""
        return self.units.standardize(y), variance * self.units.slope(y) ** 2

    def __call__(self, X: Tensor) -> Features:
        """The features of `... x n x d` settings in users' units."""
        features = self.assemble(self.inputs(X.double().flatten(0, -2)))
        if X.dim() == 2:
            return features
        (curves, deep, plain), shape = features, X.shape[:-1]
        return Features(curves.unflatten(0, shape), deep.unflatten(shape), plain.unflatten(shape))

    def inputs(self, X: Tensor) -> Inputs:
        """Runs the networks on `n x d` settings."""
        U, novelty = self._mapping(X)
        own = U if self.space is self._mapping.known else self.space.encode(X)
        network = self._prior.on(X.device).network
        outputs = network.outputs(U.expand(network.recipe.members, -1, -1))
        guesses = self._from_facts(U) if self.informed else X.new_empty(len(X), 0)
        return Inputs(outputs, U, own, guesses, novelty)

    def assemble(self, inputs: Inputs, near: Tensor | None = None) -> Features:
        """The features. All but their amplitudes are affine in `inputs` and in `near`.

        `near` is the Matérn part of the covariances with the anchors, if it is at hand.
        """
        outputs, U, own, guesses, novelty = inputs
        prior = self._prior.on(U.device)
        mean, deep = merge_members(*prior.network.head(outputs, U))
        if near is None:
            covariance = deep.covariance(prior.anchors)
        else:
            covariance = near + deep.features @ prior.anchors.features.T
        curves = torch.cat([prior.curves(mean, covariance), guesses], dim=-1)
        amplitude = torch.cat([U.new_ones(2, len(U), 1), novelty.unsqueeze(0)])[: self.plain_terms]
        plain = Embedding(own * self._inverse_lengths.to(U.device), amplitude, U[:, :0], deep.nu)
        return Features(curves, deep, plain)

    def loudness(self, inputs: Inputs) -> Tensor:
        """`n x (E + 1)` factors on amplitudes: each member's, and then the novelty."""
        return torch.cat([self._prior.network.loudness(inputs.outputs).T, inputs.novelty], dim=1)

    def anchors_on(self, device: torch.device) -> Embedding:
        """The deep embedding of the points that the sources' curves are expanded over."""
        return self._prior.on(device).anchors

    def _from_facts(self, U: Tensor) -> Tensor:
        assert self._forecast is not None
        return self._forecast.to(U.device)(U).flatten(0, 1).T

    def newness(self, X: Tensor) -> Tensor:
        """How new each of `n` settings is to the prior: zero wherever the history reaches."""
        return self._mapping(X)[1][:, 0] if self._mapping.notes else X.new_zeros(len(X))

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

    def __deepcopy__(self, memo: dict[int, object]) -> "TargetPrior":
        return self


def _stack(kernels: list[Tensor]) -> Tensor:
    return torch.stack(kernels + [torch.zeros_like(kernels[0])] * (len(KERNELS) - len(kernels)))
