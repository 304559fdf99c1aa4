"""The BoTorch model: an exact Gaussian process whose mean and kernel the trials have weighed."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from botorch.fit import _fit_fallback as fit_as_usual
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_dkn.model.batches import modules_of, stacked_process, transform_of, weigh_batches
from botorch_dkn.model.exact import ExactModel
from botorch_dkn.model.keywords import applied_part, check_outcome_transform, check_replacement
from botorch_dkn.model.mixture import Mixture
from botorch_dkn.model.modules import DeepKernel, DeepMean
from botorch_dkn.model.observations import checked_observations, joined
from botorch_dkn.model.placement import place_alone
from botorch_dkn.model.refit import refit
from botorch_dkn.model.state import TRIALS, state_to_load
from botorch_dkn.model.target import TargetPrior
from botorch_dkn.model.transform import FixedStandardize
from botorch_dkn.prior import DKNPrior
from botorch_dkn.space.named import as_settings
from botorch_dkn.space.parameters import Parameter

REPLACEABLE = ("mean_module", "covar_module", "likelihood")


class DKNModel(ExactModel):
    """An exact Gaussian process under a meta-trained prior. It needs no fitting and no data.

    Use it wherever you would use a `SingleTaskGP`. Settings and predictions are in your units, and
    outcomes are never negated. The arithmetic is float64, whatever the tensors' type. If the prior
    warps the outcome, the process is exact in warped units, and the posterior is its linearisation:
    a Gaussian around the median.

    You may replace its `mean_module`, `covar_module` or `likelihood`, or override `forward`. It is
    then fitted and conditioned as a `SingleTaskGP` is, and its `trust` stays as it was.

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
        input_transform: `AppendFeatures` is applied, and so is any that leaves the training data
            alone, such as `InputPerturbation`. `Normalize` is accepted, and the prior does its job.
        outcome_transform: `Standardize` is accepted, and the prior does its job.

    Examples:
        >>> from botorch_dkn import meta_train
        >>> from botorch_dkn.systems import PaperSystem, source_tasks
        >>> prior = meta_train(source_tasks(PaperSystem, n_tasks=4, n_trials=8), steps=40)
        >>> X = prior.space.sample(3, seed=0)
        >>> model = DKNModel(X, PaperSystem()(X), prior=prior)
        >>> model.posterior(prior.space.sample(5, seed=1)).mean.shape
        torch.Size([5, 1])
    """

    _replaced = False  # whether the user has put a module of their own in the place of one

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
        if input_transform is not None:
            train_X = input_transform.preprocess_transform(train_X)
        placed = place_alone(prior, space, bounds, context)
        data = checked_observations(placed.space, prior.outcome, train_X, train_Y, train_Yvar)
        self._set_up(prior, placed, weigh_batches(placed, *data), *data)
        if input_transform is not None:
            self.add_module("input_transform", input_transform.to(data[0].device).eval())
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
        (mean, kernel, transform, likelihood), z = modules_of(mixtures, Y, Yvar)
        super().__init__(X, z, None, likelihood, kernel, mean, outcome_transform=None)
        self.outcome_transform = transform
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

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, revise: bool = True, **kwargs: Any
    ) -> Self:
        """A new model that has also seen `Y` at `X`.

        Real observations give the model that building it anew would, with its trust, scale and
        warp revised. The mean and the kernel stay as they are if the observations have a fantasy
        dimension or a gradient, or if you have replaced a module.

        Args:
            X: `batch_shape x m x d` settings.
            Y: `batch_shape x m x 1` outcomes, with any further leading dimensions for fantasies.
            noise: `batch_shape x m x 1` variances. As with `SingleTaskGP`, they are taken to be in
                the units of `outcome_transform`'s output.
            revise: With False, the mean and the kernel stay as they are in any case.
            **kwargs: Unused.

        Returns:
            A model of the same class, with copies of this one's attributes.
        """
        X, Y = self._observations(X, Y)
        z, _ = self.outcome_transform(Y.double())
        noise = None if noise is None else noise.squeeze(-1)
        return self.get_fantasy_model(X, z.squeeze(-1), noise, revise)

    def get_fantasy_model(
        self,
        inputs: Tensor,
        targets: Tensor,
        noise: Tensor | None = None,
        revise: bool = True,
        **kwargs: Any,
    ) -> Self:
        """GPyTorch's form of conditioning, on standardised `targets`. `ModelListGP` calls it."""
        if "input_transform" in self._modules:
            inputs = self.input_transform.preprocess_transform(inputs)
        model = self._extended(self._checked(inputs), targets, noise)
        if revise and model._can_be_revised:
            model._revise()
        return model

    @classmethod
    def construct_inputs(
        cls, training_data: SupervisedDataset, *, prior: DKNPrior | None = None, **kwargs: Any
    ) -> dict[str, Any]:
        """The constructor's arguments for a dataset, as Ax asks for them.

        Args:
            training_data: The settings and their outcomes.
            prior: The result of `meta_train`.
            **kwargs: `space`, `bounds` and `context` are passed on.

        Returns:
            Keyword arguments for `DKNModel`.
        """
        given = {"prior": prior} | {key: kwargs.get(key) for key in ("space", "bounds", "context")}
        passed = {key: value for key, value in given.items() if value is not None}
        return super().construct_inputs(training_data) | passed

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` runs: refits the base kernel, held near its learned values.

        It also revises the trust in the prior. The networks and the prior stay as they are. If a
        module was replaced, BoTorch fits all parameters as it does for any model.
        """
        if self._customised:
            return fit_as_usual(mll, **kwargs) if self.train_targets.numel() else mll.eval()
        mean, kernel = self.mean_module, self.covar_module
        assert isinstance(mean, DeepMean) and isinstance(kernel, DeepKernel)
        learn_noise = not self._has_fixed_noise and bool(self.likelihood.raw_noise.requires_grad)
        if self.batch_shape == kernel.batch_shape:  # fantasies go on sharing their parent's process
            self._weigh_again(mean, kernel, learn_noise)
        X, z = self.train_inputs[0].detach(), self.train_targets.detach()
        if z.shape[-1]:
            factor = refit(mean, kernel, X, z, self._noise(), learn_noise)
            if learn_noise:
                self.likelihood.noise = self.likelihood.noise.detach() * factor.unsqueeze(-1)
        self._clear_cache()
        return mll.eval()

    def set_train_data(
        self,
        inputs: Tensor | Iterable[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
    ) -> None:
        """GPyTorch's way to swap the data. `targets` are standardised."""
        super().set_train_data(inputs, targets, strict)
        if self._unknown_noise.shape != (z := self.train_targets).shape:
            self._unknown_noise = torch.full_like(z, not self._has_fixed_noise, dtype=torch.bool)

    def load_state_dict(  # type: ignore[override]  # BoTorch adds a parameter to PyTorch's
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> None:
        """Loads the state of a model on the same prior. The prior itself is not part of it.

        If that model had fewer trials, only the parameters that `fit_gpytorch_mll` fits are taken.
        """
        fitted = [name for name, _ in self.named_parameters()]
        if not self._customised:  # the learned noise follows from the trials
            fitted = [name for name in fitted if not name.startswith("likelihood.")]
        state = state_to_load(self.state_dict(), state_dict, fitted)
        before = copy.deepcopy(self.outcome_transform)
        super().load_state_dict(state, strict, keep_transforms=False, assign=assign)
        self._restate_data(before)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, torch.nn.Module) and TRIALS in self.__dict__.get("_buffers", ()):
            check_replacement(name, value)
            if name in REPLACEABLE and value is not self._modules[name]:
                self._replaced, value = True, value.to(self.train_targets).train(self.training)
        super().__setattr__(name, value)

    def _settings(self, X: Any) -> Tensor:
        space = self._placed.space
        X = X if isinstance(X, Tensor) else as_settings(space, X, "X")
        X = X.unsqueeze(0) if X.dim() == 1 and len(X) == len(space) else X
        return self._checked(super()._settings(X))

    def _checked(self, X: Tensor) -> Tensor:
        """The settings, unless they cannot be encoded. An index may lie between two categories."""
        space = self._placed.space
        if X.dim() < 2 or X.shape[-1] != len(space) or not math.isfinite(X.detach().sum()):
            space.check(X, "X")
        return X

    def _observations(self, X: Any, Y: Any) -> tuple[Tensor, Tensor]:
        if not (isinstance(X, Tensor) and isinstance(Y, Tensor)):
            X, Y, _ = checked_observations(self._placed.space, self.prior.outcome, X, Y, None)
        if X.dim() < 2 or Y.shape[-2:] != (X.shape[-2], 1) or not Y.isfinite().all():
            raise ValueError(
                f"X has shape {tuple(X.shape)} and Y {tuple(Y.shape)}. Give m x d settings and "
                "m x 1 finite outcomes."
            )
        return X, Y

    def _extended(self, X: Tensor, z: Tensor, noise: Tensor | None) -> Self:
        model = super()._extended(X, z, noise)
        unknown = torch.full(z.shape[-1:], noise is None, device=z.device)
        model._unknown_noise = joined(self._unknown_noise.to(z.device), unknown, dims=1)
        return model

    @property
    def _customised(self) -> bool:
        return self._replaced or self._has_own_forward

    @property
    def _can_be_revised(self) -> bool:
        """Whether its modules are its own, and its data has no fantasies and no gradient."""
        data = self._with_given_noise([*self.train_inputs, self.train_targets])
        real = self.batch_shape == self.covar_module.batch_shape
        return real and not self._customised and not any(part.requires_grad for part in data)

    def _revise(self) -> None:
        """Becomes the model that the constructor would make of its observations."""
        X, Y, Yvar = checked_observations(self._placed.space, None, *self._observed())
        self.mixtures = weigh_batches(self._placed, X, Y, Yvar)
        modules, z = modules_of(self.mixtures, Y, Yvar)
        for name, module in modules._asdict().items():
            self.add_module(name, module.to(X.device).eval())
        self.set_train_data(targets=z[..., 0], strict=False)
        self._unknown_noise = Yvar[..., 0].isnan()
        self.get_buffer(TRIALS).fill_(X.shape[-2])

    def _weigh_again(self, mean: DeepMean, kernel: DeepKernel, learn_noise: bool) -> None:
        """Gives the modules the process that the data now implies, in the mixtures' own units."""
        before = self.outcome_transform  # a loaded state may have brought others
        self.outcome_transform = transform_of(self.mixtures, self.batch_shape).to(kernel.root)
        self._restate_data(before)
        X, Y, Yvar = self._observed(as_given=False)
        self.mixtures = weigh_batches(self._placed, X, Y, Yvar, like=self.mixtures)
        process = stacked_process(self.mixtures, Y)
        mean.coefficients, kernel.plain_lengthscale = process.mean, process.lengthscale
        kernel.root, kernel.amplitude = process.root, process.amplitude
        if learn_noise:
            self.likelihood.noise = process.noise.unsqueeze(-1)
        self.get_buffer(TRIALS).fill_(X.shape[-2])

    def _observed(self, as_given: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """The data in the user's units. A variance is NaN if it was not given, or is not fixed."""
        units, z = self.outcome_transform.units, self.train_targets.detach()
        unknown = self._unknown_noise if as_given else torch.tensor(not self._has_fixed_noise)
        y = units.restore(z)
        variance = self._noise().expand_as(z).masked_fill(unknown.to(z.device), torch.nan)
        variance = variance / units.slope(y) ** 2
        return self.train_inputs[0].detach(), y.unsqueeze(-1), variance.unsqueeze(-1)

    def _restate_data(self, before: FixedStandardize) -> None:
        """Expresses data that is in the units of another transform in those of its own."""
        if before.same_as(self.outcome_transform):
            return
        old, new = before.units, self.outcome_transform.units
        y = old.restore(self.train_targets)
        if isinstance(noise := self.likelihood.noise_covar, FixedGaussianNoise):
            noise.noise = noise.noise * (new.slope(y) / old.slope(y)) ** 2
        self.set_train_data(targets=new.standardize(y), strict=False)


def model_on(
    prior: DKNPrior | None, mixture: Mixture, X: Tensor, Y: Tensor, Yvar: Tensor
) -> DKNModel:
    """A model of checked observations that have been weighed already."""
    model = DKNModel.__new__(DKNModel)
    model._set_up(prior, mixture.prior, [mixture], X, Y, Yvar)
    return model
