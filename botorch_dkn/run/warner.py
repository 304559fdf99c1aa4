"""What a user should hear about a run. Every front says it through a `Warner`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from botorch_dkn._util import listing, warn
from botorch_dkn.decision.remarks import remarks_on_coverage, remarks_on_goal
from botorch_dkn.decision.steps import last_setting, remarks_on_gaps, within_step
from botorch_dkn.history.reports import with_cells
from botorch_dkn.history.trials import ENDED, USER, Status
from botorch_dkn.run.run import Run
from botorch_dkn.space.conditionals import remarks_on_idle
from botorch_dkn.space.conditions import remarks_on_table
from botorch_dkn.space.named import named_columns
from botorch_dkn.wording import option

HEADINGS = {  # while a constraint waits for the baseline, by the status of its trial
    None: "The baseline has no result yet, so it is suggested as soon as that is possible:",
    Status.RUNNING: "The baseline has no result yet. Complete its trial:",
    Status.STOPPED: "The baseline's trial was stopped early. Run it again, to its end:",
    Status.FAILED: "The baseline has failed. If that was an accident, run it again:",
    Status.COMPLETED: "The baseline's trial lacks an outcome. Add that to it, or run it again:",
}
UNEXPLORED = (
    "Forecasts are wider there, and a better setting may lie there. If such values are of no use, "
    "narrow the bounds. Otherwise allow for more trials."
)
DRIFT = "The system seems to have changed:"


def about_answer(run: Run, X: Tensor) -> None:
    """Says, each time, if the answer's `... x d` settings are those of stopped trials."""
    numbers = (run.stopped_at(x) for x in X.view(-1, len(run.space)))
    about_stopped([run.trials.label(number) for number in numbers if number is not None])


def about_stopped(trials: Sequence[int | str]) -> None:
    """Says that these stopped trials are given as the answer, if there are any."""
    warn("No completed trial qualifies as the answer:", [*map(on_stopped_answer, trials[:5])])


def on_stopped_answer(trial: int | str) -> str:
    """That the answer is this trial, which was stopped."""
    return (
        f"Trial {trial} was stopped early, so its outcomes are estimates. Run its settings to the "
        "end before you rely on them."
    )


