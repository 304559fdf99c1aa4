"""What a prior knows about a family of systems, as functions of the settings."""

import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_dkn.prior.kernel import Embedding
from botorch_dkn.prior.network import Network, merge_members

CALIBRATED_AT = (0, 1, 3, 10)  # the numbers of observations that `Memory.widths` are for


@dataclass(frozen=True)
class Memory:
    """The fitted curves of up to 64 sources, at a size that does not grow with the history.

    Outcomes here are standardised by the prior's `center` and `scale`. Source `k` is
    `offsets[k] + scales[k] * (mean(x) + deviation_k(x))`, and each deviation is a kernel
    expansion over the same `M` anchor points.
    """

    anchors: Tensor  # M x width
    expansion: Tensor  # M x K
    offsets: Tensor  # K
    scales: Tensor  # K
    spans: Tensor  # K: the range of each source's curve
    mean_level: Tensor  # the average of the networks' mean, subtracted to centre it
    noise: Tensor  # a typical source's noise variance, over its squared scale
    widths: Tensor = field(  # what multiplies the predictive standard deviation
        default_factory=lambda: torch.ones(len(CALIBRATED_AT), dtype=torch.float64)
    )

    def tensors(self) -> dict[str, Tensor]:
        """The fields by name."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def without(self, source: int) -> "Memory":
        """The memory of all other sources."""
        kept = torch.arange(len(self.scales)) != source
        names = ("expansion", "offsets", "scales", "spans")
        return replace(self, **{name: getattr(self, name)[..., kept] for name in names})


@dataclass(frozen=True)
class Family:
    """The frozen networks together with the sources' curves."""

    network: Network
    memory: Memory

    def deep(self, U: Tensor) -> tuple[Tensor, Embedding]:
        """The ensemble's `n x 1` mean and its embedding of `n x width` encoded settings."""
        return merge_members(*self.network(U.expand(self.network.recipe.members, -1, -1)))

    def __call__(self, U: Tensor) -> tuple[Tensor, Embedding]:
        """The `n x P` curves (one, the mean, each source's deviation) and the deep embedding."""
        mean, embedding = self.deep(U)
        curves = [torch.ones_like(mean), mean - self.memory.mean_level]
        if len(self.memory.anchors):
            curves.append(embedding.covariance(self.anchors) @ self.memory.expansion)
        return torch.cat(curves, dim=-1), embedding

    def on(self, device: torch.device) -> "Family":
        """This family on `device`. The original is left where it is."""
        if device == self.memory.anchors.device:
            return self
        if device not in self._copies:
            network = replace(self.network, encoder=copy.deepcopy(self.network.encoder)).to(device)
            memory = Memory(**{name: t.to(device) for name, t in self.memory.tensors().items()})
            self._copies[device] = Family(network, memory)
        return self._copies[device]

    @cached_property
    def _copies(self) -> dict[torch.device, "Family"]:
        return {}

    @cached_property
    def anchors(self) -> Embedding:
        """The deep embedding of the memory's anchor points."""
        # A cache made in inference mode could never take part in a gradient again.
        with torch.inference_mode(False), torch.no_grad():
            return self.deep(self.memory.anchors)[1]

    @cached_property
    def anchor_curves(self) -> Tensor:
        """The `M x P` curves at the memory's anchor points."""
        with torch.no_grad():
            return self(self.memory.anchors)[0]
