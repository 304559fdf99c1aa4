"""Subclasses of Ax's own classes. Every use of an underscored Ax name is in this module."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from ax.adapter.base import GenResults
from ax.adapter.data_utils import ExperimentData
from ax.adapter.torch import TorchAdapter
from ax.api.client import Client
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.parameter import FixedParameter
from ax.exceptions.core import SearchSpaceExhausted
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_node_input_constructors import InputConstructorPurpose
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.transition_criterion import TransitionCriterion
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import Surrogate, SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.global_stopping.strategies.base import BaseGlobalStoppingStrategy
from ax.service.utils.best_point_mixin import BestPointMixin
from ax.storage.json_store import decoder
from ax.storage.json_store.encoders import generation_node_to_dict
from botorch.models import SingleTaskGP
from botorch.utils.datasets import SupervisedDataset

from botorch_dkn._util import quiet, warn
from botorch_dkn.ax.columns import target_values
from botorch_dkn.ax.options import Options
from botorch_dkn.ax.target import CONFIRMING, Target
from botorch_dkn.ax.transform import ToColumns
from botorch_dkn.decision.choose import Exhausted
from botorch_dkn.decision.importance import total_effects
from botorch_dkn.history.trials import Status
from botorch_dkn.run import Warner

NODES = {"dkn": "DKN", "gp": "GP", "spread": "Spread"}  # by the origin of a trial
FORMAT_VERSION = 2
SINCE_VERSION_2 = {"constraints", "conditions", "expected_conditions", "seed"}  # options


def experiment_of(source: object) -> Experiment | None:
    """The experiment that `source` is or holds, if any."""
    held = (
        source._experiment if isinstance(source, Client) else getattr(source, "experiment", source)
    )
    return held if isinstance(held, Experiment) else None


def options_of(experiment: Experiment) -> dict[str, Any] | None:
    """The options that made the latest of our trials, but for the priors, or None without one."""
    trials = (trial for _, trial in sorted(experiment.trials.items(), reverse=True))
    ours = (run for t in trials for run in t.generator_runs if run._generator_key == "DKN")
    return next((run._generator_kwargs or {} for run in ours), None)


def strategy_of(source: object) -> GenerationStrategy | None:
    """The strategy of a client, if it has one."""
    return getattr(source, "_maybe_generation_strategy", None) or vars(source).get(
        "_generation_strategy"
    )


def strategy_options(strategy: GenerationStrategy | None) -> dict[str, Any] | None:
    """The options of our generator in a strategy, with its priors, or None if it has none."""
    known, ours = ["priors", *Options.names()], _generator_options(strategy)
    return next(({key: kwargs[key] for key in known if key in kwargs} for kwargs in ours), None)


def _generator_options(strategy: GenerationStrategy | None) -> list[dict[str, Any]]:
    nodes = strategy._nodes if strategy else ()
    specs = (spec for node in nodes for spec in node.generator_specs)
    return [spec.generator_kwargs for spec in specs if "priors" in (spec.generator_kwargs or {})]


def answer_with(best_trial: Callable[..., Any]) -> None:
    """Lets `best_trial` choose for `get_best_parameterization`, wherever it does not give None.

    Ax would take the best measurement of any time and task whenever its own test of fit fails,
    which it mostly does after a handful of trials. Other strategies are not affected.
    """
    original = BestPointMixin._get_best_trial

    @functools.wraps(original)
    def choose(
        experiment: Experiment,
        generation_strategy: GenerationStrategy,
        optimization_config: Any = None,
        trial_indices: Any = None,
        use_model_predictions: bool = True,
    ) -> Any:
        shared = experiment, generation_strategy, optimization_config
        ours = best_trial(*shared, use_model_predictions) if trial_indices is None else None
        return ours or original(*shared, trial_indices, use_model_predictions)

    BestPointMixin._get_best_trial = staticmethod(choose)


def pass_on_the_seed() -> None:
    """Lets a `Client` give its `random_seed` to our generators, which use no global generator."""
    original = Client.set_generation_strategy

    @functools.wraps(original)
    def set_strategy(self: Client, generation_strategy: GenerationStrategy) -> None:
        for options in _generator_options(generation_strategy) if self._random_seed else ():
            options.setdefault("seed", int(self._random_seed))
        original(self, generation_strategy)

    Client.set_generation_strategy = set_strategy


class SpaceUsedUp(SearchSpaceExhausted, ValueError):
    """Tells Ax that the optimisation is complete."""


class StoppingStrategy(BaseGlobalStoppingStrategy):
    """Ax's base class, with a public name for the method to fill in."""

    @abstractmethod
    def judge(self, experiment: Experiment) -> tuple[bool, str]:
        """Whether to stop, and why."""

    def _should_stop_optimization(self, experiment: Experiment, **_: Any) -> tuple[bool, str]:
        return self.judge(experiment)


