"""What was learned about one outcome."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_dkn.prior.context import ContextNetwork
from botorch_dkn.prior.kernel import Embedding
from botorch_dkn.prior.network import Network
from botorch_dkn.prior.recipe import Recipe
from botorch_dkn.prior.summary import SourceSummary
from botorch_dkn.prior.warp import Units

CALIBRATED_AT = (0, 1, 3, 10)  # the numbers of observations that `Calibration.widths` are for


@dataclass(frozen=True)
class Training:
    """The record of how an outcome was learned. `lowest` and `highest` are in the user's units."""

    recipe: str
    seed: int
    tasks: int
    rows: int
    lowest: float
    highest: float
    steps: int
    interrupted: bool
    curve: tuple[tuple[int, float, float], ...]


@dataclass(frozen=True)
class Calibration:
    """What episodes on held-out sources showed. All but `slack` are factors on a default.

    Attributes:
        shares: On each variant's probability, by its name.
        usefulness: On the probability that a target is related to the sources.
        widths: On the predictive standard deviation.
        greed: On the deviations in the expected improvement.
        caution: On the deviations when judging an upper limit, and a lower one.
        slack: A deviation that is added to those, in standardised units.
    """

    shares: Mapping[str, float] = field(default_factory=dict)
    usefulness: float = 1.0
    widths: tuple[float, ...] = (1.0,) * len(CALIBRATED_AT)
    greed: float = 1.0
    caution: tuple[float, ...] = (1.0, 1.0)
    slack: tuple[float, ...] = (0.0, 0.0)

    def __post_init__(self) -> None:
        factors = [*self.shares.values(), self.usefulness, *self.widths, self.greed, *self.caution]
        factors += [1 + slack for slack in self.slack]
        complete = [*map(len, (self.widths, self.caution, self.slack))] == [
            len(CALIBRATED_AT),
            2,
            2,
        ]
        if not complete or self.usefulness > 1 or not all(1e-6 <= f <= 1e6 for f in factors):
            raise ValueError("its calibration is out of range")


@dataclass(frozen=True, eq=False)
class OutcomePrior:
    """The frozen networks, the sources' curves, and the units that both are in.

    `context` predicts the outcome from facts, and `informed` is the calibration that holds when
    facts are given.
    """

    name: str | None
    units: Units
    network: Network
    summary: SourceSummary
    training: Training
    calibration: Calibration = field(default_factory=Calibration)
    context: ContextNetwork | None = None
    informed: Calibration = field(default_factory=Calibration)

    @property
    def recipe(self) -> Recipe:
        """The options that the networks were built and trained with."""
        return self.network.recipe

    @property
    def size(self) -> float:
        """The magnitude of a normal outcome."""
        return float(self.units.restore(torch.tensor([-1.0, 1.0], dtype=torch.float64)).abs().max())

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
        """The embedding of the summary's anchor points."""
        # A cache made in inference mode could never take part in a gradient again.
        with torch.inference_mode(False), torch.no_grad():
            return self.network.merged(self.summary.anchors)[1]

    @cached_property
    def anchor_curves(self) -> Tensor:
        """The curves at the anchor points."""
        with torch.inference_mode(False), torch.no_grad():
            return self(self.summary.anchors)[0]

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
