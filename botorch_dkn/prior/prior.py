"""The result of meta-training."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from botorch_dkn._util import FilePath, count, unknown_name
from botorch_dkn.files import write_atomically
from botorch_dkn.prior.audit import sources_table
from botorch_dkn.prior.destination import check_destination
from botorch_dkn.prior.file import PRIOR, from_bytes, to_bytes
from botorch_dkn.prior.learned import Learned
from botorch_dkn.space import Space
from botorch_dkn.space.conditions import described
from botorch_dkn.space.parameters import Parameter

if TYPE_CHECKING:
    from botorch_dkn.model.parts import Parts


class _UnknownOutcome(KeyError, ValueError):
    __str__ = ValueError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class DKNPrior:
    """What `meta_train` learned about a family of systems. Get one from there or from `load`.

    A prior never changes, so any number of models, optimisers and experiments can share it.
    Printing it gives a summary, and `prior["overshoot"]` is the prior of that outcome alone.
    """

    _learned: Learned

    @property
    def space(self) -> Space:
        """The parameters, in the order of the columns of `X`."""
        return self._learned.space

    @property
    def bounds(self) -> Tensor:
        """`2 x d` bounds in your units."""
        return self.space.bounds

    @property
    def minimize(self) -> bool:
        """Whether a smaller first outcome is better. Predictions are never negated."""
        return self._learned.minimize

    @property
    def outcome(self) -> str | None:
        """The first outcome's name, if the tasks gave one."""
        return self._learned.outcomes[0].name

    @property
    def outcomes(self) -> list[str]:
        """The name of each outcome that has one."""
        return [outcome.name for outcome in self._learned.outcomes if outcome.name]

    @property
    def context(self) -> list[str]:
        """The names of the context variables that it was trained with."""
        return self._learned.variables.names

    @property
    def conditions(self) -> list[str]:
        """The names of the columns of `space` that the world sets anew for each trial."""
        return list(self._learned.conditions)

    @property
    def note(self) -> str:
        """The text that was given to `meta_train`, or an empty one."""
        return self._learned.note

    @property
    def sources(self) -> pd.DataFrame:
        """The tasks that it learned from, by name, in the order in which they were given.

        The columns are the `rows` that were used, the `lowest` and the `highest` value of the first
        outcome, the `agreement`, and the context. The agreement is the rank correlation of a task's
        outcomes with the average of the other tasks' fitted curves. A prior from a release that
        kept no such list has a row for each of its curves, with an estimate of its range alone.
        """
        return sources_table(*self._learned.audit, self.context)

    def __getitem__(self, outcome: str) -> "DKNPrior":
        if outcome not in (labels := self._learned.labels):
            raise _UnknownOutcome(str(unknown_name("outcome", outcome, labels)))
        chosen = self._learned.outcomes[labels.index(outcome)]
        own = replace(self._learned, outcomes=(chosen,), minimizes={})
        if outcome == labels[0]:
            return DKNPrior(own)
        # If the tasks gave a later outcome no direction, only its warp tells which way is bad.
        known = outcome in self._learned.minimizes
        minimize = self._learned.minimizes.get(outcome, chosen.units.warp.sign <= 0)
        return DKNPrior(replace(own, minimize=minimize, directed=known, leading=known))

    __iter__ = None  # indexing by name does not make it a sequence

    @property
    def recipe(self) -> dict[str, Any]:
        """The recipe's `name` and the value of each of its options."""
        first = self._learned.outcomes[0]
        return {"name": first.training.recipe, **asdict(first.recipe)}

    @property
    def training_curve(self) -> list[tuple[int, float, float]]:
        """For each check during training: the step, the batches' loss and the whole tasks' loss.

        Losses are negative log likelihoods for each row of the first outcome.
        """
        return list(self._learned.outcomes[0].training.curve)

    def parts(
        self,
        *,
        space: Iterable[Parameter] | None = None,
        bounds: Tensor | None = None,
        context: Mapping[str, Any] | None = None,
        batch_shape: Sequence[int] = (),
    ) -> "Parts":
        """The first outcome's mean, kernel and outcome transform, for a model of your own.

        Args:
            space: The target's parameters, where they differ from the prior's. They are matched by
                name, and the modules take a column for each.
            bounds: `2 x d` bounds, where only those differ.
            context: What is known about the target, by name. Any of it may be missing.
            batch_shape: That of a batch of models. As with any kernel, a fit needs it.

        Returns:
            New modules. Fitting them changes neither the prior nor those of another call.

        Examples:
            >>> from botorch.models import SingleTaskGP
            >>> from gpytorch.kernels import PeriodicKernel, ScaleKernel
            >>> from botorch_dkn import meta_train
            >>> from botorch_dkn.systems import PaperSystem, source_tasks
            >>> prior = meta_train(source_tasks(PaperSystem, n_tasks=4, n_trials=8), steps=40)
            >>> X, parts = prior.space.sample(6, seed=0), prior.parts()
            >>> model = SingleTaskGP(
            ...     X,
            ...     PaperSystem()(X),
            ...     mean_module=parts.mean_module,
            ...     covar_module=parts.covar_module + ScaleKernel(PeriodicKernel()),
            ...     outcome_transform=parts.outcome_transform,
            ... )
            >>> model.posterior(X).mean.shape
            torch.Size([6, 1])
        """
        # The models are built on this class, so they cannot be imported before it.
        from botorch_dkn.model.parts import parts_of
        from botorch_dkn.model.placement import place_alone

        return parts_of(place_alone(self, space, bounds, context), batch_shape)

    def save(self, path: FilePath) -> None:
        """Writes the prior as a safetensors file. A failure leaves any existing file intact.

        It does not replace a run, a table or a read-only file.

        Args:
            path: The file to write.
        """
        check_destination(path, "prior")
        write_atomically(path, to_bytes(self._learned))

    @classmethod
    def load(cls, path: FilePath, *, encoder: torch.nn.Module | None = None) -> "DKNPrior":
        """Reads a file that `save` wrote. Nothing in the file is executed.

        Args:
            path: The file.
            encoder: For a prior trained with your own encoder, a module of the same architecture.
                A copy of it receives the stored weights.

        Returns:
            The prior, on the CPU.

        Raises:
            ValueError: If the file is damaged, too large, not a prior, or of a newer format, or if
                the encoder computes something else than it did in training.
        """
        return cls(from_bytes(PRIOR.read(path), str(path), encoder))

    def __deepcopy__(self, memo: dict[int, Any]) -> "DKNPrior":
        return self

    def __repr__(self) -> str:
        training = self._learned.outcomes[0].training
        lines = [
            f"DKNPrior to {'minimise' if self.minimize else 'maximise'} "
            + (self.outcome or "the outcome"),
            f"  learned from {count(training.tasks, 'task')} and {count(training.rows, 'row')}, "
            f"with outcomes from {training.lowest:.4g} to {training.highest:.4g}",
            f"  recipe {training.recipe!r}, {count(training.steps, 'step')}"
            + (", interrupted" if self._learned.interrupted else ""),
        ]
        lines += [f"  note: {self.note}"] * bool(self.note)
        lines += [f"  {line}" for line in described(self.space, self.conditions)]
        for other in self._learned.outcomes[1:]:
            record = other.training
            verb = {True: ", to minimise", False: ", to maximise", None: ""}[
                self._learned.minimizes.get(other.name or "")
            ]
            span = f"from {record.lowest:.4g} to {record.highest:.4g}"
            lines.append(f"  also {other.name}, {span}{verb}")
        if (remainder := self._learned.outcomes[0].remainder) is not None:
            lines.append(f"  also learning curves, up to a progression of {remainder.end:g}")
        lines += ["  also where trials fail"] * (self._learned.failure is not None)
        lines += [f"  {count(len(self.context), 'context variable')}:"] * bool(self.context)
        return "\n".join(lines + [f"    {variable}" for variable in self._learned.variables])


def learned_by(prior: object) -> Learned:
    """The inside of a prior, for the rest of the package."""
    if not isinstance(prior, DKNPrior):
        raise TypeError(
            f"prior is a {type(prior).__name__}. Give a DKNPrior, from meta_train(tasks) or "
            "DKNPrior.load(path)."
        )
    return prior._learned
