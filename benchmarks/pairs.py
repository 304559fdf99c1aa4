"""Compares methods by their differences on the same targets."""

from collections import Counter

import numpy as np

LEVEL_WITHIN = 2  # standard errors
FLOOR = 1e-3  # regrets are compared above this


def difference(theirs: np.ndarray, ours: np.ndarray) -> tuple[float, float]:
    """The mean of the paired differences, and its standard error."""
    differences = theirs - ours
    error = differences.std() / (len(differences) - 1) ** 0.5 if len(differences) > 1 else np.inf
    return float(differences.mean()), float(error)


def verdict(theirs: np.ndarray, ours: np.ndarray) -> str:
    """Whether our regrets are ahead of theirs, behind them, or level."""
    mean, error = difference(theirs, ours)
    return "level" if abs(mean) <= LEVEL_WITHIN * error else "ahead" if mean > 0 else "behind"


def in_words(theirs: np.ndarray, ours: np.ndarray) -> str:
    """The difference, its standard error and the verdict."""
    return "{:+.4f} ± {:.4f}, {}".format(*difference(theirs, ours), verdict(theirs, ours))


def overall(pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """Over some families: the geometric mean of our regret over theirs, and the verdicts."""
    ratios = [(ours.mean() + FLOOR) / (theirs.mean() + FLOOR) for theirs, ours in pairs]
    counts = Counter(verdict(*pair) for pair in pairs)
    return [
        f"{np.exp(np.log(ratios).mean()):.2f}",
        *(str(counts[v]) for v in ("ahead", "level", "behind")),
    ]
