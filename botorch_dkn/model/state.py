"""Which parts of a `state_dict` a model takes.

Most of a state follows from the trials that its model had: the weighted process and the units. A
model with more trials has better ones already, and takes only what `fit_gpytorch_mll` refitted.
"""

from collections.abc import Mapping
from typing import Any

import torch

from botorch_dkn.prior.warp import Units, Warp

TRIALS, WARP, MEAN = "weighed_by", "outcome_transform.warp", "mean_module.coefficients"
REFITTED = ("covar_module.log_lengthscale", "covar_module.log_outputscale")


def state_to_load(own: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The state that a model with the state `own` should have after loading `given`."""
    if MEAN not in given:  # no state of ours, which PyTorch will say
        return dict(given)
    if TRIALS in given:
        current = given[TRIALS] >= own[TRIALS] and given[WARP][0] == own[WARP][0]
    else:  # it has neither entry, so only its mean can show that it is of the same trials
        alike = given[MEAN].shape == own[MEAN].shape
        current = not own[TRIALS] or (alike and torch.allclose(given[MEAN], own[MEAN], 1e-4, 1e-6))
    if current:
        return {TRIALS: own[TRIALS], WARP: own[WARP], **given}
    return {**own, **{key: given[key] for key in REFITTED if key in given}}


def units_in(state: Mapping[str, Any]) -> Units:
    """The units that a state's process is in."""
    center, scale = (float(state[f"outcome_transform.{key}"]) for key in ("means", "stdvs"))
    return Units(Warp(*state[WARP].tolist()), center, scale)
