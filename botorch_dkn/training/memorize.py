"""Compresses the sources' posteriors into the prior, after the networks are trained."""

import torch
from torch import Tensor

from botorch_dkn.history.sources import Log
from botorch_dkn.prior.family import Memory
from botorch_dkn.prior.kernel import Embedding, whiten
from botorch_dkn.prior.network import Network, merge_members
from botorch_dkn.training.batches import TRUSTED_ROWS, Dataset
from botorch_dkn.training.likelihood import fit

SOURCES, ROWS, PROBES, ANCHORS = 64, 256, 1024, 128


@torch.no_grad()
def memorize(network: Network, data: Dataset) -> tuple[Memory, float, float, list[Log]]:
    """The sources' curves, the center and scale of all outcomes, and the curves' logs."""
    noise = network.noise.mean() + data.noise.median()
    if not network.recipe.adaptive:
        none, zero = data.y[:0], data.y.new_zeros(())
        memory = Memory(data.U[:0], none.view(0, 0), none, none, none, zero, noise)
        return memory, float(data.centers[0]), float(data.scales[0]), []

    order = torch.randperm(len(data), generator=data.rng)
    tasks = order[data.sizes[order] >= min(TRUSTED_ROWS, int(data.sizes.max()))][:SOURCES]
    batches = [data.rows(task.view(1, 1), ROWS) for task in tasks]
    probes = torch.cat([batch.U[0, 0] for batch in batches])
    probes = probes[torch.randperm(len(probes), generator=data.rng)[:PROBES]]
    members = network.recipe.members
    means, at_probes = network(probes.expand(members, -1, -1))
    mean, merged = merge_members(means, at_probes)

    curves, stretches = [], []
    for batch in batches:
        result = fit(network, type(batch)(*(t.expand(members, *t.shape[1:]) for t in batch)))
        points, amplitude, features, nu = result.embedding
        at_rows = Embedding(points[:, 0], amplitude[:, 0], features[:, 0], nu)
        correction = (at_probes.covariance(at_rows) + 1) @ result.alpha.mT
        curves.append(((means + correction) / result.stretch[..., None]).mean(0))
        stretches.append(result.stretch.reciprocal().mean())
    F = data.centers[tasks] + data.scales[tasks] * torch.cat(curves, dim=1)
    scales, offsets = data.scales[tasks] * torch.stack(stretches), F.mean(0)
    deviations = (F - offsets) / scales - (mean - mean.mean())
    chosen, expansion, constants = _expand(merged.covariance(merged), deviations)
    offsets = offsets + scales * constants

    center, scale = offsets.mean(), scales.log().median().exp()
    spans = (F.amax(0) - F.amin(0)).maximum(0.1 * scales)
    standardised = ((offsets - center) / scale, scales / scale, spans / scale)
    memory = Memory(probes[chosen], expansion, *standardised, mean.mean(), noise)
    return memory, float(center), float(scale), [data.logs[task] for task in tasks]


def _expand(K: Tensor, values: Tensor) -> tuple[list[int], Tensor, Tensor]:
    """Fits each column of `values` as a constant plus `K[:, chosen] @ expansion`.

    Points are chosen by pivoted Cholesky: always the one that the others explain least.
    """
    unexplained = K.diagonal().clone()
    factor, chosen = K.new_zeros(ANCHORS, len(K)), list[int]()
    for j in range(min(ANCHORS, len(K))):
        i = int(unexplained.argmax())
        if chosen and unexplained[i] < 1e-10 * K.diagonal().mean():
            break
        factor[j] = (K[i] - factor[:j, i] @ factor[:j]) / unexplained[i].sqrt()
        unexplained -= factor[j] ** 2
        chosen.append(i)
    factor = factor[: len(chosen)]
    design = torch.cat([factor, torch.ones_like(K[:1])])
    # The ridge is the kernel's own prior, with the noise of a near-exact measurement.
    gram = design @ design.T + 1e-10 * torch.eye(len(design), dtype=K.dtype)
    solution = torch.linalg.solve(gram, design @ values)
    inverse = whiten(factor[:, chosen].T.tril(), torch.eye(len(chosen), dtype=K.dtype))
    return chosen, inverse.T @ solution[:-1], solution[-1]
