"""The process as GPyTorch modules, for the parts of BoTorch that look inside a model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from botorch.sampling.pathwise.features import FeatureMap
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.priors import NormalPrior
from torch import Tensor

from botorch_dkn.assumptions import REFIT_SPREADS
from botorch_dkn.model.target import Features, TargetPrior
from botorch_dkn.prior.kernel import Embedding, pad

Likelihood = GaussianLikelihood | FixedNoiseGaussianLikelihood


class Float64(torch.nn.Module):
    """Stays float64 when BoTorch casts it, and follows only a move to another device."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(lambda tensor: tensor.to(fn(tensor.new_zeros(0)).device), recurse)


class DeepMean(Float64, Mean):
    """A weighted sum of the prior's curves: `m(x) = curves(x) . coefficients`."""

    coefficients: Tensor

    def __init__(self, target: TargetPrior, coefficients: Tensor) -> None:
        super().__init__()
        self.target = target
        self.register_buffer("coefficients", coefficients)

    def of(self, features: Features) -> Tensor:
        """The mean at settings whose features are at hand."""
        if self.coefficients.dim() == 1:
            return features.curves @ self.coefficients
        return (features.curves @ self.coefficients.unsqueeze(-1)).squeeze(-1)

    def forward(self, x: Tensor) -> Tensor:
        return self.of(self.target(x)).to(x.dtype)


class DeepKernel(Float64, Kernel):
    """The frozen networks under their base kernel, and what the sources' curves leave open.

        k(x, x') = outputscale * a_0^2 k_deep(x, x'; lengthscale)
                   + a_1^2 matern(x / plain_lengthscale, x' / plain_lengthscale)
                   + curves(x) root root^T curves(x')

    The `a_i` are its `amplitude`. The two scales can be fitted, and are held near what was learned.
    `log_lengthscale` and `log_outputscale` are relative to the learned values, so start at zero.
    """

    root: Tensor
    amplitude: Tensor
    plain_lengthscale: Tensor
    batch_shape: torch.Size

    def __init__(
        self, target: TargetPrior, root: Tensor, amplitude: Tensor, lengthscale: Tensor
    ) -> None:
        super().__init__(batch_shape=root.shape[:-2])
        self.target = target
        self.register_buffer("root", root)
        self.register_buffer("amplitude", amplitude)
        self.register_buffer("plain_lengthscale", lengthscale)
        self.log_lengthscale = torch.nn.Parameter(root.new_zeros(root.shape[:-2]))
        self.log_outputscale = torch.nn.Parameter(root.new_zeros(root.shape[:-2]))
        for name in ("lengthscale", "outputscale"):
            hold_near(self, f"log_{name}", root.new_zeros(()), REFIT_SPREADS[name])

    def embed(self, features: Features, detached: bool = False) -> Embedding:
        """One embedding for the whole kernel, which if `detached` has no gradient in its scales."""
        curves, deep, plain = features
        logs: list[Tensor] = [self.log_lengthscale, self.log_outputscale]
        logs = [log.detach() for log in logs] if detached else logs
        length, power = (log.exp()[..., None, None, None] for log in logs)
        deep_amplitude, plain_amplitude = self.amplitude[..., None, None].tensor_split([1], dim=-3)
        deep_amplitude = deep_amplitude * power.sqrt()
        points = deep.points / length, plain.points / self.plain_lengthscale[..., None, None, :]
        width = max(part.shape[-1] for part in points)
        return Embedding(
            torch.cat([pad(part, width) for part in points], dim=-3),
            torch.cat([deep_amplitude * deep.amplitude, plain_amplitude * plain.amplitude], dim=-3),
            torch.cat([deep_amplitude[..., 0, :, :] * deep.features, curves @ self.root], dim=-1),
            deep.nu,
        )

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("The prior's kernel takes all parameters at once, not one by one.")
        same = x1 is x2
        if diag and not same:  # each pair becomes a batch of its own
            x1, x2 = (
                x.expand(torch.broadcast_shapes(x.shape, (*self.batch_shape, 1, 1)))
                for x in (x1, x2)
            )
            pairs = self.forward(x1.movedim(-2, 0).unsqueeze(-2), x2.movedim(-2, 0).unsqueeze(-2))
            return pairs[..., 0, 0].movedim(0, -1)
        a = self.embed(self.target(x1))
        b = a if same else self.embed(self.target(x2))
        return (a.variance() if diag else a.covariance(b)).to(torch.result_type(x1, x2))


