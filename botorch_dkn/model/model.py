"""The BoTorch model."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_dkn.model.batches import modules_of, stacked_process, weigh_batches
from botorch_dkn.model.distribution import normal, restored
from botorch_dkn.model.keywords import applied_part, check_outcome_transform
from botorch_dkn.model.mixture import Mixture
from botorch_dkn.model.modules import (
    fixed_noise,
)
from botorch_dkn.model.observations import checked_observations, joined
from botorch_dkn.model.placement import place, target_space
from botorch_dkn.model.posterior import ExactPosterior
from botorch_dkn.model.refit import refit
from botorch_dkn.model.state import TRIALS, WARP, state_to_load, units_in
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.model.transform import FixedStandardize
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.prior.warp import Units
from botorch_dkn.space.named import as_settings
from botorch_dkn.space.parameters import Parameter


class DKNModel(SingleTaskGP):
    """An exact Gaussian process under a meta-trained prior. It needs no fitting and no data.

    Use it wherever you would use a `SingleTaskGP`. Settings and predictions are in your units, and
    outcomes are never negated. The arithmetic is float64, whatever the tensors' type. If the prior
    warps the outcome, the process is exact in warped units, and the posterior is its linearisation:
    a Gaussian around the median.

    Args:
        train_X: `batch_shape x n x d` settings, where `n` may be 0.
        train_Y: `batch_shape x n x 1` outcomes. Leave failed trials out.
        train_Yvar: `batch_shape x n x 1` noise variances, NaN where unknown. The default is the
            noise that the prior learned.
        prior: The result of `meta_train`. It is shared, and never changed. Of several outcomes
            the first is modelled; for another, give `prior["overshoot"]`.
        space: The target's parameters, where they differ from the prior's in order, in bounds, in
            categories or by having more. They are matched by name.
        bounds: `2 x d` bounds, where only those differ.
        context: What is known about the target, by name. Any of it may be missing.
        input_transform: One that leaves the training data alone, such as `InputPerturbation`, is
            applied. `Normalize` is accepted, and the prior does its job.
        outcome_transform: Likewise, `Standardize` is accepted.
    """

    _supports_batched_models = False
    _result_dtype = torch.float64
    _cached: ExactPosterior | None = None
    train_targets: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        prior: DKNPrior,
        space: Iterable[Parameter] | None = None,
        bounds: Tensor | None = None,
        context: Mapping[str, Any] | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> None:
        check_outcome_transform(outcome_transform)
        input_transform = applied_part(input_transform)
        name = learned_by(prior).labels[0]
        own = target_space(prior, space, bounds)
        placed = place({name: prior}, own, context).announced()
        data = checked_observations(own, prior.outcome, train_X, train_Y, train_Yvar)
        self._set_up(prior, placed.priors[name], weigh_batches(placed.priors[name], *data), *data)
        if input_transform is not None:
            self.input_transform = input_transform.eval()
        if isinstance(train_X, Tensor) and train_X.dtype == torch.float32:
            self._result_dtype = torch.float32

    def _set_up(
        self,
        prior: DKNPrior | None,
        placed: TargetPrior,
        mixtures: list[Mixture],
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor,
    ) -> None:
        modules, z = modules_of(mixtures, Y, Yvar)
        super().__init__(
            X,
            z,
            likelihood=modules.likelihood,
            mean_module=modules.mean_module,
            covar_module=modules.covar_module,
            outcome_transform=None,
        )
        self.outcome_transform = modules.outcome_transform
        self._prior, self._placed, self.mixtures = prior, placed, mixtures
        self._unknown_noise = Yvar[..., 0].isnan()
        self.register_buffer(TRIALS, torch.tensor(X.shape[-2]))
        self.eval()

    @property
    def prior(self) -> DKNPrior:
        """The prior that the model was built on."""
        assert self._prior is not None
        return self._prior

    @property
    def trust(self) -> float:
        """The probability that the target is related to the sources, given its data.

        Fantasies leave it as it is. For a batch of models it is the average.
        """
        return sum(mixture.trust for mixture in self.mixtures) / len(self.mixtures)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint distribution of the outcome at `batch_shape x q x d` settings.

        Args:
            X: The settings.
            output_indices: Unused: there is one output.
            observation_noise: Whether to add measurement noise. As with `SingleTaskGP`, a tensor
                of variances is taken to be in the units of `outcome_transform`'s output.
            posterior_transform: Applied to the result.
        """
        space = self._placed.space
        X = X if isinstance(X, Tensor) else as_settings(space, X, "X")
        X = X.unsqueeze(0) if X.dim() == 1 and len(X) == len(space) else X
        if X.dim() < 2 or X.shape[-1] != len(space) or not X.isfinite().all():
            space.check(X, "X")
        if self.training:
            self.eval()
        if "input_transform" in self._modules:
            X = self.input_transform(X)
        mean, covariance = self._exact()(X, self._noise_to_add(observation_noise))
        dtype = torch.promote_types(X.dtype, self._result_dtype)
        result = GPyTorchPosterior(restored(mean, covariance, self._units, dtype))
        return result if posterior_transform is None else posterior_transform(posterior=result, X=X)

    def standardized(self, X: Tensor, noise: bool | Tensor = False) -> GPyTorchPosterior:
        """The exact posterior, in the units of `outcome_transform`'s output."""
        mean, covariance = self._exact()(X, self._noise_to_add(noise))
        return GPyTorchPosterior(normal(mean, covariance, torch.float64))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A batch of models, each of which has also seen outcomes drawn at `X`."""
        if not self._units.warp.sign or not X.shape[-2]:
            return super().fantasize(X, sampler, observation_noise, **kwargs | {"revise": False})
        # The linearised posterior has a tail that the outcome lacks, so draw before the warp.
        noise = None if observation_noise is None else observation_noise.squeeze(-1)
        draws = sampler(self.standardized(X, noise is None or observation_noise))
        return self.get_fantasy_model(X, draws.squeeze(-1), noise, revise=False)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, revise: bool = True, **kwargs: Any
    ) -> Self:
        """A new model that has also seen `Y` at `X`.

        Real observations give the model that building it anew would, with its trust, scale and
        warp revised. Those with a fantasy dimension or a gradient are conditioned on plainly.

        Args:
            X: `batch_shape x m x d` settings.
            Y: `batch_shape x m x 1` outcomes, with any further leading dimensions for fantasies.
            noise: `batch_shape x m x 1` variances. As with `SingleTaskGP`, they are taken to be in
                the units of `outcome_transform`'s output.
            revise: With False, real observations are conditioned on plainly too.
            **kwargs: Unused.
        """
        if not (isinstance(X, Tensor) and isinstance(Y, Tensor)):
            X, Y, _ = checked_observations(self._placed.space, self.prior.outcome, X, Y, None)
        if X.dim() < 2 or Y.shape[-2:] != (X.shape[-2], 1) or not Y.isfinite().all():
            raise ValueError(
                f"X has shape {tuple(X.shape)} and Y {tuple(Y.shape)}. Give m x d settings and "
                "m x 1 finite outcomes."
            )
        targets = self.outcome_transform(Y.double())[0].squeeze(-1)
        noise = None if noise is None else noise.squeeze(-1)
        return self.get_fantasy_model(X, targets, noise, revise)

    def get_fantasy_model(
        self,
        inputs: Tensor,
        targets: Tensor,
        noise: Tensor | None = None,
        revise: bool = True,
        **kwargs: Any,
    ) -> Self:
        """GPyTorch's form of conditioning, on standardised `targets`. `ModelListGP` calls it."""
        if inputs.shape[-1] != self.train_inputs[0].shape[-1] or not inputs.isfinite().all():
            self._placed.space.check(inputs, "X")
        model = copy.deepcopy(self)
        model._append(inputs.double(), targets.double(), noise)
        if revise and model._has_real_data():
            model._revise()
        return model

    def _append(self, X: Tensor, z: Tensor, noise: Tensor | None) -> None:
        """Takes on further standardised outcomes, and their batch dimensions."""
        new = z.shape[-1]
        X, z = joined(self.train_inputs[0], X, 2), joined(self.train_targets, z, 1)
        batch = torch.broadcast_shapes(X.shape[:-2], z.shape[:-1])
        unknown = torch.full((new,), noise is None, device=z.device)
        self._unknown_noise = joined(self._unknown_noise, unknown, 1)
        if noise is not None or self._has_fixed_noise:
            noise = self._usual_noise() if noise is None else noise.double()
            noise = joined(self._noise(), noise.expand(*noise.shape[:-1], new), 1)
            batch = torch.broadcast_shapes(batch, noise.shape[:-1])
            self.likelihood = fixed_noise(noise.expand(*batch, -1))
        self.train_inputs, self.train_targets = (X.expand(*batch, -1, -1),), z.expand(*batch, -1)
        self._input_batch_shape = self._aug_batch_shape = batch

    def _has_real_data(self) -> bool:
        """Whether the data has neither a dimension of fantasies nor a gradient."""
        no_fantasies = self.batch_shape == self.covar_module.batch_shape
        return no_fantasies and not any(part.requires_grad for part in self._data())

    def _revise(self) -> None:
        """Becomes the model that the constructor would make of its observations."""
        X, (Y, Yvar) = self.train_inputs[0], self._observed()
        X, Y, Yvar = checked_observations(
            self._placed.space, None, X, Y[..., None], Yvar[..., None]
        )
        self.mixtures = weigh_batches(self._placed, X, Y, Yvar)
        modules, z = modules_of(self.mixtures, Y, Yvar)
        for name, module in modules._asdict().items():
            self.add_module(name, module.to(X.device).eval())
        self.train_targets = z[..., 0]
        self.get_buffer(TRIALS).fill_(X.shape[-2])

    def _data(self) -> tuple[Tensor, ...]:
        """The settings, the standardised outcomes, and their noise if that is given."""
        noise = [self.likelihood.noise] if self._has_fixed_noise else []
        return self.train_inputs[0], self.train_targets, *noise

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The data of a fantasy has a gradient, which is kept by sharing it."""
        memo.update((id(part), part) for part in self._data() if not part.is_leaf)
        model = memo[id(self)] = type(self).__new__(type(self))
        model.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return model

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cached": None}

    def _observed(self) -> tuple[Tensor, Tensor]:
        """The `... x n` outcomes and variances in the user's units, NaN where unknown."""
        known = self._noise().masked_fill(self._unknown_noise, torch.nan)
        Y = self._units.restore(self.train_targets.detach())
        return Y, known / self._units.slope(Y) ** 2

    def _set_units(self, units: Units) -> None:
        """Expresses the same observations in other units."""
        if units != self._units:
            Y = self._units.restore(self.train_targets)
            if self._has_fixed_noise:
                factor = (units.slope(Y) / self._units.slope(Y)) ** 2
                self.likelihood.noise_covar.noise = self._noise() * factor
            self.train_targets = units.standardize(Y)
            self.outcome_transform = FixedStandardize(units).to(Y.device)

    @classmethod
    def construct_inputs(
        cls, training_data: SupervisedDataset, *, prior: DKNPrior | None = None, **kwargs: Any
    ) -> dict[str, Any]:
        """The constructor's arguments for a dataset. Its keyword arguments pass on."""
        given = {"prior": prior} | {key: kwargs.get(key) for key in ("space", "bounds", "context")}
        passed = {key: value for key, value in given.items() if value is not None}
        return super().construct_inputs(training_data) | passed

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` runs: refits the base kernel, held near its learned values.

        It also revises the trust in the prior. The networks and the prior stay as they are.
        """
        self._set_units(self.mixtures[0].units)  # in case a loaded state brought others
        X, y, kernel = self.train_inputs[0].detach(), self.train_targets.detach(), self.covar_module
        fixed = self._has_fixed_noise
        if X.shape[:-2] == kernel.batch_shape:  # fantasies go on sharing their parent's process
            known = self._noise().expand_as(y) if fixed else torch.full_like(y, torch.nan)
            Y, Yvar = self.outcome_transform.untransform(y[..., None], known[..., None])
            self.mixtures = weigh_batches(self._placed, X, Y, Yvar, self.mixtures[0])
            process = stacked_process(self.mixtures, y.unsqueeze(-1))
            self.get_buffer(TRIALS).fill_(y.shape[-1])
            kernel.plain_lengthscale = process.lengthscale
            self.mean_module.coefficients = process.mean
            kernel.root, kernel.amplitude = process.root, process.amplitude
            if not fixed and self.likelihood.raw_noise.requires_grad:
                self.likelihood.noise = process.noise.unsqueeze(-1)
        if y.shape[-1]:
            learn_noise = not fixed and self.likelihood.raw_noise.requires_grad
            factor = refit(self.mean_module, kernel, X, y, self._noise(), learn_noise)
            if learn_noise:
                self.likelihood.noise = self.likelihood.noise.detach() * factor.unsqueeze(-1)
        self._clear_cache()
        return mll.eval()

    def set_train_data(
        self, inputs: Tensor | None = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """GPyTorch's way to swap the data. `targets` are standardised."""
        super().set_train_data(inputs, targets, strict)
        self._input_batch_shape = self._aug_batch_shape = self.train_targets.shape[:-1]
        if self._unknown_noise.shape != (y := self.train_targets).shape:
            self._unknown_noise = torch.full_like(y, not self._has_fixed_noise, dtype=torch.bool)
        self._clear_cache()

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> None:
        """Loads the state of a model on the same prior. The prior itself is not part of it.

        If that model had fewer trials, only the scales that `fit_gpytorch_mll` refits are taken.
        """
        state = state_to_load(self.state_dict(), state_dict)
        if WARP in state:
            self._set_units(units_in(state))
        super().load_state_dict(state, strict, keep_transforms=False, assign=assign)
        self._clear_cache()

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy, since there is one output."""
        if list(idcs) != [0]:
            raise ValueError(f"A DKNModel has one output, so idcs must be [0], not {idcs}.")
        return copy.deepcopy(self)

    @property
    def _has_fixed_noise(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)

    def _noise(self) -> Tensor:
        noise = self.likelihood.noise.detach()
        return noise.expand(*noise.shape[:-1], self.train_targets.shape[-1])

    def _usual_noise(self) -> Tensor:
        return self.likelihood.noise.detach().mean(-1, keepdim=True)

    def _noise_to_add(self, noise: bool | Tensor) -> Tensor | float:
        if isinstance(noise, Tensor):
            return noise.squeeze(-1)
        return self._usual_noise() if noise else 0.0

    @property
    def _units(self) -> Units:
        return self.outcome_transform.units

    def _exact(self) -> ExactPosterior:
        if self._cached is not None:
            return self._cached
        X, z = self.train_inputs[0], self.train_targets
        parts = self.mean_module, self.covar_module, X, z, self._noise()
        if X.requires_grad or z.requires_grad:  # a graph can be differentiated only once
            return ExactPosterior(*parts)
        with torch.inference_mode(False), torch.no_grad():
            self._cached = ExactPosterior(*parts)
        return self._cached

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "input_transform" and getattr(value, "transform_on_train", False):
            raise ValueError(
                "A DKNModel takes settings in your units, and the prior scales them. Drop this "
                "input transform; only one that leaves the training data alone can be applied."
            )
        super().__setattr__(name, value)

    def _clear_cache(self) -> None:
        self._cached = None
        super()._clear_cache()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Moves between devices but stays float64. Acquisitions call this on every evaluation."""
        probe = fn(self.train_targets.new_zeros(0, dtype=self._result_dtype))
        self._result_dtype = probe.dtype
        if probe.device != self.train_targets.device:
            self._clear_cache()
            super()._apply(lambda tensor: tensor.to(probe.device))
        return self


def model_on(
    prior: DKNPrior | None, mixture: Mixture, X: Tensor, Y: Tensor, Yvar: Tensor
) -> DKNModel:
    """A model of checked observations that have been weighed already."""
    model = DKNModel.__new__(DKNModel)
    model._set_up(prior, mixture.prior, [mixture], X, Y, Yvar)
    return model
