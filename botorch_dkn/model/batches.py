"""A batch of data sets, each weighed on its own, as the parameters of one batched process."""

from typing import NamedTuple

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from botorch_dkn.model.mixture import Mixture, Process, weigh
from botorch_dkn.model.modules import DeepKernel, DeepMean, fixed_noise, learned_noise
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.model.transform import FixedStandardize


class Modules(NamedTuple):
    """All that a model is made of, under the names that it has for them."""

    mean_module: DeepMean
    covar_module: DeepKernel
    outcome_transform: FixedStandardize
    likelihood: GaussianLikelihood | FixedNoiseGaussianLikelihood


def modules_of(mixtures: list[Mixture], Y: Tensor, Yvar: Tensor) -> tuple[Modules, Tensor]:
    """The modules for `... x n x 1` outcomes that have been weighed, and those standardised."""
    target, process = mixtures[0].prior, stacked_process(mixtures, Y)
    mean = DeepMean(target, process.mean)
    kernel = DeepKernel(target, process.root, process.amplitude, process.lengthscale)
    transform = FixedStandardize(mixtures[0].units).to(Y.device)
    z, noise = transform(Y, Yvar)
    noise, unknown = noise[..., 0], noise[..., 0].isnan()
    if unknown.all():
        return Modules(mean, kernel, transform, learned_noise(process.noise)), z
    likelihood = fixed_noise(noise.where(~unknown, process.noise[..., None]))
    return Modules(mean, kernel, transform, likelihood), z


def weigh_batches(
    target: TargetPrior, X: Tensor, Y: Tensor, Yvar: Tensor, like: Mixture | None = None
) -> list[Mixture]:
    """Weighs each batch by its own data, as cross-validation needs, in the first one's units."""
    y, Yvar = Y[..., 0], Yvar[..., 0]
    batch, mixtures = y.shape[:-1], list[Mixture]()
    flat = (t.reshape(batch.numel(), *t.shape[len(batch) :]) for t in (X, y, Yvar))
    for X_, y_, Yvar_ in zip(*flat, strict=True):
        mixtures.append(weigh(target, X_, y_, Yvar_, mixtures[0] if mixtures else like))
    return mixtures


def stacked_process(mixtures: list[Mixture], Y: Tensor) -> Process:
    """The mixtures' processes, with the batch shape and the device of `... x n x 1` outcomes."""
    fields = zip(*(mixture.process() for mixture in mixtures), strict=True)
    stacked = (torch.stack(field).reshape((*Y.shape[:-2], *field[0].shape)) for field in fields)
    return Process(*(field.to(Y.device) for field in stacked))
