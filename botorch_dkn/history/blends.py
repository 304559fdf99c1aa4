"""Finds parameters that are the parts of a whole."""

import numpy as np
from torch import Tensor

from botorch_dkn.space import Space
from botorch_dkn.space.constraints import ROUNDING
from botorch_dkn.space.parameters import Categorical

Blend = tuple[tuple[str, ...], float]  # the parts' names, and their total


def find_blends(space: Space, X: Tensor) -> tuple[Blend, ...]:
    """The groups of parameters whose sum is the same, but for rounding, in all settings `X`."""
    numeric = np.array([not isinstance(p, Categorical) for p in space])
    values, names = X[:, numeric].numpy(), np.array(space.names)[numeric]
    if not len(names) or len(values) < len(names) + 4:
        return ()
    # Least squares on the triangular factor give the same weights as on all the rows.
    factor: np.ndarray = np.linalg.qr(values - values.mean(0))[1]
    found = {}
    for i in range(len(names)):  # a part is the total less the other parts
        weights = np.linalg.lstsq(np.delete(factor, i, 1), -factor[:, i], rcond=1e-9)[0]
        parts = np.insert(weights.round() == 1, i, True)
        sums = values[:, parts].sum(1)
        total = float(f"{np.median(sums):.3g}")
        steady = abs(sums - total).max() <= ROUNDING * abs(total)
        if parts.sum() > 1 and steady and sums.std() < 0.1 * values[:, parts].std(0).min():
            found[tuple(names[parts].tolist())] = total
    return tuple(found.items())
