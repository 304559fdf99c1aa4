"""What was learned about one outcome."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn._util import cached_property
from botorch_dkn.prior.audit import Ledger
from botorch_dkn.prior.context import ContextRegression
from botorch_dkn.prior.coverage import Coverage, crowded_parts
from botorch_dkn.prior.kernel import Embedding
from botorch_dkn.prior.network import Network
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.prior.remainder import RemainderPrior
from botorch_dkn.prior.warp import Units
from botorch_dkn.space import Space

CALIBRATED_AT = (0, 1, 3, 10)  # the numbers of observations that `Calibration.widths` are for


@dataclass(frozen=True)
class Training:
    """The record of how an outcome was learned. `lowest` and `highest` are in the user's units.

    `crowded` is from `coverage.crowded_parts`. Before version 5 of the file it was not kept.
    """

    recipe: str
    seed: int
    tasks: int
    rows: int
    lowest: float
    highest: float
    steps: int
    interrupted: bool
    curve: tuple[tuple[int, float, float], ...]
    crowded: dict[str, list[float]] | None = None


@dataclass(frozen=True)
class Calibration:
    """What held-out sources showed.

    Attributes:
        usefulness: A factor on the probability that a target is related to the sources.
        widths: Factors on the predictive standard deviation.
        caution: Factors on it for the risk of passing an upper bound, and a lower one.
        slack: A deviation that is added to those, in standardised units.
    """

    usefulness: float = 1.0
    widths: tuple[float, ...] = (1.0,) * len(CALIBRATED_AT)
    caution: tuple[float, ...] = (1.0, 1.0)
    slack: tuple[float, ...] = (0.0, 0.0)

    def __post_init__(self) -> None:
        factors = [self.usefulness, *self.widths, *self.caution, *(1 + s for s in self.slack)]
        sizes = len(self.widths), len(self.caution), len(self.slack)
        valid = self.usefulness <= 1 and all(1e-6 <= factor <= 1e6 for factor in factors)
        if sizes != (len(CALIBRATED_AT), 2, 2) or not valid:
            raise ValueError("its calibration is out of range")


@dataclass(frozen=True, eq=False)
class SourceSummary:
    """`K` curves in standardised units. Each is one source, or the average of several alike.

    Curve `k` is `offsets[k] + scales[k] * (mean(x) + deviation_k(x))`, where the mean is the
    networks', and each deviation is a kernel expansion over the same `M` anchor points.
    """

    anchors: Tensor  # M x width
    expansion: Tensor  # M x K
    offsets: Tensor  # K
    scales: Tensor  # K
    shares: Tensor  # K: how much of the history each stands for; they sum to 1
    mean_level: Tensor  # the average of the networks' mean, subtracted to centre it
    noise: Tensor  # a typical source's noise variance, over its squared scale

    def tensors(self) -> dict[str, Tensor]:
        """The fields by name."""
        return {part.name: getattr(self, part.name) for part in fields(self)}


class Sources(NamedTuple):
    """Source `k` is `levels[k] + scales[k] * curves(x) @ shapes[k]`, and each shape averages 0."""

    levels: Tensor
    scales: Tensor
    shapes: Tensor  # K x P
    shares: Tensor  # how much of the history each stands for

    @property
    def average(self) -> Tensor:
        """The `P` coefficients of the average shape."""
        return self.shares @ self.shapes


@dataclass(frozen=True, eq=False)
class OutcomePrior:
    """The frozen networks, the sources' curves, and the units that both are in.

    `twin` is a second prior of the same outcome, without the warp. Only version 1 files have one.
    `remainder` is there if the history had learning curves, and `ledger` from version 5 on.
    """

    name: str | None
    units: Units
    network: Network
    summary: SourceSummary
    training: Training
    calibration: Calibration = field(default_factory=Calibration)
    context: ContextRegression | None = None
    twin: "OutcomePrior | None" = None
    remainder: RemainderPrior | None = None
    ledger: Ledger | None = None

    @property
    def recipe(self) -> Recipe:
        """The options that the networks were built and trained with."""
        return self.network.recipe

    def __call__(self, U: Tensor) -> tuple[Tensor, Embedding]:
        """The curves (one, the mean, each source's deviation) and the embedding of `n` points."""
        mean, embedding = self.network.merged(U)
        return self.curves(mean, embedding.covariance(self.anchors)), embedding

    def curves(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """The curves, from the networks' mean and the `n x M` covariances with the anchors."""
        level, deviations = mean - self.summary.mean_level, covariance @ self.summary.expansion
        return torch.cat([torch.ones_like(mean), level, deviations], dim=-1)

    @cached_property
    def anchors(self) -> Embedding:
        """The embedding of the summary's anchor points, if any curve is expanded over them."""
        # A cache made in inference mode could never take part in a gradient again.
        with torch.inference_mode(False), torch.no_grad():
            return self.network.merged(self.summary.anchors[: len(self.summary.expansion)])[1]

    @cached_property
    def anchor_curves(self) -> Tensor:
        """The curves at the anchor points."""
        with torch.inference_mode(False), torch.no_grad():
            return self(self.summary.anchors)[0]

    @cached_property
    def sources(self) -> Sources:
        """The sources' curves, split into level, scale and shape."""
        summary = self.summary
        shapes = torch.eye(2 + len(summary.scales), dtype=torch.float64)[2:]
        shapes[:, 1] = 1
        shapes[:, 0] = -shapes @ self.anchor_curves.mean(0)
        levels = summary.offsets - summary.scales * shapes[:, 0]
        return Sources(levels, summary.scales, shapes, summary.shares)

    def coverage(self, space: Space, conditions: Sequence[str]) -> Coverage | None:
        """Where its logs have been in the space that it was trained on, if they are crowded."""
        if not self._coverage and self.recipe.adaptive:
            anchors, crowded = self.summary.anchors.cpu(), self.training.crowded
            crowded = crowded_parts(anchors, space) if crowded is None else crowded
            explored = {name: ends for name, ends in crowded.items() if name not in conditions}
            with torch.inference_mode(False), torch.no_grad():
                self._coverage.append(Coverage.of(anchors, space, explored) if explored else None)
        return self._coverage[0] if self._coverage else None

    @cached_property
    def _coverage(self) -> list[Coverage | None]:
        return []

    def on(self, device: torch.device) -> "OutcomePrior":
        """This prior on `device`. The original is left where it is."""
        if device == self.summary.anchors.device:
            return self
        if device not in self._copies:
            network = replace(self.network, encoder=copy.deepcopy(self.network.encoder)).to(device)
            summary = SourceSummary(**{k: t.to(device) for k, t in self.summary.tensors().items()})
            self._copies[device] = replace(self, network=network, summary=summary)
        return self._copies[device]

    @cached_property
    def _copies(self) -> dict[torch.device, "OutcomePrior"]:
        return {}

    def __deepcopy__(self, memo: dict[int, object]) -> "OutcomePrior":
        return self