class DKNSurrogate(Surrogate):
    """A `DKNModel` for each metric with a prior, and a standard GP for any other."""

    target: Target

    def _construct_model(self, dataset: SupervisedDataset, **_: Any) -> Any:
        model, keys = self.target.model(dataset.outcome_names[0])
        if len(dataset.X) < len(keys):  # a fold of a cross-validation
            model = replace(model, X=dataset.X, y=dataset.Y[:, 0], Yvar=dataset.Yvar[:, 0])
        if model.prior is None and not len(model.y):  # holds the metric's place; nothing reads it
            with quiet():
                return SingleTaskGP(dataset.X, dataset.Y, outcome_transform=None)
        return model.gp if model.prior is None else model.dkn

    def clone_reset(self) -> "DKNSurrogate":
        clone = super().clone_reset()
        clone.target = self.target
        return clone


class DKNGenerator(BoTorchGenerator):
    """Holds the options, and the models that Ax predicts from. The adapter generates."""

    @functools.wraps(Options.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, **options: Any) -> None:
        spec = SurrogateSpec([ModelConfig(name="default")], allow_batched_models=False)
        super().__init__(surrogate=DKNSurrogate(spec))
        self.options = Options(**options)


class DKNAdapter(TorchAdapter):
    """Ax's adapter, which reads the experiment as a `Target` and leaves the choice to its run."""

    target: Target

    @functools.wraps(TorchAdapter.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, *, experiment: Experiment, generator: DKNGenerator, **kwargs: Any) -> None:
        self.generator, self._warner = generator, Warner(CONFIRMING)
        self._read(experiment, kwargs.get("data"))
        # Added here and not in the registry, so that an experiment's trials load without us.
        kwargs["transforms"] = [ToColumns]
        super().__init__(experiment=experiment, generator=generator, **kwargs)

    def _read(self, experiment: Experiment, data: Any) -> None:
        self.target = Target(experiment, data, self.generator.options)
        self.generator.surrogate.target = self.target
        self._warner.about_placement(self.target.run)
        self._last_experiment_data = None  # Ax would skip the fit if only the search space changed

    def _process_and_transform_data(self, experiment: Experiment, data: Any = None) -> Any:
        self._read(experiment, data)
        return super()._process_and_transform_data(experiment=experiment, data=data)

    def _set_and_filter_training_data(self, experiment_data: ExperimentData, **kwargs: Any) -> Any:
        """Ax's best point, frontier and cross-validation see only the arms that ran well."""
        good = set(self.target.completed)
        arms, observed = experiment_data.arm_data, experiment_data.observation_data
        kept = (frame.loc[[key[:2] in good for key in frame.index]] for frame in (arms, observed))
        return super()._set_and_filter_training_data(ExperimentData(*kept), **kwargs)

    def _convert_experiment_data(
        self, experiment_data: ExperimentData, parameters: list[str], **_: Any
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

    def _gen(self, n: int, model_gen_options: Any = None, **_: Any) -> GenResults:
        run, names = self._run, self.target.columns.space.names
        self._warner.about_setup(run)
        self._warner.about_record(run)
        self._warner.about_baseline(run)
        attached = run.settled(torch.cat([run.trials.pending, run.trials.failed]))
        known = run.space.among(run.settled(self._batch), attached)
        fallback = bool((model_gen_options or {}).get("fallback"))
        run = replace(run, method=replace(run.method, fallback=fallback))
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
            rows = (row for row in run.reported.rows if row.status != Status.COMPLETED)
            run = run.with_record(replace(run.reported, rows=tuple(rows)))
        return run.untried()

    def feature_importances(self, metric_signature: str) -> dict[str, float]:
        """Each parameter's share of a metric's variation, as `DKNOptimizer.importance` has it."""
        model, region = self.target.on_average(metric_signature)
        if (forecaster := model.forecaster()) is None:
            raise ValueError(f"{metric_signature!r} has no prior and no data. Complete a trial.")
        shares = zip(region.space.names, total_effects(forecaster, region).tolist(), strict=True)
        return {name: share for name, share in shares if name in self._search_space.parameters}

    def _predict(self, observation_features: list, **kwargs: Any) -> list[ObservationData]:
        models = [self.target.model(metric)[0] for metric in self.outcomes]
        known = [i for i, model in enumerate(models) if model.prior is not None or len(model.y)]
        names = [self.outcomes[i] for i in known]
        return [
            ObservationData(names, data.means[known], data.covariance[known][:, known])
            for data in super()._predict(observation_features=observation_features, **kwargs)
        ]


class DKNNode(GenerationNode):
    """A node whose predictions are always those of the priors on the data as it stands.

    The nodes of one strategy share the adapter of the one that has the priors. `choose` says which
    of them a trial is from.
    """

    _fitted_to: object = None
    chosen = ""  # on that node: the name of the node that made the latest trial

    def leader(self) -> "DKNNode":
        """This node if it has priors, and otherwise the strategy's node that does."""
        others = (
            self._generation_strategy.nodes_by_name.values() if self._generation_strategy else ()
        )
        ours = (node for node in (self, *others) if isinstance(node, DKNNode))
        return next((n for n in ours if "priors" in n.generator_spec.generator_kwargs), self)

    def gen(self, **kwargs: Any) -> GeneratorRun | None:
        leader = self.leader()
        if not any(isinstance(rule, DKNPolicyChooses) for rule in leader.transition_criteria):
            return super().gen(**kwargs)
        run = GenerationNode.gen(leader, **kwargs, model_gen_options={"fallback": True})
        origin = run.gen_metadata.get("origins", ["spread"])[0]
        run._generation_node_name = leader.chosen = NODES[origin]
        self.generation_strategy._maybe_transition_to_next_node(raise_data_required_error=False)
        return run

    def new_trial_limit(self, raise_generation_errors: bool = False) -> int:
        """Ax's own limit, or less in a small space. At least one is asked for, to end the run."""
        limit = super().new_trial_limit(raise_generation_errors)
        adapter = self._fitted_adapter
        if adapter is None or (room := adapter.room()) is None:
            return limit
        return max(room, 1) if limit == -1 else min(limit, max(room, 1))

    def _fit(self, experiment: Experiment, data: Any = None, **kwargs: Any) -> None:
        if (leader := self.leader()) is not self:
            leader._fit(experiment, data, **kwargs)
            return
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
            self._fit(self.experiment)
        except Exception:
            # Ax reads this while saving, after it has emptied the file. Generating reports it.
            return None
        return self.leader().generator_spec._fitted_adapter


def _state(experiment: Experiment) -> tuple:
    """Whatever a fit depends on, in a form that is cheap to compare."""
    statuses = [
        (index, trial.status, len(trial.abandoned_arms), trial.run_metadata.get("measured"))
        for index, trial in experiment.trials.items()
    ]
    data = experiment.lookup_data().full_df[["mean", "sem"]].to_numpy(float).tobytes()
    setup = repr(experiment.search_space), repr(experiment.optimization_config)
    return id(experiment), statuses, data, setup


class DKNPolicyChooses(TransitionCriterion):
    """Met when the latest trial's origin is the node named `transition_to`."""

    def is_met(self, experiment: Experiment, curr_node: GenerationNode) -> bool:
        return curr_node.leader().chosen == self.transition_to


def encode_node(node: DKNNode) -> dict[str, Any]:
    """Ax's own encoding, less the second copy of the spec, which would repeat the weights."""
    fields = generation_node_to_dict(node)
    del fields["generator_spec_to_gen_from"]
    fields["pausing_criteria"] = fields.pop("generation_pausing_criteria")
    version = 2 if SINCE_VERSION_2 & node.generator_spec.generator_kwargs.keys() else 1
    return {k: v for k, v in fields.items() if v} | {"format_version": version}


def decode_node(format_version: int, **fields: Any) -> DKNNode:
    """The inverse of `encode_node`."""
    if format_version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The snapshot has format version {format_version}, and this release reads up to "
            f"{FORMAT_VERSION}. It comes from a newer release: upgrade botorch_dkn."
        )
    named = fields.pop("input_constructors", {})
    constructors = {InputConstructorPurpose[key]: value for key, value in named.items()}
    return DKNNode(**fields, input_constructors=constructors)


def read_trials_in_order() -> None:
    """Lets Ax open a snapshot whose keys were reordered, as `jq -S` and some databases do.

    Its decoder numbers trials as they come, and fails if trial 10 stands before trial 2.
    """
    original = decoder.trials_from_json

    @functools.wraps(original)
    def in_order(experiment: Experiment, trials_json: dict, *args: Any, **kwargs: Any) -> Any:
        ordered = dict(sorted(trials_json.items(), key=lambda item: int(item[0])))
        return original(experiment, ordered, *args, **kwargs)

    decoder.trials_from_json = in_order
