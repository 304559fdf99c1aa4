"""The options of a run in Ax. They are the generator's arguments, so snapshots hold them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from ax.storage.botorch_modular_registry import ACQUISITION_FUNCTION_REGISTRY
from botorch.acquisition import AcquisitionFunction

from botorch_dkn._util import as_list, warn
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.decision.botorch_acquisition import copied
from botorch_dkn.decision.botorch_classes import check_class
from botorch_dkn.decision.goal import check_shares
from botorch_dkn.history.context import as_context
from botorch_dkn.prior.variables import check_context_names
from botorch_dkn.space.conditions import as_table


@dataclass(frozen=True)
class Options:
    """`dkn_generation_strategy` describes these. Most go to `Setup` under the same name."""

    priors: Priors | None = None
    context: Mapping[str, Any] | None = None
    risk: float | None = None
    max_step: float | None = None
    fallback: bool = False  # only a whole strategy has the nodes to fall back on
    drift: bool = False
    seed: int | None = None
    constraints: Iterable[str] | None = None
    conditions: Iterable[str] | None = None
    expected_conditions: Any = None
    botorch_acqf_class: type[AcquisitionFunction] | None = None
    botorch_acqf_options: Mapping[str, Any] | None = None

    def checked(self) -> Self:
        """A user's options as values that Ax can store, or an error if one is not valid."""
        prior = self.priors
        if isinstance(prior, Mapping) and not prior:
            raise ValueError(
                "The dictionary of priors is empty. Give a prior for at least one metric."
            )
        priors = list(prior.values()) if isinstance(prior, Mapping) else [prior]
        variables = [name for each in priors for name in loaded(each).context]
        context = as_context(self.context)
        check_context_names(context, variables)
        check_shares(self.risk, self.max_step)
        acqf_options = copied(self.botorch_acqf_options or {})
        if self.botorch_acqf_class is not None:
            check_class(self.botorch_acqf_class, acqf_options)
            _check_storable(self.botorch_acqf_class)
        elif acqf_options:
            warn("An option does not apply:", ["botorch_acqf_options needs botorch_acqf_class."])
        return replace(
            self,
            priors=dict(prior) if isinstance(prior, Mapping) else prior,
            fallback=bool(self.fallback),
            context=context or None,
            risk=self.risk and float(self.risk),
            max_step=self.max_step and float(self.max_step),
            botorch_acqf_options=acqf_options or None,
            drift=bool(self.drift),
            seed=None if self.seed is None else int(self.seed),
            constraints=as_list(self.constraints) or None,
            conditions=as_list(self.conditions) or None,
            expected_conditions=as_table(self.expected_conditions) or None,
        )

    def stated(self) -> dict[str, Any]:
        """Those that differ from their defaults."""
        values = {field: getattr(self, field.name) for field in fields(self)}
        return {field.name: value for field, value in values.items() if value is not field.default}

    def of_the_run(self) -> dict[str, Any]:
        """Arguments of `Setup`."""
        stated = self.stated()
        stated["fallback"] = stated.pop("priors", None) is None or self.fallback
        return stated


def _check_storable(kind: type[AcquisitionFunction]) -> None:
    if kind not in ACQUISITION_FUNCTION_REGISTRY:
        notes = [
            f"Its registry lacks {kind.__name__}, so a save would fail and leave an empty file.",
            "Pass the class to ax.storage.botorch_modular_registry.register_acquisition_function"
            " before you build the strategy, and before you load it.",
        ]
        warn("Ax cannot store this strategy:", notes)
