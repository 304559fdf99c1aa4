"""The transforms that scripts pass to `SingleTaskGP`, as far as they apply under a prior."""

from typing import Any

from botorch.models.transforms import Standardize
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputStandardize,
    InputTransform,
    Normalize,
)
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT

from botorch_dkn.model.modules import Likelihood
from botorch_dkn.model.transform import FixedStandardize

_SCALINGS = (Normalize, InputStandardize)  # the prior has its own, so they would change nothing


def check_outcome_transform(transform: OutcomeTransform | None) -> None:
    """Refuses any but `Standardize`, whose job the prior does."""
    if transform is not None and transform is not DEFAULT and type(transform) is not Standardize:
        raise ValueError(
            f"A DKNModel cannot take the outcome transform {type(transform).__name__}: its prior "
            "has learned the outcome's scale and warp. Leave it out, or transform the history's "
            "outcomes and train_Y alike yourself."
        )


def applied_part(transform: InputTransform | None) -> InputTransform | None:
    """What is left of an input transform once the scalings at its end are dropped."""
    if transform is None:
        return None
    steps: dict[str, Any] = {"only": transform}
    if isinstance(transform, ChainedInputTransform):
        steps = dict(transform.items())
    while steps and type(steps[last := list(steps)[-1]]) in _SCALINGS and not steps[last].reverse:
        del steps[last]
    for step in steps.values():
        if step.transform_on_train and not isinstance(step, AppendFeatures):
            raise ValueError(
                f"A DKNModel cannot apply {type(step).__name__} here: it takes settings in the "
                "history's units, and the prior scales them. Leave it out. A transform that leaves "
                "the training data alone, such as InputPerturbation, may come before Normalize."
            )
    return ChainedInputTransform(**steps) if len(steps) > 1 else next(iter(steps.values()), None)


def check_replacement(name: str, module: object) -> None:
    """Refuses a module that cannot take the place of a model's own."""
    if name == "input_transform" and getattr(module, "transform_on_train", False):
        raise ValueError(
            "A DKNModel takes settings in your units, and the prior scales them. Drop this "
            "input transform; only one that leaves the training data alone can be applied."
        )
    if name == "outcome_transform" and not isinstance(module, FixedStandardize):
        raise ValueError(
            "A DKNModel keeps its outcome transform, since its mean and its kernel are in those "
            "units. Transform the history's outcomes and train_Y alike yourself."
        )
    if name == "likelihood" and not isinstance(module, Likelihood):
        raise TypeError(
            f"A DKNModel cannot take a {type(module).__name__}. Give a GaussianLikelihood or a "
            "FixedNoiseGaussianLikelihood, or put prior.parts() into a model that takes this one."
        )
