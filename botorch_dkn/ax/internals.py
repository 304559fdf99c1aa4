"""Subclasses of Ax's own classes. Every use of an underscored Ax name is in this module."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from ax.adapter.torch import TorchAdapter
from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.core.observation import ObservationData
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_node_input_constructors import InputConstructorPurpose
from ax.generation_strategy.transition_criterion import TransitionCriterion
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import Surrogate, SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.generators.torch_base import TorchGenResults
from ax.storage.json_store.encoders import generation_node_to_dict
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_dkn._util import quiet, seeded, warn
from botorch_dkn.ax.acquisition import Problem, coverage, own_acquisition
from botorch_dkn.ax.storage import Priors
from botorch_dkn.ax.target import Target
from botorch_dkn.decision.acquisition import guarded
from botorch_dkn.decision.search import RESTARTS, is_among
from botorch_dkn.history.trials import Trials

FORMAT_VERSION = 1


def experiment_of(source: object) -> Experiment | None:
    """The experiment that `source` is or holds, if any."""
    held = (
        source._experiment if isinstance(source, Client) else getattr(source, "experiment", source)
    )
    return held if isinstance(held, Experiment) else None


class DKNSurrogate(Surrogate):
    """A `DKNModel` for each metric with a prior, and Ax's standard GP for any other."""

    target: Target

    def _construct_model(self, dataset: SupervisedDataset, **kwargs: Any) -> Any:
        (metric,), Yvar = dataset.outcome_names, dataset.Yvar
        if metric in self.target.priors:
            return self.target.model(metric, dataset.X, dataset.Y, Yvar)
        if not len(dataset.X):  # holds the metric's place; nothing reads it
            with quiet():
                return SingleTaskGP(dataset.X, dataset.Y, outcome_transform=None)
        if Yvar is not None and Yvar.isnan().any():  # Ax's GP takes all variances or none
            dataset = _rows(dataset, torch.ones_like(Yvar[:, 0], dtype=torch.bool), noise=False)
        with seeded(len(dataset.X)):  # so that a resumed experiment predicts the same
            return super()._construct_model(dataset=dataset, **kwargs)

    def clone_reset(self) -> "DKNSurrogate":
        clone = super().clone_reset()
        clone.target = self.target
        return clone

    def knows(self, metric: str) -> bool:
        """Whether there is a prior or any data to predict the metric from."""
        data = self.training_data[self.outcomes.index(metric)]
        return metric in self.target.priors or len(data.X) > 0


class DKNAcquisition(Acquisition):
    """Ax's optimisation of an acquisition function that steers clear of failed trials."""

    acqf: AcquisitionFunction

    def _instantiate_acquisition(self) -> None:
        surrogate, trials = self.surrogate, self.options["trials"]
        self.X_pending = trials.pending if len(trials.pending) else None
        inner = coverage(trials) if self.options["spread"] else None
        if inner is None and surrogate.target.priors:
            models = getattr(surrogate.model, "models", [surrogate.model])
            known = zip(models, surrogate.outcomes, strict=True)
            none = torch.zeros(0, len(models)), torch.zeros(0, 1)
            A, b = self.options["constraints"] or none
            models = [model if surrogate.knows(metric) else None for model, metric in known]
            problem = Problem(models, self._full_objective_weights, A, b[:, 0])
            has_data = self.X_observed is not None
            inner = own_acquisition(problem, trials, has_data, self.options["default"])
        self._is_own = inner is not None
        if inner is None:
            super()._instantiate_acquisition()
            inner = self.acqf
        self.acqf = (
            inner if isinstance(inner, OneShotAcquisitionFunction) else guarded(inner, trials)
        )
        self.models_used, self.acq_function_sequence = [surrogate.model_name_by_metric], None
        # From here on Ax reads this only as the settings that a discrete search must skip.
        self.X_pending = trials.visited if len(trials) else None

    def optimize(self, search_space_digest: Any, **kwargs: Any) -> tuple[Tensor, Tensor, Tensor]:
        if not search_space_digest.discrete_choices:
            inner: dict[str, int] = {}
            if kwargs.get("inequality_constraints"):  # the default walk to feasible starts is slow
                inner |= {"n_burnin": 1000, "n_thinning": 3}
            options: dict[str, Any] = {"options": inner}
            if self._is_own:  # closed forms are cheap in bulk, and have few distinct peaks
                inner |= {"init_batch_limit": 1024, "maxiter": 60}
                options["num_restarts"] = RESTARTS
            kwargs["optimizer_options"] = options | (kwargs.get("optimizer_options") or {})
        return super().optimize(search_space_digest=search_space_digest, **kwargs)


