"""A model's modules for a batch of data sets, each of which is weighed on its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_dkn.model.mixture import Mixture, Process, weigh_under
from botorch_dkn.model.modules import DeepKernel, DeepMean, Likelihood, fixed_noise, learned_noise
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.model.transform import FixedStandardize


class Modules(NamedTuple):
    """All that a model is made of, under the names that it has for them."""

    mean_module: DeepMean
    covar_module: DeepKernel
    outcome_transform: FixedStandardize
    likelihood: Likelihood


def modules_of(mixtures: list[Mixture], Y: Tensor, Yvar: Tensor) -> tuple[Modules, Tensor]:
    """The modules for `... x n x 1` outcomes that have been weighed, and those standardised."""
    target, process = mixtures[0].prior, stacked_process(mixtures, Y)
    mean = DeepMean(target, process.mean)
    kernel = DeepKernel(target, process.root, process.amplitude, process.lengthscale)
    transform = transform_of(mixtures, Y.shape[:-2]).to(Y.device)
    z, noise = transform(Y, Yvar)
    assert noise is not None
    noise, unknown = noise[..., 0], noise[..., 0].isnan()
    if unknown.all():
        return Modules(mean, kernel, transform, learned_noise(process.noise)), z
    likelihood = fixed_noise(noise.where(~unknown, process.noise[..., None]))
    return Modules(mean, kernel, transform, likelihood), z


def weigh_batches(
    target: TargetPrior, X: Tensor, Y: Tensor, Yvar: Tensor, like: list[Mixture] | None = None
) -> list[Mixture]:
    """Weighs each batch by its own data, in units of its own or in those of its mixture in `like`.

    A batch has one set of networks. If the prior has a twin, it is the one that suits all best.
    """
    count, rows = Y.shape[:-2].numel(), Y.shape[-2]
    flat = X.reshape(count, *X.shape[-2:]), Y.reshape(count, rows), Yvar.reshape(count, rows)
    batches = list(zip(*flat, strict=True))
    if like is not None:
        return [weigh_under(old.prior, *data, old) for old, data in zip(like, batches, strict=True)]
    found = [[weigh_under(each, *data) for data in batches] for each in target.versions]
    return max(found, key=lambda mixtures: sum(mixture.evidence for mixture in mixtures))


def transform_of(mixtures: list[Mixture], batch_shape: torch.Size) -> FixedStandardize:
    """The outcome transform in which each mixture has its own units."""
    return FixedStandardize([mixture.units for mixture in mixtures], batch_shape)


def stacked_process(mixtures: list[Mixture], Y: Tensor) -> Process:
    """The mixtures' processes, with the batch shape and the device of `... x n x 1` outcomes."""
    fields = zip(*(mixture.process() for mixture in mixtures), strict=True)
    stacked = (torch.stack(field).reshape((*Y.shape[:-2], *field[0].shape)) for field in fields)
    return Process(*(field.to(Y.device) for field in stacked))
