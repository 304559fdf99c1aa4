"""An outcome beside the baseline's, for a constraint such as `heat <= 1.1 * baseline`.

The bound moves with the baseline's outcome `y_b` under the same conditions. It is `bound` if that
outcome is `level`. With `z` for the standardisation, the constraint is `v(x) <= z(bound)`, where:

    moved = bound + share (y_b - level)
    v(x)  = z(y(x)) - (z(moved) - z(bound))

Under a warp that is not linear in `z(y_b)`, so its variation is linearised:

    slope       = share z'(moved) / z'(y_b)
    variance(v) = C(x, x) - 2 slope C(x, b) + slope^2 C(b, b)

So what is unknown at both settings alike cancels out, and what is unknown at either counts.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn.model.forecasts import JointForecaster


class Reference(NamedTuple):
    """The baseline's `d` settings, with NaN for each condition, and the terms of the formula."""

    x: Tensor
    share: Tensor
    level: Tensor
    bound: Tensor


class RelativeForecaster:
    """Forecasts of `v`."""

    def __init__(self, each: JointForecaster, reference: Reference) -> None:
        self._each, self._reference = each, reference
        self.units, self.width, self.mixed = each.units, each.width, each.mixed
        self.log_weights, self.scales, self.noise = each.log_weights, each.scales, each.noise

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        (x, share, level, bound), units = self._reference, self.units
        means, C = self._each.joint(torch.stack([X, X.where(x.isnan(), x)], dim=1))
        at_baseline = units.restore(means[:, 1])
        moved = bound + share * (at_baseline - level)
        slope = share * units.slope(moved) / units.slope(at_baseline)
        C = C[:, self._each.kind]
        variance = C[..., 0, 0] - 2 * slope * C[..., 0, 1] + slope.square() * C[..., 1, 1]
        mean = means[:, 0] - (units.standardize(moved) - units.standardize(bound))
        return mean, variance.clamp_min(1e-14).sqrt() * self.scales
