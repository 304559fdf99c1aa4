"""The log of one past system."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from botorch_dkn._util import as_list, as_tensor, listing
from botorch_dkn.capacity import MAX_OUTCOMES, MAX_ROWS, check_limit
from botorch_dkn.history.context import as_context
from botorch_dkn.history.learning_curves import LearningCurves, check_progression
from botorch_dkn.history.trial_rows import TrialRows
from botorch_dkn.space import Space
from botorch_dkn.space.named import as_outcomes, as_settings, named_columns, space_around
from botorch_dkn.space.parameters import Parameter
from botorch_dkn.space.values import Value

UNNAMED = "outcome"  # what expressions and tables call an outcome that has no name


@dataclass(frozen=True)
class Conventions:
    """How a history's table was read, so that a new system's trials can be read alike.

    Attributes:
        task: The column that names the system.
        units: The unit that each column's numbers are in, where its cells or its header gave one.
        idle: The value that stands in where a conditional setting is blank.
        progression: The column that says how far a trial had got at each reading.
    """

    task: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    idle: Mapping[str, Value] = field(default_factory=dict)
    progression: str | None = None

    @classmethod
    def merged(cls, several: Iterable["Conventions"]) -> "Conventions":
        """All that any of them says. Where two differ, the earlier counts."""
        task, progression, units, idle = None, None, dict[str, str](), dict[str, Value]()
        for each in several:
            task, progression = task or each.task, progression or each.progression
            units = {**each.units, **units}
            idle = {**each.idle, **idle}
        return cls(task, units, idle, progression)


def outcome_names(outcome: str | Iterable[str]) -> list[str]:
    """One name or several, as a checked list."""
    names = [outcome] if isinstance(outcome, str) else list(outcome)
    check_limit(len(names), MAX_OUTCOMES, "outcomes", "Keep those that you optimise or constrain.")
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise ValueError(f"The outcomes are {listing(names) or 'none'}. Name each once, as text.")
    return names


def check_variances(Yvar: Tensor, what: str) -> None:
    """Refuses impossible noise variances. NaN stands for an unknown one."""
    if ((Yvar < 0) | Yvar.isinf()).any():
        raise ValueError(
            f"{what} has a negative or infinite value. Give noise variances, or NaN where unknown."
        )


def _marks(flags: Any, rows: int, what: str) -> Tensor:
    if flags is None:
        return torch.zeros(rows, dtype=torch.bool)
    return as_outcomes([None], flags, rows, what)[:, 0] > 0


class SourceTask:
    """The trials of one past system, in your units. Tensors and arrays are copied.

    Args:
        X: `n x d` settings, a categorical parameter as its index, or a DataFrame, which is matched
            by name. A column that is NaN throughout means that this system lacked the parameter.
        Y: `n x m` outcomes, or a DataFrame. NaN is a blank. Infinity, or a huge penalty in the
            first outcome, marks a failed trial.
        Yvar: `n x m` noise variances, if known. NaN marks one that is not.
        name: What messages and reports call this task.
        space: The parameters that the columns of `X` hold. With it, columns are matched to the
            prior's by name, so tasks may differ in order, in bounds and in which they have.
        outcome: The outcome's name, or a list of names for several.
        minimize: Whether a smaller first outcome is better, if the log says so. `meta_train` may
            override it.
        context: What is known about the system, as `{"payload": 3.2, "site": "north"}`.
        failed: `n` booleans that mark the trials that are known to have failed.
        conditions: The columns of `X` that the world set anew for each trial. They may have blanks.
        progression: For each row, how far its trial had got, such as the epoch. Rows with equal
            settings are then the readings of one trial, and make its learning curve. The task keeps
            one row of `X` and `Y` for each trial, with its last readings.
        stopped: `n` booleans that mark the rows of trials that were stopped early. The default is
            the trials that ended before 90% of the task's longest progression.
    """

    conventions = Conventions()
    constants: Mapping[str, Value] = {}  # what this system held fixed, and so has no column for
    minimizes: Mapping[str, bool] = {}  # the direction of each later outcome, where it has one
    curves: tuple[LearningCurves, ...] = ()  # for each outcome, if its trials reported as they went

    def __init__(
        self,
        X: Any,
        Y: Any,
        Yvar: Any = None,
        name: str | None = None,
        *,
        space: Iterable[Parameter] | None = None,
        outcome: str | Sequence[str] | None = None,
        minimize: bool | None = None,
        context: Mapping[str, Any] | None = None,
        failed: Any = None,
        conditions: str | Iterable[str] | None = None,
        progression: Any = None,
        stopped: Any = None,
    ) -> None:
        self.name = None if name is None else str(name)
        label = "the task" if name is None else f"task {self.name!r}"
        self.minimize, self.context = minimize, as_context(context, f"the context of {label}")
        self.conditions = as_list(conditions)
        columns = named_columns(X, f"X of {label}") if space is None else None
        self.inferred = columns is not None  # whether the space only describes a table's columns
        self.space = space_around(columns) if columns else None if space is None else Space(space)
        what = f"X of {label}"
        self.X = as_tensor(X, what) if self.space is None else as_settings(self.space, X, what)
        if self.X.dim() != 2 or self.X.shape[1] == 0:
            raise ValueError(
                f"X of {label} has shape {tuple(self.X.shape)}. Give it as n x d, a row for each "
                "trial; for a single parameter, use X.reshape(-1, 1)."
            )
        check_limit(rows := len(self.X), MAX_ROWS, f"rows in {label}", "Use a sample of them.")

        if outcome is None and (hasattr(Y, "columns") or isinstance(Y, Mapping)):
            found = list(named_columns(Y, f"Y of {label}") or ())
            outcome = found if len(found) > 1 else None
        self.outcomes = outcome_names(outcome) if outcome is not None and len(outcome) else []
        names: Sequence[str | None] = self.outcomes or [None]
        self.Y = as_outcomes(names, Y, rows, f"Y of {label}")
        self.Yvar = None if Yvar is None else as_outcomes(names, Yvar, rows, f"Yvar of {label}")
        if self.Yvar is not None:
            check_variances(self.Yvar[self.Y.isfinite()], f"Yvar of {label}")
        self.failed = _marks(failed, rows, f"failed of {label}")
        self.stopped = _marks(stopped, rows, f"stopped of {label}")
        if self.space is not None:
            self.check(self.space, label)
        if progression is not None:
            at = as_outcomes([None], progression, rows, f"progression of {label}")[:, 0]
            check_progression(at, f"A progression of {label}")
            self._gather_trials(at, infer_stopped=stopped is None)
        elif self.stopped.any():
            raise ValueError(f"Give progression=, to say how far the trials of {label} got.")

    def _gather_trials(self, progression: Tensor, infer_stopped: bool) -> None:
        """Turns the rows of readings into one row for each trial, and its learning curves."""
        rows = TrialRows.by_settings(self.X, progression)
        self.curves = tuple(rows.curves(y) for y in self.Y.T)
        self.Yvar = None if self.Yvar is None else rows.last(self.Yvar, self.Y)
        stopped = rows.short(self.Y) if infer_stopped else rows.any(self.stopped)
        self.X, self.Y = self.X[rows.first], rows.last(self.Y, self.Y)
        self.failed = rows.any(self.failed)
        self.stopped = stopped & ~self.failed

    @property
    def outcome(self) -> str | None:
        """The first outcome's name, if it has one. `outcomes` lists all."""
        return self.outcomes[0] if self.outcomes else None

    @outcome.setter
    def outcome(self, name: str | None) -> None:
        self.outcomes = [name, *self.outcomes[1:]] if name else self.outcomes[:0]

    def direction(self, outcome: str | None) -> bool | None:
        """Whether a smaller value of an outcome is better, if this task says so."""
        first = outcome is None or outcome == self.outcome
        return self.minimize if first else self.minimizes.get(outcome or "")

    def check(self, space: Space, label: str) -> None:
        """Refuses settings that `space` cannot encode, other than a column that is lacking."""
        X = self.X
        if X.shape[1] == len(space) and len(X) > 1:
            X = torch.where(X.isnan().all(0), space.bounds[0], X)
        if X.shape[1] == len(space):
            optional = torch.tensor([name in self.conditions for name in space.names])
            X = space.at_rest(torch.where(X.isnan() & optional, space.bounds[0], X))
        space.check(X, f"X of {label}")

    def with_conditions(self, names: list[str]) -> "SourceTask":
        """The same log with these columns as its conditions."""
        task = copy.copy(self)
        task.conditions = names
        return task

    def with_outcomes(self, names: list[str]) -> "SourceTask":
        """The same log with some of its outcomes, in another order."""
        task, places = copy.copy(self), [self.outcomes.index(name) for name in names]
        directions = {name: self.direction(name) for name in names}
        task.outcomes, task.minimize, task.Y = names, directions[names[0]], self.Y[:, places]
        task.minimizes = {name: flag for name, flag in directions.items() if flag is not None}
        task.Yvar = None if self.Yvar is None else self.Yvar[:, places]
        task.curves = tuple(self.curves[i] for i in places) if self.curves else ()
        return task

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        return f"SourceTask(name={self.name!r}, rows={len(self)}, parameters={self.X.shape[1]})"
