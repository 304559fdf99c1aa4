"""Decides whether the prior, a plain GP or a space-filling rule makes the next trial.

The decision is a function of the trials alone, so `DKNOptimizer` and Ax take the same one, and a
resumed run goes on as it would have.
"""

from typing import Literal

import torch

from botorch_dkn.model import DKNModel
from botorch_dkn.model.hypotheses import SAME
from botorch_dkn.optimizer.trials import Trials

Origin = Literal["dkn", "gp", "spread"]
T = dict(none=0.01, low=0.35, k=3, conf=0.98, same=0.3, sure=0.99, late=9, regions=4, policy=1)


def choose(model: DKNModel, trials: Trials) -> Origin:
    """Who makes the next trial, given a model of the trials that were measured."""
    if not T["policy"] or not model.covar_module.basis.contents.recipe.adaptive:
        return "dkn"
    (belief,), turn = model.beliefs, len(trials)
    if not belief.observations:
        return "spread" if len(trials.failed) >= 2 and turn % 2 == 0 else "dkn"
    trust, same = belief.trust, belief.share(SAME)
    if trust < T["none"]:
        own = False
    elif trust < T["low"]:
        own = turn % T["k"] == 0 and turn > 3
    elif same < T["same"] and (trust < T["sure"] or regions(trials) < T["regions"]):
        own = turn % 2 == 0
    else:
        own = turn < T["late"] or turn % 3 != 0 or trust > T["conf"]
    return "dkn" if own else without_prior(trials)


def without_prior(trials: Trials) -> Origin:
    """A plain GP needs a few outcomes that differ, from places that are far apart."""
    Y = trials.measured[1]
    if len(Y) < 2 or Y.max() == Y.min():
        return "spread"
    return "spread" if regions(trials) < T["regions"] and len(trials) < 12 else "gp"


def regions(trials: Trials) -> int:
    """The number of trials that are not close to an earlier one."""
    U = trials.space.encode(trials.visited[:256])
    close = torch.cdist(U, U) < 0.15 * len(trials.space) ** 0.5
    return int((~close.tril(-1).any(-1)).sum())
