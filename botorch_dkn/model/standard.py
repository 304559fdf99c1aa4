"""BoTorch's standard Gaussian process, on the same spaces and data as the deep kernel's."""

from typing import cast

import torch
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_dkn._util import quiet, seeded
from botorch_dkn.space import Space


class Encode(InputTransform):
    """A space's map to the unit cube, as a BoTorch input transform."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.space = space

    def transform(self, X: Tensor) -> Tensor:
        return self.space.encode(self.space.at_rest(X))


def standard_gp(space: Space, X: Tensor, Y: Tensor, Yvar: Tensor) -> SingleTaskGP:
    """A fitted `SingleTaskGP` with BoTorch's defaults. Noise is inferred unless all is known."""
    known = None if Yvar.isnan().any() else Yvar
    with quiet(), seeded(len(Y)), torch.enable_grad():  # so that a resumed run fits the same
        # BoTorch's own threshold would take outcomes with a spread below 1e-8 for constant.
        transform = Standardize(1, min_stdv=max(1e-12 * float(Y.abs().max()), 1e-100))
        model = SingleTaskGP(
            X, Y, known, input_transform=Encode(space), outcome_transform=transform
        )
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        except ModelFittingError:  # the starting values are restored, and are a fair guess
            return model.eval()
    return model


def inferred_noise(model: SingleTaskGP) -> Tensor:
    """The noise variance of a model from `standard_gp`, in the user's units."""
    noise, transform = cast(Tensor, model.likelihood.noise), model.outcome_transform
    return (noise.mean() * cast(Standardize, transform).stdvs.square()).detach().squeeze()
