"""Which parts of a `state_dict` a model takes.

Most of a state follows from the trials that its model had: the weighted process and the units. A
model with more trials has better ones already, and takes only what `fit_gpytorch_mll` fitted.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import torch

TRIALS, MEAN = "weighed_by", "mean_module.coefficients"
TRANSFORM = "outcome_transform."
WARP = TRANSFORM + "warp"


def state_to_load(
    own: Mapping[str, Any], given: Mapping[str, Any], fitted: Iterable[str]
) -> dict[str, Any]:
    """The state that a model should have after loading `given`.

    It has the state `own`, and `fitted` names the entries that a fit sets.
    """
    if TRIALS not in given and MEAN not in given:  # no state of ours, which PyTorch will say
        return dict(given)
    if not _is_current(own, given):
        return {**own, **{key: given[key] for key in fitted if key in given}}
    state = {TRIALS: own[TRIALS], WARP: own[WARP], **given}
    for key in own.keys() & state.keys():  # the models of a batch may have shared their units
        if key.startswith(TRANSFORM) and state[key].dim() < own[key].dim():
            state[key] = state[key].expand_as(own[key])
    return state


def _is_current(own: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    if TRIALS in given:
        same_side = given[WARP].flatten()[0] == own[WARP].flatten()[0]
        return bool(given[TRIALS] >= own[TRIALS] and same_side)
    # It has neither entry, so only its mean can show that it is of the same trials.
    alike = MEAN in own and given[MEAN].shape == own[MEAN].shape
    return not own[TRIALS] or (alike and torch.allclose(given[MEAN], own[MEAN], 1e-4, 1e-6))
