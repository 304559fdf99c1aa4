"""Forecasts without a history, which allow for all that the trials leave open.

A standard GP takes an outcome's whole spread to be that of its readings, however close together
they lie. That serves a search, but not an interval or a chance. Here the scale is unknown, and so
are the length scales and the share of noise. Component `j` has a factor on the fitted length
scales, and a noise. With `K` for its kernel matrix, a free level, and a scale of any size:

    q      = z K^-1 z
    weight ~ prior_j |K|^(-1/2) q^(-(n - 1) / 2)
    scale  = sqrt(q / (n - 1))
"""

import torch
from scipy.stats import t as student
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import Z90
from botorch_dkn.model.conditioning import Conditioned, covariance_left, variance_left
from botorch_dkn.model.evidence import fit_plain_kernel, with_noise
from botorch_dkn.model.forecasts import NEGLIGIBLE, Located
from botorch_dkn.model.mixture import MOST_WEIGHED
from botorch_dkn.model.target import usual_length
from botorch_dkn.prior.kernel import cholesky, matern, whiten
from botorch_dkn.prior.warp import Units
from botorch_dkn.space import Space

LEVEL = 100.0  # the variance of a constant, which leaves the level free


class PlainForecaster:
    """A mixture of Matérn processes, given values `y` at `X` with the noise variances `Yvar`.

    Values that do not differ say nothing of the scale. It is then taken to be their size. It is
    never below the root of the variance `least`.
    """

    mixed = False

    @torch.no_grad()
    def __init__(
        self, space: Space, X: Tensor, y: Tensor, Yvar: Tensor, least: float = 0.0
    ) -> None:
        varied = bool(y.max() > y.min())
        spread = float(y.std()) if varied else float(y.abs().max()) or 1.0
        self.units, self._space = Units(center=float(y.mean()), scale=spread), space
        U, z, known = self._encoded(X), self.units.standardize(y), Yvar / spread**2
        rows = torch.linspace(0, len(y) - 1, min(len(y), MOST_WEIGHED)).round().long()
        lengths, noise, log_joint = _components(space, U[rows], z[rows], varied)
        scales = torch.ones_like(noise)
        if varied:
            points = U[rows] / lengths
            evidence, scales = _weighed(LEVEL + matern(points, points), noise, known[rows], z[rows])
            log_joint = log_joint + evidence
        scales = scales.clamp_min(least**0.5 / spread)
        # Each component costs a Cholesky factor, which after many trials only one is worth.
        alive = log_joint >= log_joint.max() + (NEGLIGIBLE if len(y) <= MOST_WEIGHED else 0)
        self.log_weights, self.scales = log_joint[alive].log_softmax(0), scales[alive]
        self.noise, self._lengths = noise[alive] * self.scales**2, lengths[alive]
        self.kind = torch.arange(len(self.scales))
        self.dof = torch.full_like(self.scales, max(len(rows) - 1, 1))
        self.width = float(student.ppf(0.95, float(self.dof[0]))) / Z90 if varied else 1.0
        self._seen = U / self._lengths
        K = LEVEL + matern(self._seen, self._seen)
        self._given = Conditioned(with_noise(K, noise[alive], known, self.scales**2), z[:, None])

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, deviations, _ = self.locate(X)
        return means, deviations

    def locate(self, X: Tensor) -> Located:
        """Their state is each component's points, and what the trials explain of them."""
        points = self._encoded(X) / self._lengths
        explained = self._given.explained(LEVEL + matern(points, self._seen))
        means = (explained @ self._given.whitened)[..., 0].T
        variance = variance_left(X.new_tensor(LEVEL + 1), explained).T
        return Located(means, variance.sqrt() * self.scales, (points, explained))

    def covariance(self, a: Located, b: Located) -> Tensor:
        """The prior's, less what the trials explain."""
        (first, left), (second, right) = a.state, b.state
        return covariance_left(LEVEL + matern(first, second), left, right)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The same within each group."""
        means, _, state = self.locate(X.flatten(0, 1))
        groups = Located(means, means, [part.unflatten(1, X.shape[:2]) for part in state])
        return means.unflatten(0, X.shape[:2]), self.covariance(groups, groups).transpose(0, 1)

    def _encoded(self, X: Tensor) -> Tensor:
        return self._space.encode(self._space.at_rest(X))


def _components(space: Space, U: Tensor, z: Tensor, varied: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The `J x 1 x width` length scales, the noises, and the components' log probabilities."""
    fitted = U.new_full(U.shape[1:], usual_length(space))
    if varied and len(z) >= assumptions.FEWEST_TO_FIT:
        fitted, _ = fit_plain_kernel(space, U, z)
    grids = (U.new_tensor(each) for each in (assumptions.PLAIN_LENGTHS, assumptions.PLAIN_NOISES))
    factors, noise = torch.cartesian_prod(*grids).T
    lengths = factors[:, None, None] * fitted
    unusual = (lengths / usual_length(space)).log().mean((1, 2)) / assumptions.LENGTHSCALE_SPREAD
    return lengths, noise, -0.5 * unusual.square()


def _weighed(K: Tensor, noise: Tensor, known: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Each component's log likelihood and scale. Known noise does not grow with the scale."""
    variances, dof = torch.ones_like(noise), len(z) - 1
    for _ in range(1 if known.isnan().all() else 3):
        L = cholesky(with_noise(K, noise, known, variances))
        misfit = whiten(L, z[:, None]).square().sum((1, 2))
        variances = misfit / dof
    volume = L.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return -volume - dof / 2 * misfit.log(), variances.sqrt()
