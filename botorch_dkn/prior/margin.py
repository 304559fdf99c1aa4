"""Where the sources' trials failed, as a latent margin.

    P(a trial runs) = (1 - accidents) Phi(margin)

The margin is linear in the settings, in Matérn features of them and in the context, and each
source has an offset of its own, which moves the edge of its failing region.
"""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from botorch_dkn.prior.kernel import inverse_factor, matern

REGION = 0.4  # the length scale of the Matérn features, times the root of the dimension
MOST_ROWS, MOST_TASKS, INDUCING, STEPS = 3000, 150, 48, 30  # all bound the time


@dataclass(frozen=True, eq=False)
class Margin:
    """A Gaussian posterior over the weights of `features`."""

    inducing: Tensor  # M x width
    mean: Tensor  # F
    root: Tensor  # F x F: the covariance is root @ root.T
    offset: Tensor  # the standard deviation of a source's offset
    spread: Tensor  # that of the margin over the logged settings; 0 if no setting failed by itself
    accidents: Tensor  # the share of trials that failed whatever their setting

    def tensors(self) -> dict[str, Tensor]:
        """The fields by name."""
        return {part.name: getattr(self, part.name) for part in fields(self)}


def features(inducing: Tensor, U: Tensor, context: Tensor) -> Tensor:
    """The `n x F` features of encoded settings and context, all but the last `M` of them linear."""
    length = REGION * math.sqrt(U.shape[-1])
    points = inducing / length
    whitener = inverse_factor(matern(points, points) + 1e-6 * torch.eye(len(points)))
    smooth = matern(U / length, points) @ whitener.T
    return torch.cat([torch.ones_like(U[:, :1]), 2 * U - 1, context.expand(len(U), -1), smooth], 1)


def hazard(z: Tensor) -> Tensor:
    """The standard normal density over its distribution function."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))


def fit_margin(U: Tensor, context: Tensor, tasks: Tensor, failed: Tensor) -> Margin:
    """Probit regression by Laplace's method, with the weights' variances by MacKay's updates.

    Each step also shares every failure out between the margin and an accident, as far as each
    makes it probable, and takes the rate of accidents from those shares. If one rate for all
    settings explains the failures better than the margin does, they were all accidents.

    Args:
        U: `n x width` encoded settings.
        context: The `n x D` encoded context of each row's task.
        tasks: The number of each row's task.
        failed: Marks the rows that failed.
    """
    order = torch.randperm(len(U), generator=torch.Generator().manual_seed(0))
    # Tasks beyond the limit are left out, and those that saw a failure are kept in proportion.
    names = torch.tensor([*dict.fromkeys(tasks[order].tolist())][:MOST_TASKS])
    rows = order[torch.isin(tasks[order], names)][:MOST_ROWS]
    U, context, failed, tasks = U[rows], context[rows], failed[rows], tasks[rows]
    inducing = torch.cat([U[failed][: INDUCING // 2], U[~failed][: INDUCING // 2]]).unique(dim=0)
    shared = features(inducing, U, context)
    own = torch.nn.functional.one_hot(tasks.unique(return_inverse=True)[1])
    design, size = torch.cat([shared, own], dim=1), shared.shape[1]
    linear = size - len(inducing)  # each has a variance of its own, so idle ones fade out
    group = torch.arange(design.shape[1]).clamp_max(linear)
    group[size:] = linear + 1
    weights, variances = U.new_zeros(len(group)), U.new_ones(linear + 2)

    def total(values: Tensor) -> Tensor:
        return U.new_zeros(linear + 2).index_add(0, group, values)

    accidents, caused = failed.double().mean() / 2, failed.double() / 2
    for _ in range(STEPS):
        z, prior = design @ weights, 1 / variances[group]
        up, down = hazard(z), hazard(-z)
        slope = (1 - caused) * up - caused * down
        curvature = (1 - caused) * up * (z + up) + caused * down * (down - z)
        hessian = design.T @ (curvature[:, None] * design) + prior.diag()
        root = inverse_factor(hessian).T
        weights = weights + root @ (root.T @ (design.T @ slope - prior * weights))
        determined = 1 - prior * root.square().sum(1)
        variances = (total(weights**2) + 1) / (total(determined) + 1)
        by_margin = torch.special.ndtr(-(design @ weights))
        caused = failed * by_margin / (by_margin + accidents * (1 - by_margin))
        accidents = ((failed.double() - caused).sum() / (1 - caused).sum()).clamp(1e-6, 0.9)
    mean, rows = weights[:size].clone(), root[:size]
    spread = (shared @ mean).std().clamp_min(1.0)
    runs = (1 - accidents) * (1 - by_margin)
    if _evidence(runs, failed, weights, prior, root) < _evidence_of_one_rate(failed):
        spread, accidents = torch.zeros_like(spread), failed.double().mean()
    own_root = torch.linalg.qr(rows.T, mode="r")[1].T.contiguous()
    return Margin(inducing, mean, own_root, variances[-1].sqrt(), spread, accidents)


def _evidence(runs: Tensor, failed: Tensor, weights: Tensor, prior: Tensor, root: Tensor) -> Tensor:
    """Laplace's log marginal likelihood, given the `prior` precisions and the posterior's `root`.

    log p(failed | weights) - weights' prior weights / 2 + log |prior root root'| / 2
    """
    log_likelihood = torch.where(failed, 1 - runs, runs).log().sum()
    log_volume = prior.log().sum() / 2 + root.diagonal().log().sum()
    return log_likelihood - prior @ weights**2 / 2 + log_volume


def _evidence_of_one_rate(failed: Tensor) -> float:
    """The log marginal likelihood of `k` failures in `n` trials at a uniformly distributed rate."""
    k, n = int(failed.sum()), len(failed)
    return math.lgamma(k + 1) + math.lgamma(n - k + 1) - math.lgamma(n + 2)
