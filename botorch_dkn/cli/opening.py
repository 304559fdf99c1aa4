"""Opens a run from a prior or a run file, the flags, and a table of trials."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from botorch_dkn._util import listing, warn
from botorch_dkn.cli.flags import bounded, pairs
from botorch_dkn.history.context import Context
from botorch_dkn.history.task import Conventions
from botorch_dkn.history.trials import USER, Trials
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.run import Run, Setup, Warner
from botorch_dkn.run.file import RUN, read_run
from botorch_dkn.space import Space
from botorch_dkn.space.expressions import parse_constraint
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.tables.trials import Expected, TrialTable, read_trials

FLAGS = ("seed", "objective", "risk", "max_step", "drift")  # each overrules a run file's own


class Opened(NamedTuple):
    """A run, how its table is read, and that table if there is one."""

    run: Run
    expected: Expected
    table: TrialTable | None


def open_run(args: Namespace, path: Path | None) -> Opened:
    """The run that the arguments describe. The table at `path` is the truth about its trials."""
    if RUN.describes(args.prior):
        saved = read_run(args.prior)
        stored, trials = saved.setup, saved.trials
    else:
        prior = DKNPrior.load(args.prior)
        stored, trials = Setup(prior, prior.space, {}), None
    setup, table = _flagged(stored, args, trials), None
    expected = _expected(setup, args.outcome or [])
    if path is not None:
        table = read_table(args, path, expected)
    stated = pairs(args.context, "--context", "context variable", list(expected.context))
    context = stored.context | (table.context if table else {}) | _typed(stated, expected)
    run, warner = Run.start(setup := replace(setup, context=context)), Warner()
    warner.about_setup(run)
    if trials is not None:
        warn(f"This command overrules the goal in {args.prior}:", _changes(stored, setup))
    if table is not None:
        run = run.with_record(_with_origins(table.trials, trials))
    elif trials is not None:
        run = run.with_record(_moved(trials, setup.space, list(run.goal.outcomes)))
    warner.about_record(run)
    return Opened(run, expected, table)


def read_table(args: Namespace, path: Path, expected: Expected) -> TrialTable:
    """A table of trials, read as the flags say."""
    return read_trials(path, expected, args.task or (), args.sheet, args.encoding, args.decimal)


def _flagged(stored: Setup, args: Namespace, trials: Trials | None) -> Setup:
    """A new constraint takes the place of the stored ones on the same names. The others stay."""
    changes: dict[str, Any] = {n: getattr(args, n) for n in FLAGS if getattr(args, n) is not None}
    if "objective" in changes:
        changes["minimize"] = None
    if trials is not None and args.constraint:
        known, units = [*trials.outcomes, *stored.space.names], _conventions(stored).units

        def names(text: str) -> set[str]:
            found = parse_constraint(text, known, stored.prior is None, units)
            return {name for each in found for name in each.weights if name}

        new = [names(text) for text in args.constraint]
        kept = [text for text in stored.constraints if names(text) not in new]
        changes["constraints"] = (*kept, *args.constraint)
    elif args.constraint:
        changes["constraints"] = tuple(args.constraint)
    return replace(stored, space=bounded(stored.space, args.bounds), **changes)


def _changes(stored: Setup, setup: Setup) -> list[str]:
    def values(each: Setup) -> dict[str, Any]:
        found = {n: getattr(each, n) for n in FLAGS}
        found["the list of constraints"] = sorted(each.constraints)
        found |= {f"the context {name!r}": value for name, value in each.context.items()}
        return found | {f"the parameter {p.name!r}": str(p) for p in each.space}

    old, new = values(stored), values(setup)
    return [
        f"{name[0].upper()}{name[1:]} is now {value!r}, in place of {old.get(name)!r}."
        if name.startswith("the ")
        else f"{name} is now {value!r}, in place of {old[name]!r}."
        for name, value in new.items()
        if value != old.get(name)
    ]


def _conventions(setup: Setup) -> Conventions:
    found = [learned_by(prior).conventions for prior in setup.priors.values()]
    return Conventions(
        next((each.task for each in found if each.task), None),
        {name: unit for each in found for name, unit in each.units.items()},
        {name: value for each in found for name, value in each.idle.items()},
    )


def _expected(setup: Setup, columns: list[str]) -> Expected:
    run = Run.start(setup)  # it is started again once the table has given its context
    placement, goal = run.placement, run.goal
    names = list(goal.outcomes)
    if len(columns) > len(names):
        raise ValueError(f"--outcome names {len(columns)} columns. The prior has {len(names)}.")
    ranges, variables = placement.ranges, dict[str, Sequence[str]]()
    for learned in map(learned_by, setup.priors.values()):
        variables |= {v.name: [*map(str, v.choices)] for v in learned.variables}
        ranges |= {v.name: (v.lower, v.upper) for v in learned.variables if not v.choices}
        ranges |= {
            p.name: (p.lower, p.upper) for p in learned.space if not isinstance(p, Categorical)
        }
    return Expected(
        setup.space,
        dict(zip(names, [*columns, *names[len(columns) :]], strict=True)),
        [names[i] for i in goal.optimised],
        [name for name, used in zip(names, goal.A.any(0), strict=True) if used],
        _conventions(setup),
        ranges,
        variables,
        len(names) > 1 or placement.failure is not None,
    )


def _typed(stated: dict[str, str], expected: Expected) -> Context:
    """Context from flags, with numbers as numbers so that they are stored and compared as such."""

    def value(name: str, text: str) -> float | str:
        try:
            return float(text) if name in expected.ranges else text
        except ValueError:
            return text

    return {name: value(name, text) for name, text in stated.items() if text}


def _with_origins(trials: Trials, stored: Trials | None) -> Trials:
    """A table does not say what suggested its rows, but the run file may."""
    if stored is None or stored.space.names != trials.space.names:
        return trials
    known = {row.x: row for row in stored.rows}
    return trials.changed(
        (number, row._replace(origin=old.origin, confirmed=old.confirmed and old.y == row.y))
        for number, row in enumerate(trials.rows)
        if row.origin == USER and (old := known.get(row.x))
    )


def _moved(trials: Trials, space: Space, outcomes: list[str]) -> Trials:
    """Stored trials in a space whose bounds or categories the flags may have changed."""
    if list(trials.outcomes) != outcomes:
        raise ValueError(
            f"The stored trials have the outcomes {listing(trials.outcomes)}, and this goal has "
            f"{listing(outcomes)}. Give a table of trials with all of them."
        )
    if space == trials.space:
        return trials
    X = space.from_dicts(trials.space.to_dicts(trials.X)).tolist()
    rows = (row._replace(x=tuple(x)) for row, x in zip(trials.rows, X, strict=True))
    return Trials(space, outcomes, tuple(rows))
