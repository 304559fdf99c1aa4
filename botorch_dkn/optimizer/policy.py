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

ABANDONED, DOUBTED, CONFIRMED = 0.01, 0.35, 0.99  # levels of trust in the prior
REGIONS, LONGEST_SPREAD = 4, 12  # trials far apart that a GP needs, and when to stop waiting


def choose(model: DKNModel, trials: Trials) -> Origin:
    """Who makes the next trial, given a model of the trials that were measured."""
    if not model.covar_module.basis.contents.recipe.adaptive:
        return "dkn"
    (belief,), turn = model.beliefs, len(trials)
    if not belief.observations:
        return "spread" if len(trials.failed) >= 2 and turn % 2 == 0 else "dkn"
    confirmed = belief.trust >= CONFIRMED
    if belief.trust < ABANDONED:
        own = False
    elif belief.trust < DOUBTED:
        # A target that is flat but for one peak looks unrelated until the prior finds that peak.
        own = turn % 3 == 0 and turn > 3
    elif belief.share(SAME) < DOUBTED and not (confirmed and regions(trials) >= REGIONS):
        # A shifted relative or a stranger? Only trials that are far apart can tell.
        own = turn % 2 == 0
    else:
        # Trials that crowd in one place cannot show that a better one exists elsewhere.
        own = turn < (15 if confirmed else 9) or turn % 3 != 0
    return "dkn" if own else without_prior(trials)


def without_prior(trials: Trials) -> Origin:
    """A plain GP needs a few outcomes that differ, from places that are far apart."""
    Y = trials.measured[1]
    if len(Y) < 2 or Y.max() == Y.min():
        return "spread"
    return "spread" if regions(trials) < REGIONS and len(trials) < LONGEST_SPREAD else "gp"


def regions(trials: Trials) -> int:
    """The number of trials that are not close to an earlier one."""
    U = trials.space.encode(trials.visited[:256])
    close = torch.cdist(U, U) < 0.15 * len(trials.space) ** 0.5
    return int((~close.tril(-1).any(-1)).sum())
