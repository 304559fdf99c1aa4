"""Sizes a prior's intervals by predicting each source from the others."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_dkn._util import Z90
from botorch_dkn.history.sources import Log
from botorch_dkn.model.basis import Basis
from botorch_dkn.model.belief import weigh
from botorch_dkn.model.modules import DeepKernel, DeepMean
from botorch_dkn.model.posterior import Conditioned
from botorch_dkn.prior.contents import Contents
from botorch_dkn.prior.family import CALIBRATED_AT, Memory
from botorch_dkn.space.matching import Bridge

SOURCES, PREDICTED_ROWS, FEWEST_ROWS = 24, 64, 4
# The networks have seen every source, and a few sources are a small sample. So the factor is
# pulled towards 1, as if by this many more sources whose intervals were right.
DOUBT = 4
NARROWEST, WIDEST = 0.25, 4.0


@torch.no_grad()
def calibrated(contents: Contents, logs: list[Log]) -> Contents:
    """`contents` with the widths at which its 90% intervals hold 90% of the sources' outcomes.

    Args:
        contents: A prior whose widths are all 1.
        logs: The log behind each of its remembered curves, in their order, with shuffled rows.
    """
    memory, bridge = contents.family.memory, Bridge(contents.space, contents.space)
    if len(logs) < 3:
        return contents
    bases = [
        Basis(_remembering(contents, memory.without(k)), bridge)
        for k in range(min(len(logs), SOURCES))
    ]
    widths = torch.ones_like(memory.widths)
    for i, n in enumerate(CALIBRATED_AT):
        pairs = zip(bases, logs, strict=False)
        errors = [_errors(basis, log, n) for basis, log in pairs if len(log.y) >= n + FEWEST_ROWS]
        if errors:
            factor = (torch.cat(errors).quantile(0.9) / Z90).clamp(NARROWEST, WIDEST)
            widths[i] = factor ** (len(errors) / (len(errors) + DOUBT))
    return _remembering(contents, replace(memory, widths=widths))


def _remembering(contents: Contents, memory: Memory) -> Contents:
    return replace(contents, family=replace(contents.family, memory=memory))


def _errors(basis: Basis, log: Log, n: int) -> Tensor:
    """The errors on a log's later rows, in standard deviations, given its first `n`."""
    center, scale, end = basis.contents.center, basis.contents.scale, n + PREDICTED_ROWS
    X, y, known = log.X[:end], (log.y[:end] - center) / scale, log.Yvar[:end] / scale**2
    process = weigh(basis, X[:n], y[:n], known[:n]).process(basis)
    noise = known.where(~known.isnan(), process.noise)
    modules = DeepMean(basis, process.mean), DeepKernel(basis, process.root, process.amplitude)
    mean, covariance = Conditioned(*modules, X[:n], y[:n], noise[:n])(X[n:], noise[n:])
    return (mean - y[n:]).abs() / covariance.diagonal().sqrt()
