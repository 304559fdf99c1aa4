"""Finds parameters that are the parts of a whole."""

import numpy as np
from torch import Tensor

from botorch_dkn.space import Space
from botorch_dkn.space.constraints import ROUNDING
from botorch_dkn.space.parameters import Categorical

Blend = tuple[tuple[str, ...], float]  # the parts' names, and their total


def find_blends(space: Space, U: Tensor) -> list[Blend]:
    """The groups of parameters whose sum is the same, but for rounding, in all encoded rows `U`."""
    first = [space.column_of.index(i) for i in range(len(space))]
    numeric = [i for i, p in enumerate(space) if not isinstance(p, Categorical)]
    X = space.from_unit(U[:, first]).numpy()[:, numeric]
    if len(X) < len(numeric) + 4:
        return []
    centred, found = X - X.mean(0), dict[tuple[str, ...], float]()
    for i in range(len(numeric)):  # a part is the total less the other parts
        weights = np.linalg.lstsq(np.delete(centred, i, 1), -centred[:, i], rcond=1e-9)[0]
        parts = np.insert(weights.round() == 1, i, True)
        sums = X[:, parts].sum(1)
        total = float(f"{np.median(sums):.3g}")
        steady = abs(sums - total).max() <= ROUNDING * abs(total)
        if parts.sum() > 1 and steady and sums.std() < 0.1 * X[:, parts].std(0).min():
            found[tuple(space.names[j] for j in np.array(numeric)[parts])] = total
    return list(found.items())
