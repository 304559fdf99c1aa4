"""The nodes of our generation strategy, and their form in a snapshot."""

from typing import Any

from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_node_input_constructors import InputConstructorPurpose
from ax.generation_strategy.transition_criterion import TransitionCriterion
from ax.storage.json_store.encoders import generation_node_to_dict

from botorch_dkn.ax.generators import DKNGenerators

NODES = {"dkn": "DKN", "gp": "GP", "spread": "Spread"}  # by the origin of a trial
_NAMED_AS = {"baseline": "dkn", "random": "spread"}  # origins that have no node of their own
FORMAT_VERSION = 3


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
        return next((n for n in ours if n.generator_spec.generator_enum is DKNGenerators.DKN), self)

    def gen(self, **kwargs: Any) -> GeneratorRun | None:
        leader = self.leader()
        if not _chooses(leader):
            return super().gen(**kwargs)
        run = GenerationNode.gen(leader, **kwargs)
        assert run is not None  # only an input constructor skips a node, and this one has none
        origin = (run.gen_metadata or {}).get("origins", ["spread"])[0]
        run._generation_node_name = leader.chosen = NODES[_NAMED_AS.get(origin, origin)]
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


def _chooses(node: GenerationNode) -> bool:
    """Whether a node is part of a strategy that names each trial's node after its origin."""
    return any(isinstance(rule, DKNPolicyChooses) for rule in node.transition_criteria)


def _state(experiment: Experiment) -> tuple:
    """Whatever a fit depends on, in a form that is cheap to compare."""
    statuses = [
        (index, trial.status, len(trial.abandoned_arms), trial.run_metadata.get("measured"))
        for index, trial in experiment.trials.items()
    ]
    table = experiment.lookup_data().full_df
    data = table.filter(["mean", "sem", "step"]).to_numpy(float).tobytes()
    setup = repr(experiment.search_space), repr(experiment.optimization_config)
    return id(experiment), statuses, data, setup


class DKNPolicyChooses(TransitionCriterion):
    """Met when the latest trial's origin is the node named `transition_to`."""

    def is_met(self, experiment: Experiment, curr_node: GenerationNode) -> bool:
        return isinstance(curr_node, DKNNode) and curr_node.leader().chosen == self.transition_to


def encode_node(node: DKNNode) -> dict[str, Any]:
    """Ax's own encoding, less the second copy of the spec, which would repeat the weights."""
    fields = generation_node_to_dict(node)
    del fields["generator_spec_to_gen_from"]
    fields["pausing_criteria"] = fields.pop("generation_pausing_criteria")
    return {k: v for k, v in fields.items() if v} | {"format_version": FORMAT_VERSION}


def decode_node(format_version: int, **fields: Any) -> DKNNode:
    """The inverse of `encode_node`."""
    if format_version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The snapshot has format version {format_version}, and this release reads up to "
            f"{FORMAT_VERSION}. It comes from a newer release: upgrade botorch_dkn."
        )
    named = fields.pop("input_constructors", {})
    constructors = {InputConstructorPurpose[key]: value for key, value in named.items()}
    node = DKNNode(**fields, input_constructors=constructors)
    if format_version < 3 and node.generator_spec.generator_enum is DKNGenerators.DKN:
        node.generator_spec.generator_kwargs["fallback"] = _chooses(node)  # only this showed it
    return node