class DKNGenerator(BoTorchGenerator):
    """Generates from the priors; without any, from Ax's standard GP, or by spreading out."""

    trials: Trials

    def __init__(
        self,
        priors: Priors | None = None,
        spread: bool = False,
        botorch_acqf_class: type[AcquisitionFunction] | None = None,
        botorch_acqf_options: dict[str, Any] | None = None,
    ) -> None:
        standard = ModelConfig(name="default", outcome_transform_classes=[Standardize])
        super().__init__(
            surrogate=DKNSurrogate(SurrogateSpec([standard], allow_batched_models=False)),
            acquisition_class=DKNAcquisition,
            botorch_acqf_class=botorch_acqf_class,
            botorch_acqf_options=botorch_acqf_options,
        )
        self.priors, self.spread = {} if priors is None else priors, spread

    def gen(self, n: int, search_space_digest: Any, torch_opt_config: Any) -> TorchGenResults:
        """One setting at a time, each with those before it as running."""
        points = []
        for _ in range(n):
            with quiet():
                result = super().gen(1, search_space_digest, torch_opt_config)
            points.append(result.points)
            self.trials = self.trials.started(result.points)
        return replace(result, points=torch.cat(points), weights=result.weights.repeat(n))

    def _instantiate_acquisition(
        self, torch_opt_config: Any, acq_options: dict[str, Any] | None = None, **kwargs: Any
    ) -> Acquisition:
        options = {
            "trials": self.trials,
            "spread": self.spread,
            "constraints": torch_opt_config.outcome_constraints,
            "default": self._user_specified_botorch_acqf_class is None,
        }
        self.use_p_feasible = all(len(data.X) for data in self.surrogate.training_data)
        return super()._instantiate_acquisition(
            torch_opt_config=torch_opt_config, acq_options=(acq_options or {}) | options, **kwargs
        )


class DKNAdapter(TorchAdapter):
    """Ax's adapter, able to start without data and aware of failed trials."""

    _notes: Sequence[str] = ()

    def _fit(self, search_space: Any, experiment_data: Any, **kwargs: Any) -> None:
        target = self.generator.surrogate.target = Target(self._experiment, self.generator.priors)
        self.generator.trials = target.overall(target.coordinates.tensor([]))
        if target.notes != self._notes:
            self._notes = target.notes
            warn("The experiment's parameters differ from the prior's:", target.notes)
        self._last_experiment_data = None  # Ax would skip the fit if only the search space changed
        super()._fit(search_space=search_space, experiment_data=experiment_data, **kwargs)

    def _convert_experiment_data(
        self, experiment_data: Any, outcomes: list[str], parameters: list[str], **kwargs: Any
    ) -> tuple[list[SupervisedDataset], list[str], None]:
        target, found = self.generator.surrogate.target, {}
        if measured := [name for name in outcomes if name in experiment_data.metric_signatures]:
            datasets, names, _ = super()._convert_experiment_data(
                experiment_data=experiment_data, outcomes=measured, parameters=parameters, **kwargs
            )
            found = dict(zip(names, datasets, strict=True))
        names, datasets = sorted({*outcomes, *target.optimised, *target.priors}), []
        for name in names:
            X = target.coordinates.tensor([])
            data = found.get(name) or SupervisedDataset(
                X, X[:, :1], feature_names=parameters, outcome_names=[name]
            )
            keep = data.Y[:, 0].isfinite()
            if name in target.trials:
                trials = target.trials[name]
                keep &= ~is_among(trials.space, data.X, trials.failed) | (
                    is_among(trials.space, data.X, trials.measured[0])
                    & ~torch.isin(data.Y[:, 0], trials.Y[~trials.ok])
                )
            datasets.append(_rows(data, keep, noise=True))
        return datasets, names, None

    def _gen(self, pending_observations: dict[str, list], **kwargs: Any) -> Any:
        target = self.generator.surrogate.target
        running = {
            tuple(point.parameters[name] for name in self.parameters): None
            for metric in target.objectives
            for point in pending_observations.get(metric, [])
        }
        trials = target.overall(target.coordinates.tensor(map(list, running)))
        # Ax lists abandoned trials as running. Here they count as failed.
        ended = is_among(trials.space, trials.pending, trials.failed)
        self.generator.trials = replace(trials, pending=trials.pending[~ended])
        return super()._gen(pending_observations={}, **kwargs)

    def _predict(self, observation_features: list, **kwargs: Any) -> list[ObservationData]:
        known = [i for i, name in enumerate(self.outcomes) if self.generator.surrogate.knows(name)]
        names = [self.outcomes[i] for i in known]
        return [
            ObservationData(names, data.means[known], data.covariance[known][:, known])
            for data in super()._predict(observation_features=observation_features, **kwargs)
        ]


