"""A prior as modules for a Gaussian process of the user's own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from botorch_dkn.model.batches import modules_of
from botorch_dkn.model.mixture import unweighed, weigh_under
from botorch_dkn.model.target import TargetPrior


class Parts(NamedTuple):
    """What `DKNPrior.parts` returns. The names are those of `SingleTaskGP`'s arguments.

    The mean and the kernel take settings in your units, and describe the outcome in the units that
    the transform gives it. So use the transform with either, and give the model no `Normalize`.

    Attributes:
        mean_module: The outcome that a new system is expected to have. It has nothing to fit.
        covar_module: How systems differ from that. It has a length scale and an output scale to
            fit, and both have priors that hold them near their learned values.
        outcome_transform: The history's warp and standardisation. It is never fitted.
    """

    mean_module: Mean
    covar_module: Kernel
    outcome_transform: OutcomeTransform


def parts_of(target: TargetPrior, batch_shape: Sequence[int]) -> Parts:
    """The mean that a `DKNModel` has before any trial, and the covariance of all kinds together.

    No trial will weigh the kinds, so the kernel has to allow for a target that is unlike the
    sources from the start.
    """
    count, none = math.prod(batch_shape), torch.zeros(0, dtype=torch.float64)
    first = weigh_under(target, none.view(0, len(target.space)), none, none)
    everything = unweighed(target, target.kinds(first=True))
    Y = none.view(*batch_shape, 0, 1)
    expected, _ = modules_of([first] * count, Y, Y)
    possible, _ = modules_of([everything] * count, Y, Y)
    return Parts(expected.mean_module, possible.covar_module, expected.outcome_transform)
