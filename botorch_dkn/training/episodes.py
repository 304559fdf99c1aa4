"""Priors that have not seen some sources, so that those can stand in for new systems.

Each member of the ensemble was trained without some tasks. With the curves of its own training
tasks it is a whole prior, at no further training.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from botorch_dkn.history.logs import Sample
from botorch_dkn.prior.context import ContextNetwork
from botorch_dkn.prior.outcome import OutcomePrior
from botorch_dkn.prior.warp import Units, Warp
from botorch_dkn.training.batches import Dataset
from botorch_dkn.training.summarize import summarize

HELD_OUT_ROWS, MOST_HELD_OUT, MOST_KEPT, PROBES = 1200, 64, 256, 384  # all bound the time
FEWEST_ROWS = 4


@dataclass(frozen=True)
class Fold:
    """One member's prior and the logs that it has not seen. Both are in warped units."""

    member: int
    prior: OutcomePrior
    logs: list[Sample]

    def knowing(self, context: ContextNetwork) -> "Fold":
        """With the network of the facts that was trained without the same tasks."""
        return replace(self, prior=replace(self.prior, context=context.member(self.member)))


def held_out_priors(
    prior: OutcomePrior, data: Dataset, trained: Tensor, scored: Tensor
) -> list[Fold]:
    """A fold for each member, from the `E x tasks` that they were trained and scored on."""
    if not prior.recipe.holdout or len(data) < 2:
        return []
    rows = int(data.sizes[scored].median().clamp_max(50))
    each = -(-min(HELD_OUT_ROWS // rows, MOST_HELD_OUT) // len(scored))
    folds, taken = [], set[int]()
    for member, (kept, held) in enumerate(zip(trained, scored.tolist(), strict=True)):
        held = [i for i in held if i not in taken and data.sizes[i] >= FEWEST_ROWS][:each]
        if held:
            network = prior.network.member(member)
            summary, center, scale = summarize(network, data, kept[:MOST_KEPT], PROBES)
            # In the whole prior's units, which the network of the facts predicts in.
            units = Units(Warp(), prior.units.center, prior.units.scale)
            ratio = scale / units.scale
            summary = replace(
                summary,
                offsets=(center - units.center) / units.scale + ratio * summary.offsets,
                scales=ratio * summary.scales,
                spans=ratio * summary.spans,
            )
            own = OutcomePrior(prior.name, units, network, summary, prior.training)
            folds.append(Fold(member, own, [data.logs[i] for i in held]))
            taken.update(held)
    return folds
