"""Compresses the sources' posteriors into the prior, and regresses them on their context."""

from typing import NamedTuple

import torch
from scipy.cluster.hierarchy import fcluster, ward
from torch import Tensor

from botorch_dkn.prior import regression
from botorch_dkn.prior.context import ContextRegression
from botorch_dkn.prior.kernel import whiten
from botorch_dkn.prior.network import Network
from botorch_dkn.prior.outcome import OutcomePrior, SourceSummary
from botorch_dkn.prior.variables import Variables
from botorch_dkn.training.batches import Batch, Dataset
from botorch_dkn.training.likelihood import fit

CURVES, ANCHORS, PROBES, ROWS = 64, 128, 1024, 256  # bound the prior's size, and the time
MOST_TASKS, CHUNK = 4096, 512  # the chunk is in rows
CONTEXT_PROBES, FEWEST_TASKS = 256, 3  # for the regression on the context


class Summarized(NamedTuple):
    """The curves, the center and scale of all outcomes, and the curve of each log, or -1."""

    summary: SourceSummary
    center: float
    scale: float
    curve_of: Tensor


@torch.no_grad()
def summarize(network: Network, data: Dataset, tasks: Tensor, probes: int = PROBES) -> Summarized:
    """The curves of `tasks`."""
    curve_of = torch.full((len(data),), -1)
    noise = network.noise.mean() + data.noise.median()
    if not network.recipe.adaptive:
        logged = data.U[:: -(-len(data.U) // ANCHORS)].clone()  # these only show blends
        none, zero = data.y[:0], data.y.new_zeros(())
        summary = SourceSummary(logged, none.view(0, 0), none, none, none, zero, noise)
        return Summarized(summary, float(data.centers[0]), float(data.scales[0]), curve_of)

    tasks = tasks[torch.randperm(len(tasks), generator=data.rng)[:MOST_TASKS]]
    many = 2 if len(tasks) > CURVES else 1
    U, F, scales = task_curves(network, data, tasks, probes // many)
    scale, shares = scales.log().median().exp(), data.sizes[tasks].clamp_max(16).double()
    curve_of[tasks] = torch.arange(len(tasks))
    if many > 1:
        F, scales, shares, curve_of[tasks] = _grouped(F, scales, shares, scale)

    mean, merged = network.merged(U)
    deviations = (F - F.mean(0)) / scales - (mean - mean.mean())
    chosen, expansion, constants = _expand(merged.covariance(merged), deviations)
    offsets, shares = F.mean(0) + scales * constants, shares / shares.sum()
    center = shares @ offsets
    standardised = ((offsets - center) / scale, scales / scale)
    summary = SourceSummary(
        U[chosen], expansion.contiguous(), *standardised, shares, mean.mean(), noise
    )
    return Summarized(summary, float(center), float(scale), curve_of)


def task_curves(
    network: Network, data: Dataset, tasks: Tensor, probes: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Some of the logged settings, the `probes x tasks` curves there, and the tasks' scales."""
    rows = min(ROWS // (2 if len(tasks) > CURVES else 1), int(data.sizes[tasks].max()))
    batches = [data.rows(part[None], rows) for part in tasks.split(max(CHUNK // rows, 1))]
    U = torch.cat([batch.U[batch.mask > 0] for batch in batches])
    U = U[torch.randperm(len(U), generator=data.rng)[:probes]]
    parts = zip(*(_curves(network, data, batch, U) for batch in batches), strict=True)
    F, stretches = (torch.cat(part, -1) for part in parts)
    return U, data.centers[tasks] + data.scales[tasks] * F, data.scales[tasks] * stretches


def _curves(network: Network, data: Dataset, batch: Batch, U: Tensor) -> tuple[Tensor, Tensor]:
    """The `probes x tasks` posterior means in each task's units, and the tasks' relative scales."""
    members = network.recipe.members
    result = fit(network, Batch(*(t.expand(members, *t.shape[1:]) for t in batch)), data.scale_rows)
    means, at_probes = network(U.expand(members, -1, -1))
    cross = at_probes.unflatten((1, len(U))).covariance(result.embedding)
    cross = cross + network.weights["offset"].exp().unsqueeze(-1)
    correction = (cross @ result.alpha.unsqueeze(-1)).squeeze(-1)
    curves = (means.mT + correction) / result.stretch.unsqueeze(-1)
    return curves.mean(0).T, result.stretch.reciprocal().mean(0)


def _grouped(
    F: Tensor, scales: Tensor, shares: Tensor, usual: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Averages of like curves, their scales and shares, and each curve's group, by Ward's rule."""
    shapes = (F - F.mean(0)) / scales
    extras = 0.3 * torch.stack([((F.mean(0) - F.mean(0).median()) / usual).asinh(), scales.log()])
    points = torch.cat([shapes / len(F) ** 0.5, extras]).T
    labels = fcluster(ward(torch.pdist(points).numpy()), CURVES, "maxclust")
    member = torch.nn.functional.one_hot(torch.tensor(labels).unique(return_inverse=True)[1])
    weights = member * shares[:, None]
    total = weights.sum(0)
    return F @ weights / total, scales @ weights / total, total, member.argmax(1)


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


@torch.no_grad()
def train_context(
    prior: OutcomePrior, variables: Variables, data: Dataset
) -> ContextRegression | None:
    """The regression on those tasks that state any context, or None if too few do."""
    tasks = torch.tensor([i for i, log in enumerate(data.logs) if log.context], dtype=torch.long)
    if len(tasks) < FEWEST_TASKS:
        return None
    tasks = tasks[torch.randperm(len(tasks), generator=data.rng)[: regression.MOST_TASKS]]
    inputs = torch.stack([variables.encode(data.logs[i].context).values for i in tasks])
    U, F, scales = task_curves(prior.network, data, tasks, CONTEXT_PROBES)
    F, scales = (F.T - prior.units.center) / prior.units.scale, scales / prior.units.scale
    return regression.regress(prior, variables, inputs, U, F, scales)
