"""An exact Gaussian process in BoTorch's interface, for any mean and kernel. It knows no prior."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.utils import fantasize
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.means import Mean
from torch import Tensor

from botorch_dkn.model.distribution import normal, restored
from botorch_dkn.model.evaluation import ForwardKernel, ForwardMean
from botorch_dkn.model.modules import Likelihood, fixed_noise
from botorch_dkn.model.observations import joined
from botorch_dkn.model.posterior import ExactPosterior
from botorch_dkn.model.transform import FixedStandardize


class _Cached(NamedTuple):
    """A posterior, with the parameters that it was computed from and their values at that time."""

    posterior: ExactPosterior
    parameters: list[Tensor]
    values: list[Tensor]


class ExactModel(SingleTaskGP):
    """A `SingleTaskGP` that computes its own posterior, always in float64.

    GPyTorch's own prediction calls the kernel five times, cannot condition before it has predicted,
    and has wrong gradients through fantasies. `train_inputs` are always transformed already.
    """

    _supports_batched_models = False
    _result_dtype = torch.float64
    _cached: _Cached | None = None
    train_targets: Tensor
    covar_module: Kernel
    likelihood: Likelihood
    outcome_transform: FixedStandardize

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The process before any data, in standardised units."""
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def posterior(  # type: ignore[override]  # BoTorch's own base classes disagree on it
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint distribution of the outcome at some settings.

        Args:
            X: `batch_shape x q x d` settings.
            output_indices: Unused: there is one output.
            observation_noise: Whether to add measurement noise. As with `SingleTaskGP`, a tensor
                of variances is taken to be in the units of `outcome_transform`'s output.
            posterior_transform: Applied to the result.

        Returns:
            A Gaussian over the `batch_shape x q x 1` outcomes, in your units.
        """
        if self.training:
            self.eval()
        X = self._settings(X)
        mean, covariance = self._exact()(X, self._noise_to_add(observation_noise))
        dtype = torch.promote_types(X.dtype, self._result_dtype)
        result = GPyTorchPosterior(restored(mean, covariance, self.outcome_transform.units, dtype))
        return result if posterior_transform is None else posterior_transform(posterior=result, X=X)

    def standardized(self, X: Tensor, noise: bool | Tensor = False) -> GPyTorchPosterior:
        """The exact posterior, without any transform of `X` or of the outcome."""
        mean, covariance = self._exact()(X, self._noise_to_add(noise))
        return GPyTorchPosterior(normal(mean, covariance, torch.float64))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A batch of models, each of which has also seen outcomes drawn at `X`.

        The outcomes are drawn before any warp, and the models keep their parent's mean and kernel.

        Args:
            X: `batch_shape x q x d` settings.
            sampler: Draws the outcomes.
            observation_noise: Their noise variances, as for `posterior`.
            **kwargs: Unused.

        Returns:
            A model with the batch shape `sampler.sample_shape x batch_shape`.
        """
        with fantasize():  # an input transform says whether it applies to fantasies
            X = self._settings(X)
        noisy = self.standardized(X, True if observation_noise is None else observation_noise)
        if X.shape[-2]:
            draws = sampler(noisy)
        else:
            draws = noisy.mean.expand(sampler.sample_shape + noisy.mean.shape)
        noise = None if observation_noise is None else observation_noise.squeeze(-1)
        return self._extended(X, draws.squeeze(-1), noise)

    def set_train_data(
        self,
        inputs: Tensor | Iterable[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
    ) -> None:
        """GPyTorch's way to swap the data. `targets` are standardised."""
        super().set_train_data(inputs, targets, strict)
        self._input_batch_shape = self._aug_batch_shape = self.train_targets.shape[:-1]
        self._clear_cache()

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy, since there is one output."""
        if list(idcs) != [0]:
            raise ValueError(f"A DKNModel has one output, so idcs must be [0], not {idcs}.")
        return copy.deepcopy(self)

    def _settings(self, X: Tensor) -> Tensor:
        """A caller's settings as the mean and the kernel take them."""
        return self.input_transform(X) if "input_transform" in self._modules else X

    def _extended(self, X: Tensor, z: Tensor, noise: Tensor | None) -> Self:
        """A copy with further standardised outcomes, and with their batch dimensions."""
        model, added = copy.deepcopy(self), z.shape[-1]
        X = joined(self.train_inputs[0], X.double(), dims=2)
        z = joined(self.train_targets, z.double(), dims=1)
        batch = torch.broadcast_shapes(X.shape[:-2], z.shape[:-1])
        if noise is not None or self._has_fixed_noise:
            noise = self._usual_noise() if noise is None else noise.double()
            noise = joined(self._noise(), noise.expand(*noise.shape[:-1], added), dims=1)
            batch = torch.broadcast_shapes(batch, noise.shape[:-1])
            model.add_module("likelihood", fixed_noise(noise.expand(*batch, -1)))
        model.set_train_data(X.expand(*batch, -1, -1), z.expand(*batch, -1), strict=False)
        return model

    @property
    def _has_fixed_noise(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)

    def _noise(self) -> Tensor:
        """The `... x n` noise variances of the training data."""
        noise = self.likelihood.noise.detach()
        return noise.expand(*noise.shape[:-1], self.train_targets.shape[-1])

    def _usual_noise(self) -> Tensor:
        return self.likelihood.noise.detach().mean(-1, keepdim=True)

    def _noise_to_add(self, noise: bool | Tensor) -> Tensor | float:
        if isinstance(noise, Tensor):
            return noise.squeeze(-1)
        return self._usual_noise() if noise else 0.0

    def _exact(self) -> ExactPosterior:
        """The posterior. It is kept for as long as the modules and their parameters stay."""
        cached = self._cached
        if cached and all(
            map(torch.equal, self._with_given_noise(cached.parameters), cached.values)
        ):
            return cached.posterior
        X, z = self.train_inputs[0], self.train_targets
        parts = *self._process(), X, z, self._noise()
        if X.requires_grad or z.requires_grad:  # a graph can be differentiated only once
            return ExactPosterior(*parts)
        with torch.inference_mode(False), torch.no_grad():
            parameters: list[Tensor] = list(self.parameters())
            values = [value.clone() for value in self._with_given_noise(parameters)]
            self._cached = _Cached(ExactPosterior(*parts), parameters, values)
        return self._cached.posterior

    def _process(self) -> tuple[Mean, Kernel]:
        if self._has_own_forward:
            return ForwardMean(self.forward), ForwardKernel(self.forward)
        return self.mean_module, self.covar_module

    @property
    def _has_own_forward(self) -> bool:
        return type(self).forward is not ExactModel.forward

    def _with_given_noise(self, tensors: list[Tensor]) -> list[Tensor]:
        return [*tensors, self.likelihood.noise] if self._has_fixed_noise else tensors

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, torch.nn.Module) or name in ("train_inputs", "train_targets"):
            self._cached = None
        super().__setattr__(name, value)

    def _clear_cache(self) -> None:
        self._cached = None
        super()._clear_cache()

    def _set_transformed_inputs(self) -> None:
        """They are transformed once and for all, so a change of mode has nothing to swap."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Moves between devices but stays float64. Acquisitions call this on every evaluation."""
        probe = fn(self.train_targets.new_zeros(0, dtype=self._result_dtype))
        self._result_dtype = probe.dtype
        if probe.device != self.train_targets.device:
            self._clear_cache()
            super()._apply(lambda tensor: tensor.to(probe.device))
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cached": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The data of a fantasy has a gradient, which is kept by sharing it."""
        data = [*self.train_inputs, self.train_targets]
        if isinstance(given := self.likelihood.noise_covar, FixedGaussianNoise):
            data.append(given.noise)
        memo.update((id(part), part) for part in data if part.grad_fn)
        model = memo[id(self)] = type(self).__new__(type(self))
        model.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return model
