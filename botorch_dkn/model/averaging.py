"""The outcome of a setting: its average over the conditions to expect.

With weights `w_c` for some rows of conditions, the average is taken in the user's units:

    y(x) = sum_c w_c y(x, c)

Under a warp that is not linear in the standardised values `z`, so its variation is linearised:

    dz(x) = sum_c a_c dz(x, c),    a_c = w_c z'(y(x)) / z'(y(x, c))
"""

from dataclasses import dataclass, field

import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_dkn._util import cached_property
from botorch_dkn.model.drift import Changes
from botorch_dkn.model.forecasts import JointForecaster, Located, moments
from botorch_dkn.model.mixture import Mixture
from botorch_dkn.model.model import DKNModel
from botorch_dkn.model.outcome import OutcomeModel
from botorch_dkn.space.conditions import Scenarios

POINTS = 1024  # settings times conditions at a time


class AveragedForecaster:
    """Forecasts of that average. The values that settings have for the conditions are ignored."""

    def __init__(self, each: JointForecaster, scenarios: Scenarios) -> None:
        self._each, self._scenarios = each, scenarios
        self.units, self.width, self.mixed = each.units, each.width, each.mixed
        self.log_weights, self.scales, self.noise = each.log_weights, each.scales, each.noise
        self.kind, self.dof = each.kind, each.dof

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, covariances = self.joint(X.unsqueeze(1))
        variance = covariances[..., 0, 0].clamp_min(1e-14)
        return means[:, 0], variance.sqrt()[:, self.kind] * self.scales

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The covariances under all pairs of rows, summed with their shares."""
        (n, q, d), C = X.shape, len(self._scenarios.rows)
        if n > (groups := max(POINTS // (q * C), 1)):
            means, covariances = zip(*map(self.joint, X.split(groups)), strict=True)
            return torch.cat(means), torch.cat(covariances)
        each, pairs = self._each.joint(self._scenarios.crossed(X.flatten(0, 1)).view(n, q * C, d))
        mean, shares = self._averaged(each.reshape(n * q, C, each.shape[-1]))
        shares = shares.reshape(n, 1, q * C)
        weighted = pairs * shares[..., None] * shares[..., None, :]
        by_setting = weighted.unflatten(3, (q, C)).unflatten(2, (q, C))
        return mean.unflatten(0, (n, q)), by_setting.sum((3, 5))

    def locate(self, X: Tensor) -> Located:
        """Their state is that of each setting under each row, and the shares `a`."""
        crossed = self._scenarios.crossed(X)
        each = self._each.locate(crossed.flatten(0, 1))
        _, shares = self._averaged(each.means.unflatten(0, crossed.shape[:2]))
        return Located(*self(X), (each, shares))

    def covariance(self, a: Located, b: Located) -> Tensor:
        """The covariances under all pairs of rows, summed with their shares."""
        (first, left), (second, right) = a.state, b.state
        pairs = self._each.covariance(first, second).unflatten(1, left.shape)
        return (torch.einsum("jncm,nc->jnm", pairs, left).unflatten(2, right.shape) * right).sum(-1)

    def _averaged(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x H` averages of `n x C x H` means, and the `n x C` shares."""
        units, weights = self.units, self._scenarios.weights
        if not units.warp.sign:
            return weights @ means, weights.expand(len(means), -1)
        typical = units.restore(means @ self.log_weights.exp())
        shares = weights * units.slope(typical @ weights)[:, None] / units.slope(typical)
        return units.standardize(weights @ units.restore(means)), shares


@dataclass(frozen=True, eq=False)
class AveragedOutcome(OutcomeModel):
    """A view of an outcome's model, in which every setting is under the same conditions.

    Its `X` has the usual conditions, and its `y` is what each trial would have measured on average.
    """

    base: OutcomeModel = field(kw_only=True)
    scenarios: Scenarios = field(kw_only=True)

    @classmethod
    @torch.no_grad()
    def of(cls, base: OutcomeModel, scenarios: Scenarios, settled: Tensor) -> "AveragedOutcome":
        """The view of `base`. `settled` has its trials' settings under the usual conditions."""
        y = base.y
        if len(y) and (each := base.forecaster()) is not None:
            on_the_day, _ = moments(each, base.X)
            on_average, _ = moments(AveragedForecaster(each, scenarios), base.X)
            y = each.units.restore(each.units.standardize(y) - on_the_day + on_average)
        shared = base.space, base.given, base.prior, settled, y, base.Yvar, base.retrain, base.drift
        return cls(*shared, base.estimated, base=base, scenarios=scenarios)

    def forecaster(
        self, pending: Tensor | None = None, related: bool = False
    ) -> JointForecaster | None:
        """Forecasts of the average."""
        return self._average(self.base.forecaster(pending, related))

    @cached_property
    def doubting(self) -> JointForecaster | None:
        """Likewise."""
        return self._average(self.base.doubting)

    @cached_property
    def mixture(self) -> Mixture:
        """The base's."""
        return self.base.mixture

    @cached_property
    def changes(self) -> Changes | None:
        """The base's, so a change of conditions is no change of the system."""
        return self.base.changes

    @cached_property
    def noisy(self) -> bool:
        """The base's."""
        return self.base.noisy

    @cached_property
    def dkn(self) -> DKNModel:
        """The base's, in which the conditions are columns."""
        return self.base.dkn

    @cached_property
    def gp(self) -> SingleTaskGP:
        """Likewise."""
        return self.base.gp

    def _average(self, each: JointForecaster | None) -> JointForecaster | None:
        return None if each is None else AveragedForecaster(each, self.scenarios)
