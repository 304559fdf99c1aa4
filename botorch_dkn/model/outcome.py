"""One outcome of one target: its trials, and the models of them, each built when first needed."""

from dataclasses import dataclass
from functools import cached_property

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import seeded
from botorch_dkn.model.baseline import standard_gp
from botorch_dkn.model.belief import Belief, belief_from
from botorch_dkn.model.forecasts import Forecaster, Gaussian, Mixture
from botorch_dkn.model.hypotheses import SAME
from botorch_dkn.model.model import DKNModel, model_on
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.prior import DKNPrior
from botorch_dkn.prior.outcome import Calibration
from botorch_dkn.prior.warp import Units, Warp
from botorch_dkn.space import Space

MOST_TRIALS = 128  # beyond this the hypotheses agree, and one process is cheaper
MOST_PENDING = 64  # the latest running trials, which are believed to come out as forecast


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`n` measured values, with a prior or without.

    Attributes:
        given: The prior as the user gave it.
        prior: The same, placed on the target.
        retrain: Whether to refit its base kernel to these values.
    """

    space: Space
    given: DKNPrior | None
    prior: TargetPrior | None
    X: Tensor
    y: Tensor
    Yvar: Tensor
    retrain: bool = False

    @property
    def calibration(self) -> Calibration:
        """The prior's constants, or the defaults."""
        return Calibration() if self.prior is None else self.prior.calibration

    @property
    def trust(self) -> float:
        """The probability that the target is related to the sources."""
        return 0.0 if self.prior is None else self._belief.trust

    @property
    def can_doubt(self) -> bool:
        """Whether there is a prior that can tell an unrelated target from a related one."""
        return self.prior is not None and self.prior.adaptive

    @property
    def rescaled(self) -> bool:
        """Whether the values all but surely need another offset or scale than the sources'."""
        return self.can_doubt and self._belief.share(SAME) < assumptions.OFF_LEVEL

    def shortfall(self, sign: float) -> float:
        """How far the best value is behind the worst of the sources' bests, in the same bounds."""
        assert self.prior is not None
        best = (sign * self.prior.units.standardize(self.y)).max()
        return float((sign * self.prior.source_values).amax(0).min() - best)

    @cached_property
    @torch.no_grad()
    def agreement(self) -> float:
        """The correlation of the values with the sources' average, shrunk towards a useful one's.

        Two values always correlate perfectly, so it is 0 until there is a third.
        """
        if self.prior is None or (evidence := len(self.y) - 2) < 1:
            return 0.0
        pairs = torch.stack([self.prior.trend(self.X), self.prior.units.standardize(self.y)])
        found = float(pairs.corrcoef()[0, 1].nan_to_num()) if self.varied else 0.0
        expected = assumptions.AGREEMENT[0] * self.calibration.usefulness
        doubt = assumptions.AGREEMENT_TRIALS
        return (evidence * found + doubt * expected) / (evidence + doubt)

    @property
    def varied(self) -> bool:
        """Whether the values differ, so that a plain GP has something to fit."""
        return len(self.y) > 1 and bool(self.y.max() > self.y.min())

    @property
    def has_hypotheses(self) -> bool:
        """Whether forecasts can keep the hypotheses about the target apart."""
        return self.can_doubt and not self.retrain and len(self.y) <= MOST_TRIALS

    @cached_property
    def noisy(self) -> bool:
        """Whether measuring a setting again could teach anything."""
        if not self.Yvar.isnan().all():
            return bool((self.Yvar > 0).any())
        twins = (self.space.distances(self.X[-256:], self.X[-256:]) < 1e-6).triu(1)
        if twins.any():
            first, second = self.y[-256:][twins.nonzero().T]
            return not torch.allclose(first, second, rtol=0, atol=1e-4 * float(self.y.std()))
        if (found := self.forecaster()) is None or self.prior is None:
            return False
        return bool(found.log_weights.exp() @ (found.noise / found.size**2) > assumptions.NOISY**2)

    @cached_property
    def dkn(self) -> DKNModel:
        """The BoTorch model under the prior."""
        assert self.prior is not None
        data = self.X, self.y[:, None], self.Yvar[:, None]
        model = model_on(self.given, self.prior, *data, self._belief)
        if self.retrain:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    @cached_property
    def gp(self) -> SingleTaskGP:
        """BoTorch's standard model, in the user's units."""
        return self._fitted(self.y, self.Yvar)

    def forecaster(
        self, pending: Tensor | None = None, cold: bool = False, single: bool = False
    ) -> Forecaster | None:
        """Forecasts from the prior, or from a plain GP, or None if there is nothing to go by.

        Args:
            pending: Running settings, which are believed to come out as forecast.
            cold: Whether to use a plain GP even though there is a prior.
            single: Whether to sum the prior's hypotheses up as one process.
        """
        running = self.X[:0] if pending is None else pending[-MOST_PENDING:]
        if self.prior is None or cold:
            return _believing(*self._cold, running) if len(self.y) else None
        if single or not self.has_hypotheses:
            return _believing(self.dkn, self.prior.units, running)
        return self._mixture(running) if len(running) else self._settled

    @cached_property
    def _belief(self) -> Belief:
        assert self.prior is not None
        return belief_from(self.prior, self.X, *self.prior.standardize(self.y, self.Yvar))

    @cached_property
    def _settled(self) -> Mixture:
        return self._mixture(self.X[:0])

    @torch.no_grad()
    def _mixture(self, running: Tensor) -> Mixture:
        assert self.prior is not None
        seen = self.prior(torch.cat([self.X, running]))
        return Mixture(self.prior, self._belief, seen, *self.prior.standardize(self.y, self.Yvar))

    @cached_property
    def _cold(self) -> tuple[SingleTaskGP, Units]:
        warp = Warp() if self.prior is None else self.prior.units.warp
        z = warp(self.y)
        spread = float(z.std()) if self.varied else 0.0
        units = Units(warp, float(z.mean()), spread or float(z.abs().max()) or 1.0)
        return self._fitted(units.standardize(self.y), self.Yvar * units.slope(self.y) ** 2), units

    def _fitted(self, y: Tensor, Yvar: Tensor) -> SingleTaskGP:
        with seeded(len(y)):  # so that a resumed run fits the same
            return standard_gp(self.space, self.X, y[:, None], Yvar[:, None])


@torch.no_grad()
def _believing(model: SingleTaskGP, units: Units, running: Tensor) -> Gaussian:
    noise = model.likelihood.noise
    if isinstance(model, DKNModel):
        if len(running):
            model = model.get_fantasy_model(running, model.standardized(running).mean[:, 0])
        return Gaussian(model.standardized, units, noise)
    if len(running):
        fixed = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
        known = {"noise": noise.mean().expand(len(running), 1)} if fixed else {}
        model = model.condition_on_observations(running, model.posterior(running).mean, **known)
    return Gaussian(model.posterior, units, noise)