class _FourierFeatures(FeatureMap):
    """Random Fourier features of each Matérn term, beside the exact linear features."""

    input_transform = output_transform = None
    frequencies: Tensor
    phases: Tensor

    def __init__(self, kernel: DeepKernel, wanted: int) -> None:
        super().__init__()
        self.kernel, self.batch_shape = kernel, kernel.batch_shape
        probe = kernel.embed(kernel.target(kernel.target.space.bounds.to(kernel.root)))
        terms, _, width = probe.points.shape[-3:]
        # BoTorch draws a Sobol dimension for each feature, and there are about 21,000.
        each = max(min(wanted // 4, 16_000 // terms), 1)
        like: dict[str, Any] = {"dtype": torch.float64, "device": kernel.root.device}
        # A Matérn kernel's spectrum is Student's t with 2 nu degrees of freedom.
        chi = torch.randn(round(2 * probe.nu), terms, 1, each, **like).square().mean(0).sqrt()
        self.register_buffer("frequencies", torch.randn(terms, width, each, **like) / chi)
        self.register_buffer("phases", 2 * math.pi * torch.rand(terms, 1, each, **like))
        self.num_outputs = terms * each + probe.features.shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        points, amplitude, linear, _ = self.kernel.embed(self.kernel.target(x))
        waves = amplitude * (points @ self.frequencies + self.phases).cos()
        waves = math.sqrt(2 / waves.shape[-1]) * waves.movedim(-3, -2).flatten(-2)
        return torch.cat([waves, linear], dim=-1)


@GenKernelFeatures.register(DeepKernel)
def _fourier_features(kernel: DeepKernel, *, num_inputs: int, num_outputs: int) -> FeatureMap:
    return _FourierFeatures(kernel, num_outputs)


def hold_near(module: Module, parameter: str, center: Tensor, spread: float) -> None:
    """Gives a parameter a normal prior. Its constants are no part of the module's state."""
    prior = NormalPrior(center, torch.full_like(center, spread), validate_args=False)
    for name, constant in list(prior.named_buffers()):
        prior.register_buffer(name, constant, persistent=False)
    # GPyTorch would make closures of the name, and those cannot be pickled.
    module.register_prior(
        f"{parameter}_prior", prior, partial(_value_of, parameter), partial(_set, parameter)
    )


def _value_of(parameter: str, module: Module) -> Tensor:
    return module.get_parameter(parameter)


def _set(parameter: str, module: Module, value: Tensor | float) -> None:
    module.initialize(**{parameter: value})


def learned_noise(noise: Tensor) -> GaussianLikelihood:
    """A likelihood with one noise variance for each batch, and no floor under it."""
    positive = Positive(transform=torch.exp, inv_transform=torch.log)
    likelihood = GaussianLikelihood(noise_constraint=positive, batch_shape=noise.shape)
    likelihood.noise_covar.raw_noise.data = log_noise = noise.log().unsqueeze(-1)
    hold_near(likelihood.noise_covar, "raw_noise", log_noise.clone(), REFIT_SPREADS["noise"])
    return likelihood


def fixed_noise(noise: Tensor) -> FixedNoiseGaussianLikelihood:
    """A likelihood with a noise variance for each row. GPyTorch would round small ones up."""
    likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
    likelihood.noise_covar.noise = noise
    return likelihood
