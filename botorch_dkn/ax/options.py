"""The options of a run in Ax. They are the generator's arguments, so snapshots hold them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from botorch.acquisition import AcquisitionFunction

from botorch_dkn._util import as_list, listing, warn
from botorch_dkn.ax.storage import Priors, loaded
from botorch_dkn.decision.botorch_acquisition import copied
from botorch_dkn.decision.botorch_classes import check_class
from botorch_dkn.decision.goal import check_shares
from botorch_dkn.history.context import Context, as_context
from botorch_dkn.prior.variables import check_context_names
from botorch_dkn.space.conditions import Table, as_table


@dataclass(frozen=True)
class Options:
    """`dkn_generation_strategy` describes these. Most go to `Setup` under the same name."""

    priors: Priors | None = None
    context: Context | None = None
    risk: float | None = None
    max_step: float | None = None
    fallback: bool = False  # only a whole strategy has the nodes to fall back on
    drift: bool = False
    seed: int | None = None
    constraints: list[str] | None = None
    conditions: list[str] | None = None
    expected_conditions: Table | None = None
    botorch_acqf_class: type[AcquisitionFunction] | None = None
    botorch_acqf_options: dict[str, Any] | None = None

    @classmethod
    def names(cls) -> list[str]:
        """The options that a user gives by keyword."""
        return [field.name for field in fields(cls) if field.name not in ("priors", "fallback")]

    @classmethod
    def checked(cls, prior: Priors, given: Mapping[str, Any]) -> Self:
        """A user's options as values that Ax can store, or an error if one is not valid."""
        if unknown := [name for name in given if name not in cls.names()]:
            raise TypeError(f"Unknown option {listing(unknown)}. Use {listing(cls.names(), 20)}.")
        if isinstance(prior, Mapping) and not prior:
            raise ValueError(
                "The dictionary of priors is empty. Give a prior for at least one metric."
            )
        priors = list(prior.values()) if isinstance(prior, Mapping) else [prior]
        variables = [name for each in priors for name in loaded(each).context]
        options = cls(dict(prior) if isinstance(prior, Mapping) else prior, **given)
        context = as_context(options.context)
        check_context_names(context, variables)
        check_shares(options.risk, options.max_step)
        acqf_options = copied(options.botorch_acqf_options or {})
        if options.botorch_acqf_class is not None:
            check_class(options.botorch_acqf_class, acqf_options)
        elif acqf_options:
            warn("An option does not apply:", ["botorch_acqf_options needs botorch_acqf_class."])
        return replace(
            options,
            context=context or None,
            risk=options.risk and float(options.risk),
            max_step=options.max_step and float(options.max_step),
            botorch_acqf_options=acqf_options or None,
            drift=bool(options.drift),
            seed=None if options.seed is None else int(options.seed),
            constraints=as_list(options.constraints) or None,
            conditions=as_list(options.conditions) or None,
            expected_conditions=as_table(options.expected_conditions) or None,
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
