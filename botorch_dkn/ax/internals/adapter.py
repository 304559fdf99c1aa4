"""Ax's adapter, generator and surrogate, which leave the choice of a trial to the run."""

import functools
from dataclasses import replace
from typing import Any, cast

import torch
from ax.adapter.base import GenResults
from ax.adapter.data_utils import ExperimentData
from ax.adapter.torch import TorchAdapter
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.parameter import FixedParameter
from ax.core.search_space import SearchSpace, SearchSpaceDigest
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import Surrogate, SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.models import SingleTaskGP
from botorch.utils.datasets import SupervisedDataset

from botorch_dkn._util import quiet, warn
from botorch_dkn.ax.columns import target_values
from botorch_dkn.ax.internals.hooks import wrap_ax
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.target import CONFIRMING, Target
from botorch_dkn.ax.transform import ToColumns
from botorch_dkn.decision.choose import Exhausted
from botorch_dkn.decision.importance import total_effects
from botorch_dkn.history.trials import Status
from botorch_dkn.run import Warner


class SpaceUsedUp(SearchSpaceExhausted, ValueError):
    """Tells Ax that the optimisation is complete."""


class DKNSurrogate(Surrogate):
    """A `DKNModel` for each metric with a prior, and a standard GP for any other."""

    target: Target

    def _construct_model(self, dataset: SupervisedDataset, *_: Any, **__: Any) -> Any:
        model, keys = self.target.model(dataset.outcome_names[0])
        if len(dataset.X) < len(keys):  # a fold of a cross-validation
            assert dataset.Yvar is not None
            model = replace(
                model, X=dataset.X, y=dataset.Y[:, 0], Yvar=dataset.Yvar[:, 0], estimated=None
            )
        if model.prior is None and not len(model.y):  # holds the metric's place; nothing reads it
            with quiet():
                return SingleTaskGP(dataset.X, dataset.Y, outcome_transform=None)
        return model.gp if model.prior is None else model.dkn

    def clone_reset(self) -> "DKNSurrogate":
        clone = cast(DKNSurrogate, super().clone_reset())
        clone.target = self.target
        return clone


class DKNGenerator(BoTorchGenerator):
    """Holds the options, and the models that Ax predicts from. The adapter generates."""

    @functools.wraps(Options.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, **options: Any) -> None:
        spec = SurrogateSpec([ModelConfig(name="default")], allow_batched_models=False)
        super().__init__(surrogate=DKNSurrogate(spec))
        self.options = Options(**options)
        wrap_ax()  # a strategy that was unpickled has been neither built nor read


