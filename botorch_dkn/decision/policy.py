"""Decides whether the prior, a plain GP or a space-filling rule makes the next trial.

The decision is a function of the trials alone, so `DKNOptimizer` and Ax take the same one, and a
resumed run goes on as it would have.
"""

from typing import Literal

import torch

from botorch_dkn.decision.guide import guide
from botorch_dkn.history.trials import Trials
from botorch_dkn.model import DKNModel
from botorch_dkn.model.hypotheses import SAME

Origin = Literal["dkn", "gp", "spread"]

# Levels of trust in the prior. It starts at 0.9, and a related target raises it at once.
ABANDONED, DOUBTED, EVEN, QUESTIONED, CONFIRMED = 0.02, 0.35, 0.5, 0.87, 0.99
NARROW = 12  # encoded columns up to which a few trials without the prior can survey a space
REGIONS, LONGEST_SPREAD = 4, 12  # trials far apart that a GP needs, and when to stop waiting


def choose(model: DKNModel, trials: Trials) -> Origin:
    """Who makes the next trial, given a model of the trials that were measured."""
    if not model.covar_module.basis.contents.recipe.adaptive:
        return "dkn"
    model = guide(model, trials.sign)
    (belief,), turn = model.beliefs, len(trials)
    if not belief.observations:
        return "spread" if len(trials.failed) >= 2 and turn % 2 == 0 else "dkn"
    trust, narrow = belief.trust, trials.space.width <= NARROW
    # A target that already does as well as some source's best has less to gain from suspicion.
    on_par = _is_on_par(model, trials.sign)
    questioned = trust < (EVEN if on_par else QUESTIONED)
    odd = questioned or (not on_par and belief.share(SAME) < EVEN)
    if trust < ABANDONED:
        own = False
    elif narrow and odd and _is_crowded(trials):
        own = False  # an unusual relative or a stranger? Only trials that are far apart can tell
    elif trust < DOUBTED:
        # A target that is flat but for one peak looks unrelated until the prior finds that peak.
        own = turn % 3 == 0
    elif narrow and questioned:
        own = turn % 2 == 0
    else:
        # Trials that agree with the prior cannot show that a better one exists elsewhere.
        own = turn < (15 if on_par or trust >= CONFIRMED else 9) or turn % 3 != 0
    return "dkn" if own else without_prior(trials)


def without_prior(trials: Trials) -> Origin:
    """A plain GP needs a few outcomes that differ, from places that are far apart."""
    Y = trials.measured[1]
    return "spread" if len(Y) < 2 or Y.max() == Y.min() or _is_crowded(trials) else "gp"


def _is_on_par(model: DKNModel, sign: float) -> bool:
    """Whether the best outcome lies within the range of the sources' best."""
    basis = model.covar_module.basis
    peaks = (sign * basis.contents.family.anchor_curves @ basis.sources.T).amax(0)
    return bool(peaks.min() <= (sign * model.train_targets).max().cpu() <= peaks.max())


def _is_crowded(trials: Trials) -> bool:
    """Whether it is early, and most trials are close to an earlier one."""
    if len(trials) >= LONGEST_SPREAD:
        return False
    U = trials.space.encode(trials.visited)
    close = torch.cdist(U, U) < 0.15 * len(trials.space) ** 0.5
    return int((~close.tril(-1).any(-1)).sum()) < REGIONS
