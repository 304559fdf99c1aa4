"""One outcome of one target: its trials, and the models of them, each built when first needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import torch
from botorch.models import SingleTaskGP
from botorch.posteriors import GPyTorchPosterior
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import t as student
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import cached_property, quiet
from botorch_dkn.model.drift import (
    Changes,
    Steady,
    restated,
    steady_under,
    steady_without_prior,
    weigh_changes,
)
from botorch_dkn.model.forecasts import GaussianForecaster, JointForecaster, MixtureForecaster
from botorch_dkn.model.mixture import Mixture, weigh
from botorch_dkn.model.model import DKNModel, model_on
from botorch_dkn.model.plain import PlainForecaster
from botorch_dkn.model.standard import inferred_noise, standard_gp
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.prior import DKNPrior
from botorch_dkn.prior.outcome import Calibration
from botorch_dkn.prior.warp import Units
from botorch_dkn.space import Space

MOST_PENDING = 64  # the latest running trials, which are believed to come out as forecast


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`n` values, with a prior or without.

    Attributes:
        given: The prior as the user gave it.
        prior: The same, placed on the target.
        retrain: Whether to refit its base kernel to these values.
        drift: Whether the target may have changed while they were measured.
        estimated: Marks the values that are estimates from a trial's readings, if any are.
    """

    space: Space
    given: DKNPrior | None
    prior: TargetPrior | None
    X: Tensor
    y: Tensor
    Yvar: Tensor
    retrain: bool = False
    drift: bool = False
    estimated: Tensor | None = None

    @property
    def measured(self) -> Tensor:
        """Marks the values that are measurements."""
        if self.estimated is None:
            return torch.ones(len(self.y), dtype=torch.bool)
        return ~self.estimated

    def rows(self, keep: Tensor) -> "OutcomeModel":
        """The model of some of the values."""
        estimated = None if self.measured[keep].all() else ~self.measured[keep]
        return replace(
            self, X=self.X[keep], y=self.y[keep], Yvar=self.Yvar[keep], estimated=estimated
        )

    @property
    def calibration(self) -> Calibration:
        """The prior's constants, or the defaults."""
        return Calibration() if self.prior is None else self.prior.outcome.calibration

    def caution(self, lower: bool) -> float:
        """The factor on deviations for the risk of passing an upper bound, or a `lower` one.

        Held-out sources may allow a factor `c` below 1. That says how large errors are in their
        family, so it narrows only the part of a variance that the trials have not revised:

            factor^2 = 1 - (1 - c^2) unrevised
        """
        if self.prior is None and self.varied:  # the tails of few trials are heavier still
            return max(float(student.ppf(0.95, len(self.y) - 1) / student.ppf(0.95, 4)), 1.0)
        if (factor := max(self.calibration.caution[lower], assumptions.LEAST_CAUTION)) >= 1:
            return factor
        return math.sqrt(1 - (1 - factor**2) * self.mixture.unrevised)

    @property
    def varied(self) -> bool:
        """Whether the values differ, so that a standard GP has something to fit."""
        return len(self.y) > 1 and bool(self.y.max() > self.y.min())

    @property
    def informed(self) -> bool:
        """Whether a prior or the values say how far the outcome varies."""
        return self.prior is not None or self.varied

    @property
    def stale(self) -> Tensor | None:
        """Marks the values from before a change, if `drift` allows for one and it is probable."""
        return self.changes.stale if self.drift and self.changes else None

    @property
    def current(self) -> Tensor:
        """The settings that were measured on the target as it is now."""
        return self.X[self.measured if self.stale is None else self.measured & ~self.stale]

    @cached_property
    def noisy(self) -> bool:
        """Whether measuring a setting again could teach anything."""
        if self.stale is not None:
            return True
        X, y, Yvar = (part[self.measured] for part in (self.X, self.y, self.Yvar))
        if not Yvar.isnan().all():
            return bool((Yvar > 0).any())
        twins = (self.space.distances(X[-256:], X[-256:]) < 1e-6).triu(1)
        if twins.any():
            first, second = y[-256:][twins.nonzero().T]
            return not torch.allclose(first, second, rtol=0, atol=1e-4 * float(self.y.std()))
        if self.prior is None:
            return False
        weights, noise = self.mixture.log_weights.exp().sum(-1), self.mixture.kinds.noise
        return bool(weights @ (noise > assumptions.NOISY**2).double() > 0.5)

    @cached_property
    def mixture(self) -> Mixture:
        """The prior's components, weighed by these values."""
        if not (self.drift and self.changes):
            return self._unchanged
        kinds, loadings, log_weights, scales, *_ = self.changes
        return replace(
            self._unchanged, kinds=kinds, log_weights=log_weights, scales=scales, loadings=loadings
        )

    @cached_property
    def changes(self) -> Changes | None:
        """How the target may have changed, if there are enough values to tell."""
        if not self.varied or (self.prior is None and len(self.y) < assumptions.FEWEST_TO_FIT):
            return None
        return weigh_changes(self._steady, self.y, self.Yvar)

    @cached_property
    def _unchanged(self) -> Mixture:
        assert self.prior is not None
        return weigh(self.prior, self.X, self.y, self.Yvar)

    @cached_property
    def _steady(self) -> Steady:
        if self.prior is None:
            return steady_without_prior(self.space, self.X, self.y)
        return steady_under(self._unchanged, self.X)

    @cached_property
    def _now(self) -> tuple[Tensor, Tensor]:
        """The values and their variances for a BoTorch model, which knows of no changes."""
        if self.stale is None or self.changes is None:
            return self.y, self.Yvar
        return restated(self._steady, self.changes, self.y, self.Yvar)

    @cached_property
    def dkn(self) -> DKNModel:
        """The BoTorch model under the prior."""
        model = model_on(self.given, self.mixture, self.X, *(part[:, None] for part in self._now))
        if self.retrain:
            model.custom_fit(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    @cached_property
    def gp(self) -> SingleTaskGP:
        """BoTorch's standard model, in the user's units."""
        return standard_gp(self.space, self.X, *(part[:, None] for part in self._for_a_gp))

    @cached_property
    def _for_a_gp(self) -> tuple[Tensor, Tensor]:
        """A standard GP uses variances only if all are known, so it first infers the others."""
        y, Yvar = self._now
        if self.estimated is None or not Yvar.isnan().any():
            return y, Yvar
        measured = self.rows(self.measured)
        first = (measured if measured.varied else replace(self, estimated=None)).gp
        return y, Yvar.where(~Yvar.isnan(), inferred_noise(first))

    def forecaster(
        self, pending: Tensor | None = None, related: bool = False
    ) -> JointForecaster | None:
        """Forecasts from the prior or from the trials alone, or None if there are neither.

        Args:
            pending: For choosing a trial, the running settings, which are believed to come out as
                forecast. Without a prior, that choice is a standard GP's.
            related: Whether to leave out the chance that the target is unrelated to the history.
        """
        if self.prior is None and pending is None:
            return self._plain
        running = self.X[:0] if pending is None else pending[-MOST_PENDING:]
        return self._forecaster(running, related) if len(running) or related else self._settled

    @cached_property
    def doubting(self) -> JointForecaster | None:
        """Forecasts that allow more for what no source has shown, for chances about gains.

        The sources differ from each other in only so many directions, and the networks learn fewer
        still. A target may be better in another one, which the search has no reason to try. More
        weight on the plain kernel leaves those directions open until trials have ruled them out.
        About two of the `d` directions are taken as shown:

            plain += UNSHOWN (1 - 2 / d) deep
        """
        settled = self.forecaster()
        if settled is None or not settled.mixed:
            return settled
        kinds = self.mixture.kinds
        variances = kinds.variances.clone()
        unshown = assumptions.UNSHOWN * max(1 - 2 / len(self.space), 0)
        variances[:, 1] += unshown * kinds.variances[:, 0]
        mixture = replace(self.mixture, kinds=kinds._replace(variances=variances))
        return MixtureForecaster(mixture, self.X, self.y, self.Yvar, self.X[:0])

    @cached_property
    def _plain(self) -> JointForecaster | None:
        """Estimates that agree may all be wrong alike, so alone they do not show a small scale."""
        if not len(self.y):
            return None
        least = 0.0 if self.measured.any() else float(self.Yvar.mean())
        return PlainForecaster(self.space, self.X, *self._now, least)

    @cached_property
    def _settled(self) -> JointForecaster | None:
        return self._forecaster(self.X[:0], False)

    def _forecaster(self, running: Tensor, related: bool) -> JointForecaster | None:
        if self.prior is None:
            return _as_forecaster(*self._standard, running) if len(self.y) else None
        if self.retrain and (related or self.mixture.trust >= 0.5):
            return _as_forecaster(self.dkn, self.mixture.units, running)
        return MixtureForecaster(self.mixture, self.X, self.y, self.Yvar, running, related)

    @cached_property
    def _standard(self) -> tuple[SingleTaskGP, Units]:
        spread = float(self.y.std()) if self.varied else float(self.y.abs().max()) or 1.0
        units = Units(center=float(self.y.mean()), scale=spread)
        data = units.standardize(self._for_a_gp[0]), self._for_a_gp[1] / spread**2
        return standard_gp(self.space, self.X, *(part[:, None] for part in data)), units


@torch.no_grad()
def believing(model: SingleTaskGP, running: Tensor) -> SingleTaskGP:
    """The model, given that the running trials come out as it forecasts."""
    if not len(running):
        return model
    if isinstance(model, DKNModel):
        return model.get_fantasy_model(
            running, model.standardized(running).mean[:, 0], revise=False
        )
    known = {}
    if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        known["noise"] = model.likelihood.noise.mean().expand(len(running), 1)
    with quiet():
        fantasy = model.condition_on_observations(running, model.posterior(running).mean, **known)
    return cast(SingleTaskGP, fantasy)


def _as_forecaster(model: SingleTaskGP, units: Units, running: Tensor) -> GaussianForecaster:
    noise, n = cast(Tensor, model.likelihood.noise), len(model.train_targets)
    model = believing(model, running)
    if isinstance(model, DKNModel):
        return GaussianForecaster(model.standardized, units, noise, assumptions.DOF + n)
    gaussian = cast(Callable[[Tensor], GPyTorchPosterior], model.posterior)  # it has no warp
    return GaussianForecaster(gaussian, units, noise, max(n - 1, 1))