class DKNAdapter(TorchAdapter):
    """Ax's adapter, which reads the experiment as a `Target` and leaves the choice to its run."""

    target: Target
    generator: DKNGenerator

    @functools.wraps(TorchAdapter.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, *, experiment: Experiment, generator: DKNGenerator, **kwargs: Any) -> None:
        self.generator, self._warner = generator, Warner(CONFIRMING)
        self._read(experiment, kwargs.get("data"))
        # Added here and not in the registry, so that an experiment's trials load without us.
        kwargs["transforms"] = [ToColumns]
        super().__init__(experiment=experiment, generator=generator, **kwargs)

    def _read(self, experiment: Experiment, data: Any) -> None:
        self.target = Target(experiment, data, self.generator.options)
        cast(DKNSurrogate, self.generator.surrogate).target = self.target
        self._warner.about_placement(self.target.run)
        self._last_experiment_data = None  # Ax would skip the fit if only the search space changed

    def _process_and_transform_data(self, experiment: Experiment, data: Any = None) -> Any:
        self._read(experiment, data)
        return super()._process_and_transform_data(experiment=experiment, data=data)

    def _set_and_filter_training_data(
        self, experiment_data: ExperimentData, search_space: SearchSpace
    ) -> ExperimentData:
        """Ax's best point, frontier and cross-validation see only the arms that ran well."""
        good = set(self.target.answering)
        arms, observed = experiment_data.arm_data, experiment_data.observation_data
        kept = (frame.loc[[key[:2] in good for key in frame.index]] for frame in (arms, observed))
        return super()._set_and_filter_training_data(ExperimentData(*kept), search_space)

    def _convert_experiment_data(
        self,
        experiment_data: ExperimentData,
        outcomes: list[str],
        parameters: list[str],
        search_space_digest: SearchSpaceDigest | None,
    ) -> tuple[list[SupervisedDataset], list[str], None]:
        fitted = set(self.get_training_data(filter_in_design=True).arm_data.index)
        datasets, held_out = [], fitted - set(experiment_data.arm_data.index)
        for metric in self.target.metrics:
            model, keys = self.target.model(metric)
            rows = torch.tensor([key not in held_out for key in keys], dtype=torch.bool)
            X, Y, Yvar = model.X[rows], model.y[rows, None], model.Yvar[rows, None]
            datasets.append(
                SupervisedDataset(X, Y, feature_names=parameters, outcome_names=[metric], Yvar=Yvar)
            )
        return datasets, self.target.metrics, None

    def gen(
        self,
        n: int,
        search_space: Any = None,
        optimization_config: Any = None,
        pending_observations: Any = None,
        fixed_features: Any = None,
        model_gen_options: Any = None,
    ) -> GeneratorRun:
        """Ax's own, with the region and the goal read before Ax transforms them."""
        own, columns = search_space or self._search_space, self.target.columns
        held = own.get_disabled_parameter_fixed_features(fixed_features)
        fixed = held.parameters if held else {}
        notes = [
            f"{name!r} is held at its target value {value!r}. Trials at other values still inform "
            "the model."
            for name, value in target_values(own).items()
            if name not in fixed
        ]
        warn("A prior does not choose among fidelities or tasks:", self._warner.unsaid(notes))
        run = self.target.run_for(optimization_config or self._optimization_config)
        run = run.with_seed(self.target.seed)  # the fit may be from before Ax set its seed
        constant = {n: p.value for n, p in own.parameters.items() if isinstance(p, FixedParameter)}
        self._today = run.split(constant | fixed)[1]
        self._run = run.within(columns.searched(own, run.split(fixed)[0]))
        # Attached trials are known from the experiment. Any others are of the batch being made.
        listed = (p for each in (pending_observations or {}).values() for p in each)
        loose = {
            repr(p.parameters): p.parameters
            for p in listed
            if p.trial_index not in self._experiment.trials
        }
        self._batch = (rows := columns.rows(loose.values()))[columns.expressed(rows)]
        return super().gen(n, search_space, optimization_config, None, None, model_gen_options)

    def _gen(self, n: int, *_: Any, **__: Any) -> GenResults:
        run, names = self._run, self.target.columns.space.names
        self._warner.about_setup(run)
        self._warner.about_record(run)
        self._warner.about_baseline(run)
        attached = run.settled(torch.cat([run.trials.pending, run.trials.failed]))
        known = run.space.among(run.settled(self._batch), attached)
        run = run.with_pending(self._batch[~known])
        if self._forbids_repeats and run.untried() == 0:
            raise SpaceUsedUp("Every setting has been tried or is running. Widen the search space.")
        try:
            new = run.asked(n, None, self._today).trials.rows[-n:]
        except Exhausted as error:
            raise SpaceUsedUp(str(error)) from None
        features = [ObservationFeatures(dict(zip(names, row.x, strict=True))) for row in new]
        metadata = {"origins": [row.origin for row in new]}
        if unknown := [name for name in self.target.conditions if name not in self._today]:
            metadata["unknown"] = unknown
        return GenResults(features, [1.0] * n, gen_metadata=metadata)

    @property
    def _forbids_repeats(self) -> bool:
        """An Orchestrator would measure the same settings until its budget is spent."""
        return self._experiment.runner is not None and not self.generator.options.drift

    def room(self) -> int | None:
        """How many trials can still be made side by side, if there is a limit."""
        run = self.target.searched()
        if not self._forbids_repeats:
            run = run.keeping(Status.RUNNING, Status.FAILED)
        return run.untried()

    def feature_importances(self, metric_signature: str) -> dict[str, float]:
        """Each parameter's share of a metric's variation, as `DKNOptimizer.importance` has it."""
        model, region = self.target.on_average(metric_signature)
        if (forecaster := model.forecaster()) is None:
            raise ValueError(f"{metric_signature!r} has no prior and no data. Complete a trial.")
        shares = zip(region.space.names, total_effects(forecaster, region).tolist(), strict=True)
        return {name: share for name, share in shares if name in self._search_space.parameters}

    def _predict(
        self, observation_features: list, use_posterior_predictive: bool = False
    ) -> list[ObservationData]:
        models = [self.target.model(metric)[0] for metric in self.outcomes]
        known = [i for i, model in enumerate(models) if model.prior is not None or len(model.y)]
        names = [self.outcomes[i] for i in known]
        return [
            ObservationData(names, data.means[known], data.covariance[known][:, known])
            for data in super()._predict(observation_features, use_posterior_predictive)
        ]
