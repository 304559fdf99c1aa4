"""Expected improvement under each hypothesis about the target, averaged by their probabilities.

One Gaussian process blurs "like this source, or like that one" into a wide band around neither.
Keeping the hypotheses apart makes each trial the best bet on one of them.
"""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_dkn.decision.guide import guide
from botorch_dkn.model import DKNModel
from botorch_dkn.model.basis import Basis
from botorch_dkn.model.belief import noise_matrices
from botorch_dkn.model.posterior import JITTER
from botorch_dkn.prior.kernel import inverse_factor

MOST_TRIALS = 128  # beyond this the hypotheses agree, and one process is cheaper
MEMBERS, BLOCKS = 96, 12
# Deviations are shrunk by this. Plain EI explores for a long run, and ours are short.
GREED = 0.5


class MixtureImprovement(AcquisitionFunction):
    """The log of the expected improvement, relative to the target's spread, for one setting.

    Args:
        model: A model without batches, on a prior whose recipe is adaptive.
        sign: 1 to maximise the outcome and -1 to minimise it.
        pending: `m x d` running settings. Each hypothesis takes its own forecast for them as true.
        eligible: Marks the model's trials that count as the best so far. The default is all.
    """

    _log = True

    @torch.no_grad()
    def __init__(
        self, model: DKNModel, sign: float, pending: Tensor, eligible: Tensor | None = None
    ) -> None:
        super().__init__(model := guide(model, sign))
        self.basis, self.sign = model.covar_module.basis, sign
        (belief,), y = model.beliefs, model.train_targets
        h, n = belief.hypotheses, len(y)
        size = h.scale[:, None] * h.stretch
        weights = belief.weights
        blocks = weights.sum(1).argsort(descending=True, stable=True)[:BLOCKS]
        order = weights[blocks].flatten().argsort(descending=True, stable=True)[:MEMBERS]
        order = order[weights[blocks].flatten()[order] > 1e-12]
        used, self.block = (order // weights.shape[1]).unique(return_inverse=True)
        members = blocks[used][self.block], order % weights.shape[1]
        self.log_weights = (weights[members] / weights[members].sum() / size[members]).log()
        self.kernels, self.means = h.kernels[blocks[used]], h.means(*members)
        self.stretch = h.stretch[members]

        self.seen = self.basis(torch.cat([model.train_inputs[0], pending]))
        known = torch.cat([model.known_noise, torch.full_like(pending[:, 0], torch.nan)])
        K = torch.tensordot(self.kernels, self.basis.covariances(self.seen, self.seen), 1)
        K = K + noise_matrices(h.noise[blocks[used]], known) + JITTER * K * torch.eye(len(known))
        self.whitener = inverse_factor(K)
        residuals = y - self.means @ self.seen.curves[:n].T
        # Outcomes equal to their forecast leave nothing to explain: their whitened part is zero.
        whitened = (self.whitener[self.block, :n, :n] @ residuals.unsqueeze(-1)).squeeze(-1)
        whitened = torch.nn.functional.pad(whitened, (0, len(pending)))
        own = torch.nn.functional.one_hot(self.block, len(used))
        self.whitened = (own.unsqueeze(-1) * whitened.unsqueeze(1)).flatten(1)
        rivals = model.train_inputs[0] if eligible is None else model.train_inputs[0][eligible]
        rivals = torch.cat([rivals, pending])
        self.best = self._predict(rivals)[0].amax(0) if len(rivals) else None

    def forward(self, X: Tensor) -> Tensor:
        """Maps `batch_shape x 1 x d` settings to `batch_shape` scores."""
        flat = X.reshape(-1, X.shape[-1]).double()
        if self.best is None:
            return opening_merit(self.basis, self.sign, flat).view(X.shape[:-2])
        mean, deviation = self._predict(flat)
        gains = log_improvement((mean - self.best) / deviation) + deviation.log()
        return (gains + self.log_weights).logsumexp(-1).view(X.shape[:-2])

    def _predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Each hypothesis's mean, signed so that more is better, and deviation: `n x members`."""
        new = self.basis(X)
        cross = torch.tensordot(self.kernels, self.basis.covariances(new, self.seen), 1)
        explained = cross @ self.whitener.mT
        mean = new.curves @ self.means.T + explained.movedim(0, 1).flatten(1) @ self.whitened.T
        before = self.kernels @ self.basis.variances(new)
        variance = (before - explained.square().sum(-1)).maximum(JITTER * before)
        return self.sign * mean, GREED * variance.sqrt().T[:, self.block] * self.stretch


def opening_merit(basis: Basis, weight: float, X: Tensor) -> Tensor:
    """Minus the average regret of `n x d` settings on the sources, each over its own range.

    It is exact up to a constant. `weight` is positive for an outcome to maximise.
    """
    features, spans = basis(X), basis.contents.family.memory.spans
    merit = features.curves @ (basis.sources / spans[:, None]).sum(0) / max(len(spans), 1)
    return weight * merit - 0.25 * abs(weight) * basis.novelty(features)


def log_improvement(z: Tensor) -> Tensor:
    """`log E[max(z + e, 0)]` for a standard normal `e`, finite however negative `z` is."""
    near, far = z.where(z > -1, -1), z.where(z <= -1, -1)  # a clamp may have no slope at its edge
    direct = near * torch.special.ndtr(near) + (-0.5 * near**2).exp() / math.sqrt(2 * math.pi)
    # Far out, the density is factored out of both terms. What is left tends to 1 / z^2.
    within = far.where(far > -1e3, -1e3)
    rest = (math.sqrt(math.pi / 2) * within * torch.special.erfcx(-within / math.sqrt(2))).log1p()
    tail = rest - 2 * (far / within).log() - 0.5 * (far**2 + math.log(2 * math.pi))
    return torch.where(z > -1, direct.log(), tail)