class Warner:
    """Gives each warning about a run once, however often the run is rebuilt or changed.

    Args:
        confirming: How this front's users say that a poor value is a measurement.
    """

    def __init__(self, confirming: str) -> None:
        self._confirming = confirming
        self._said: set[str] = set()

    def about_placement(self, run: Run) -> None:
        """Says what in the target is new to the priors."""
        warn("The target differs from the history:", self.unsaid(run.placement.notes))

    def about_setup(self, run: Run) -> None:
        """Says that, and what in the goal is probably a mistake."""
        self.about_placement(run)
        if notes := self.unsaid(remarks_on_coverage(run.hardly_explored())):
            warn("A range was hardly explored:", [*notes[:5], UNEXPLORED])
        stated = run.setup.objective is not None or run.setup.terms is not None
        notes = remarks_on_goal(run.goal, run.region, run.placement, stated)
        warn("The goal may not mean what you meant:", self.unsaid(notes))
        warn("An option does not apply:", self.unsaid(run.setup.idle_options(run.goal)))
        conditions = [run.space[i] for i in run.given]
        notes = remarks_on_table(run.setup.expected_conditions, conditions)
        warn("Some of the expected conditions are not used:", self.unsaid(notes))

    def about_record(self, run: Run) -> None:
        """Says what counts as a penalty, what breaks the step, and if the system has changed."""
        if notes := self.unsaid([_on_penalty(run, *penalty) for penalty in run.penalties]):
            warn("A finite value counts as a failure:", [*notes[:5], self._confirming])
        if lacking := self.unsaid(_on_unknown_conditions(run)):
            remedy = "They are still used, and the effect of what is lacking counts as noise."
            warn("Some trials lack a condition:", [*lacking[:5], remedy])
        if (step := run.stated.max_step) is not None:
            notes = remarks_on_gaps(*run.whole()[1:], step)
            warn(f"{option('max_step', step)} is broken by a running trial:", self.unsaid(notes))
        if DRIFT not in self._said and (notes := run.remarks_on_drift()):
            self._said.add(DRIFT)
            warn(DRIFT, notes)

    def about_baseline(self, run: Run) -> None:
        """Says which constraints cannot be kept as they stand, before a trial is suggested."""
        goal = run.goal
        lapsed = "and the risk " if goal.risk else ""
        notes = [
            f"The constraint {text!r} {lapsed}cannot be kept exactly: its bound is a forecast."
            for text in goal.by_forecast
        ]
        status = run.baseline_status
        heading = HEADINGS[status]
        ended = status in ENDED
        if not (notes and ended and self.unsaid([heading])):
            notes = self.unsaid(notes)
        notes += [
            f"The constraint {text!r} {lapsed}cannot be kept yet." for text in goal.unresolved
        ]
        if status is None and (goal.by_forecast or goal.unresolved):
            notes += self.unsaid(_on_obstacles(run))
        warn(heading, notes)

    def about_strays(self, before: Run, after: Run) -> None:
        """Says if a result matched no running trial, while some are still running."""
        known = len(before.trials)
        running = after.trials.X[:known][after.trials.having(Status.RUNNING)[:known]]
        suggested = any(row.origin != USER for row in before.trials.rows)
        if suggested and len(after.trials) > known and len(running):
            left = listing(after.space.to_dicts(running[:3]), 3)
            note = (
                f"Still running: {left}. If you ran it in place of one of these, cancel that one."
            )
            warn("The setting that you reported matches no running trial:", [note])

    def about_settings(self, run: Run, X: Any) -> None:
        """Says which values that the user gave are not used, since they do not apply."""
        notes = remarks_on_idle(run.space, run.ignored(X))
        warn("A value was given for a parameter that does not apply:", self.unsaid(notes))

    def about_amendment(self, run: Run, trial: int, X: Any, Y: Any) -> None:
        """The same for the values with which a trial has just been amended."""
        space = run.space
        in_X, in_Y = named_columns(X, "X", space), named_columns(Y, "Y", space)
        if X is None or in_X is not None:
            X = with_cells(space, run.trials.X[trial], (in_Y or {}) | (in_X or {}))
        self.about_settings(run, X)

    def knows_of(self, run: Run) -> None:
        """Counts what there is to say of a resumed run's trials as said."""
        self.unsaid([_on_penalty(run, *penalty) for penalty in run.penalties])
        self.unsaid(_on_unknown_conditions(run))

    def unsaid(self, notes: list[str]) -> list[str]:
        """Those of the notes that are new. They count as said from now on."""
        new = [note for note in notes if note not in self._said]
        self._said.update(new)
        return new


def _on_obstacles(run: Run) -> list[str]:
    """A note if the next suggestion cannot be the baseline."""
    _, goal, trials, region = run.view()
    if goal.baseline is None:
        return []
    x, last = goal.baseline[None], last_setting(goal, trials)
    remedy = "Run it yourself, and report its result."
    if not region.contains(x, logged=True):
        return [f"The bounds, the held values or a parameter constraint exclude it. {remedy}"]
    if goal.max_step is None or last is None:
        return []
    within = within_step(region, last, goal.max_step).contains(x, logged=True)
    return [] if within else [f"It is more than one step from the latest trial. {remedy}"]


def _on_penalty(run: Run, trial: int, outcome: int) -> str:
    value, name = run.trials.rows[trial].y[outcome], run.goal.outcomes[outcome]
    return (
        f"Trial {run.trials.label(trial)} has {value:g} for {name!r}, which is far beyond all "
        "other values. It was taken for a penalty, and the trial counts as failed."
    )


def _on_unknown_conditions(run: Run) -> list[str]:
    names = run.space.names
    return [
        f"Trial {run.trials.label(number)} has no {listing(names[i] for i in row.unknown)}."
        for number, row in enumerate(run.trials.rows)
        if row.unknown and row.status == Status.COMPLETED
    ]