def _rows(data: SupervisedDataset, keep: Tensor, noise: bool) -> SupervisedDataset:
    Yvar = data.Yvar[keep] if noise and data.Yvar is not None else None
    names = {"feature_names": data.feature_names, "outcome_names": data.outcome_names}
    return SupervisedDataset(data.X[keep], data.Y[keep], Yvar=Yvar, **names)


class DKNNode(GenerationNode):
    """A node whose predictions are always those of the priors on the data as it stands."""

    _fitted_to: object = None
    _choice: tuple[object, str] = (None, "")

    def leader(self) -> "DKNNode":
        """This node if it has priors, and otherwise the strategy's node that does."""
        nodes = [self, *self.generation_strategy.nodes_by_name.values()]
        ours = (node for node in nodes if isinstance(node, DKNNode))
        return next((n for n in ours if "priors" in n.generator_spec.generator_kwargs), self)

    def origin(self, experiment: Experiment) -> str:
        """The policy's choice for the next trial. Ax asks several times for each."""
        unattached = []  # earlier trials of the batch that is being generated
        for run in reversed(self.generation_strategy._generator_runs):
            if any(arm.signature in experiment.arms_by_signature for arm in run.arms):
                break
            unattached += run.arms
        if (state := (_state(experiment), len(unattached))) != self._choice[0]:
            priors = self.generator_spec.generator_kwargs["priors"]
            self._choice = state, Target(experiment, priors).origin(unattached)
        return self._choice[1]

    def _fit(self, experiment: Experiment, data: Any = None, **kwargs: Any) -> None:
        state, spec = _state(experiment), self.generator_spec
        if spec._fitted_adapter is not None:
            if data is None and state == self._fitted_to:
                return
            if spec._fitted_adapter._optimization_config is not experiment.optimization_config:
                spec._fitted_adapter = None
        super()._fit(experiment=experiment, data=data, **kwargs)
        self._fitted_to = state if data is None else None

    @property
    def _fitted_adapter(self) -> Any:
        try:
            (leader := self.leader())._fit(self.experiment)
        except Exception:
            # Ax reads this while saving, after it has emptied the file. Generating reports it.
            return None
        return leader.generator_spec._fitted_adapter


def _state(experiment: Experiment) -> tuple:
    """Whatever a fit depends on, in a form that is cheap to compare."""
    statuses = [(index, trial.status) for index, trial in experiment.trials.items()]
    data = experiment.lookup_data().full_df[["mean", "sem"]].to_numpy(float).tobytes()
    setup = repr(experiment.search_space), repr(experiment.optimization_config)
    return id(experiment), statuses, data, setup


class DKNPolicyChooses(TransitionCriterion):
    """Met when the policy picks the node named `transition_to` for the next trial."""

    def is_met(self, experiment: Experiment, curr_node: GenerationNode) -> bool:
        return curr_node.leader().origin(experiment) == self.transition_to.lower()


def encode_node(node: DKNNode) -> dict[str, Any]:
    """Ax's own encoding, less the second copy of the spec, which would repeat the weights."""
    fields = generation_node_to_dict(node)
    del fields["generator_spec_to_gen_from"]
    fields["pausing_criteria"] = fields.pop("generation_pausing_criteria")
    return {k: v for k, v in fields.items() if v} | {"format_version": FORMAT_VERSION}


def decode_node(format_version: int, **fields: Any) -> DKNNode:
    """The inverse of `encode_node`."""
    if format_version != FORMAT_VERSION:
        raise ValueError(
            f"The snapshot has format version {format_version}, and this release reads version "
            f"{FORMAT_VERSION}. It comes from a newer release: upgrade botorch_dkn."
        )
    named = fields.pop("input_constructors", {})
    constructors = {InputConstructorPurpose[key]: value for key, value in named.items()}
    return DKNNode(**fields, input_constructors=constructors)
