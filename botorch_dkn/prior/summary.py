"""The sources' fitted curves, at a size that does not grow with the history."""

from dataclasses import dataclass, fields

from torch import Tensor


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
    spans: Tensor  # K: the range of each curve
    shares: Tensor  # K: how much of the history each stands for; they sum to 1
    mean_level: Tensor  # the average of the networks' mean, subtracted to centre it
    noise: Tensor  # a typical source's noise variance, over its squared scale

    def tensors(self) -> dict[str, Tensor]:
        """The fields by name."""
        return {part.name: getattr(self, part.name) for part in fields(self)}
