"""A batch of data sets, each weighed on its own, as the parameters of one batched process."""

import torch
from torch import Tensor

from botorch_dkn.model.mixture import Mixture, Process, weigh
from botorch_dkn.model.target import TargetPrior


def weigh_batches(
    target: TargetPrior, X: Tensor, y: Tensor, Yvar: Tensor, like: Mixture | None = None
) -> list[Mixture]:
    """Weighs each batch by its own data, as cross-validation needs, in the first one's units."""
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
