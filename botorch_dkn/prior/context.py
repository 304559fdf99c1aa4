"""Small networks that predict an outcome's curve from the facts about a system."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

from botorch_dkn import assumptions
from botorch_dkn.prior.facts import Encoded, Facts

HIDDEN = 32


def context_shapes(members: int, width: int, inputs: int) -> dict[str, torch.Size]:
    """The name and shape of each weight, for `width` encoded columns and `inputs` from facts."""
    shapes = {"gate": (1, inputs), "shift": (inputs, width), "effect": (inputs, HIDDEN)}
    shapes |= {"level": (inputs, 2)}
    for i, size in enumerate([(width, HIDDEN), (HIDDEN, HIDDEN), (HIDDEN, 1)]):
        shapes |= {f"weight{i}": size, f"bias{i}": (1, size[1])}
    return {name: torch.Size((members, *shape)) for name, shape in shapes.items()}


class Forecast(NamedTuple):
    """The networks with facts put in: a function of the settings alone."""

    weights: dict[str, Tensor]
    bias: Tensor
    offset: Tensor
    scale: Tensor

    def __call__(self, U: Tensor) -> Tensor:
        """Maps `E x systems x n x width` points, or any that broadcast, to `E x systems x n`."""
        w = self.weights
        hidden = silu((2 * U - 1) @ w["weight0"].unsqueeze(1) + self.bias.unsqueeze(2))
        last = silu(torch.baddbmm(w["bias1"], hidden.flatten(1, 2), w["weight1"]))
        shape = torch.baddbmm(w["bias2"], last, w["weight2"]).view(hidden.shape[:-1])
        return torch.addcmul(self.offset, self.scale, shape)

    def to(self, device: torch.device) -> "Forecast":
        """The same function on `device`."""
        if self.bias.device == device:
            return self
        weights = {name: weight.to(device) for name, weight in self.weights.items()}
        return Forecast(weights, *(part.to(device) for part in self[1:]))


@dataclass(frozen=True, eq=False)
class ContextNetwork:
    """An ensemble in which facts shift the settings, bend the curve, and set its offset and scale.

    Attributes:
        facts: How they are encoded.
        weights: With a leading dimension of members. `gate` turns each input up or down.
        relevance: For each fact, the share of the held-out error that it removes.
    """

    facts: Facts
    weights: dict[str, Tensor]
    relevance: Tensor

    def given(self, values: Tensor) -> Forecast:
        """The networks for `E x systems x inputs` encoded facts."""
        w = self.weights
        values = values * w["gate"]
        bias = w["bias0"] + values @ (w["shift"] @ w["weight0"] + w["effect"])
        offset, stretch = (values @ w["level"]).split(1, dim=-1)
        return Forecast(w, bias, offset, (2 * torch.tanh(stretch / 2)).exp())

    def about(self, stated: Encoded) -> Forecast:
        """Each member's curves for two opposite guesses of how the true facts differ from these."""
        gate = self.weights["gate"]
        doubt = (assumptions.FACT_DOUBT + stated.novelty).where(
            stated.known, assumptions.MISSING_DOUBT
        )
        noise = torch.randn(
            gate.shape, generator=torch.Generator().manual_seed(0), dtype=gate.dtype
        )
        error = noise.sign() * doubt[self.facts.owners]
        return self.given(stated.values + torch.cat([error, -error], dim=1))

    def share(self, marked: Tensor) -> float:
        """How much of the facts' relevance is with those `marked`, by numbers from 0 to 1."""
        weights = self.relevance.clamp_min(0) + 0.01
        return float((weights * marked).sum() / weights.sum())

    def member(self, index: int) -> "ContextNetwork":
        """One member alone."""
        weights = {name: weight[index, None] for name, weight in self.weights.items()}
        return ContextNetwork(self.facts, weights, self.relevance)
