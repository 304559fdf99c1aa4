"""Opens a run from a prior or a run file, the flags, and a table of trials."""

import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_dkn._util import listing, silenced, warn
from botorch_dkn.cli.flags import bounded, named_values, pairs, trimmed, without
from botorch_dkn.cli.wording import CONFIRMING
from botorch_dkn.history.context import Context
from botorch_dkn.history.trials import USER, Trials
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.prior.container import stated_format
from botorch_dkn.run import Run, Setup, Warner
from botorch_dkn.run.comparison import changed_options, counterparts
from botorch_dkn.run.file import RUN, read_run
from botorch_dkn.run.setup import TableOptions
from botorch_dkn.space import Space
from botorch_dkn.space.expressions import conjuncts, names_in
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.tables.conditions import read_conditions
from botorch_dkn.tables.header import require
from botorch_dkn.tables.progression import DEFAULT
from botorch_dkn.tables.trials import Expected, NoSuchColumn, TrialTable, read_trials

FLAGS = ("seed", "objective", "risk", "max_step", "drift")  # each overrules a run file's own
READING = ("task", "sheet", "outcome", "encoding", "decimal", "progression")
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")


class Opened(NamedTuple):
    """A run, how its table is read, that table if there is one, and today's conditions."""

    run: Run
    expected: Expected
    table: TrialTable | None
    today: dict[str, Any]


def open_run(args: Namespace, path: Path | None) -> Opened:
    """The run that the arguments describe. The table at `path` is the truth about its trials."""
    if is_snapshot(args.prior):
        raise ValueError(
            f"{args.prior} looks like an Ax snapshot. Only `status` reads one: get its next trials "
            "from Ax."
        )
    suggesting = args.command == "suggest"
    saved = read_run(args.prior, suggesting=suggesting) if RUN.describes(args.prior) else None
    if saved is None:
        prior = DKNPrior.load(args.prior)
        stored = Setup(prior, prior.space)
    else:
        stored = saved.setup
    setup = flagged(stored, args, saved)
    if args.bounds:
        setup = _trimmed(setup, saved, path, args)
    expected, table = _expected(setup), None
    if path is not None:
        table = read_table(path, expected, setup.reading, args)
        if args.progression:
            require(args.progression, table.table.cells, table.table.label)
    elif args.trials is None and args.command == "status":
        idle = [f"--{flag} is about a table of trials." for flag in READING if getattr(args, flag)]
        warn("An option does not apply:", idle)
    setup = with_context(setup, args, table)

    run, warner = Run.start(setup), Warner(CONFIRMING)
    warner.about_setup(run)
    if saved is not None:
        warn(f"This command overrules the goal in {args.prior}:", changed_options(stored, setup))
    if table is not None:
        run = run.with_record(_remembering(table.trials, saved))
    elif saved is not None:
        run = run.with_record(_moved(saved.reported, setup.space, list(run.goal.outcomes)))
    warner.about_record(run)
    return Opened(run, expected, table, today_of(run, args))


def _trimmed(setup: Setup, saved: Run | None, path: Path | None, args: Namespace) -> Setup:
    """The setup without the categories that `--bounds` left out and that nothing refers to."""
    if not any(isinstance(p, Categorical) and p.values for p in setup.space):
        return setup
    records = [] if saved is None else [saved.reported]
    if path is not None:
        with silenced():  # it is read again
            records.append(read_table(path, _expected(setup), setup.reading, args).trials)
    settings = [dict(setup.baseline), dict(setup.fixed)]
    for trials in records:
        settings += trials.space.to_dicts(trials.X.where(~trials.X.isnan(), trials.space.bounds[0]))
    return replace(setup, space=trimmed(setup.space, settings, setup.constraints))


def today_of(run: Run, args: Namespace) -> dict[str, Any]:
    """The conditions that `--fixed` states. They count for this command alone."""
    return run.split(named_values(run.space, args.fixed, "--fixed"))[1]


def is_snapshot(path: str) -> bool:
    """Whether a file is JSON, as Ax's snapshots are and our own files are not."""
    file = Path(path).expanduser()
    if not file.is_file() or stated_format(file):
        return False
    with file.open("rb") as opened:
        return bool(re.match(rb'(\xef\xbb\xbf)?\s*{\s*"', opened.read(256)))


def open_snapshot(args: Namespace) -> Run:
    """The run of an Ax snapshot. The flags may change its options, and Ax keeps its goal."""
    from botorch_dkn.ax.answer import run_of  # only this needs Ax
    from botorch_dkn.ax.target import CONFIRMING as IN_AX

    refused = ["trials", "objective", "constraint", "bounds", "without", *READING]
    if given := [flag for flag in refused if getattr(args, flag)]:
        what = "a table of trials" if given[0] == "trials" else f"--{given[0]}"
        raise ValueError(f"An Ax snapshot has its own goal and trials. Leave out {what}.")
    stored = run_of(args.prior)
    setup = flagged(stored.setup, args, None)
    setup = with_context(setup, args, None)
    run, warner = Run.start(setup).with_record(stored.reported), Warner(IN_AX)
    warner.about_setup(run)
    warn(f"This command overrules the goal in {args.prior}:", changed_options(stored.setup, setup))
    warner.about_record(run)
    return run


def read_table(
    path: Path, expected: Expected, reading: TableOptions, args: Namespace | None = None
) -> TrialTable:
    """A table of trials. What the run remembers, and no flag says, applies only if it fits."""
    sheet, task = reading.sheet, reading.task
    if not getattr(args, "sheet", None) and path.suffix.lower() not in WORKBOOKS:
        sheet = None
    try:
        return read_trials(path, expected, task, sheet, reading.encoding, reading.decimal)
    except NoSuchColumn:
        if getattr(args, "task", None):
            raise
        return read_trials(path, expected, (), sheet, reading.encoding, reading.decimal)


def with_table(saved: Run, path: Path) -> Run:
    """A stored run with the trials of its table."""
    table = read_table(path, _expected(saved.setup), saved.setup.reading)
    return saved.with_record(_remembering(table.trials, saved))


def with_context(setup: Setup, args: Namespace, table: TrialTable | None) -> Setup:
    """The flags overrule the table, and the table overrules the run file where it has changed."""
    context, reading, expected = setup.context, setup.reading, _expected(setup)
    if table is not None:
        news = {k: v for k, v in table.context.items() if reading.context.get(k) != v}
        context, reading = context | news, replace(reading, context=table.context)
    stated = pairs(args.context, "--context", "context variable", list(expected.context))
    return replace(setup, context=context | _typed(stated, expected), reading=reading)


def flagged(stored: Setup, args: Namespace, saved: Run | None) -> Setup:
    """The stored setup with whatever the flags change."""
    changes: dict[str, Any] = {n: getattr(args, n) for n in FLAGS if getattr(args, n) is not None}
    if "objective" in changes:
        changes["minimize"] = None
    flags = {flag: getattr(args, flag) for flag in READING if getattr(args, flag)}
    reading = replace(stored.reading, **flags)
    space = bounded(without(stored.space, args.without), args.bounds)
    _check_orphans(stored, space, saved)
    outcomes = saved.goal.outcomes if saved is not None else ()
    changes["constraints"] = _constraints(stored, args.constraint or (), space, outcomes)
    changes["conditions"] = [name for name in stored.conditions if name in space.names]
    conditions = {*stored.conditions, *(n for p in stored.priors.values() for n in p.conditions)}
    expected = _still_in(space, stored, stored.expected_conditions)
    if args.expected_conditions:
        given = [p for p in space if p.name in conditions]
        expected = read_conditions(
            args.expected_conditions,
            Space(given) if given else None,
            args.encoding,
            reading.decimal,
        )
    held = _still_in(space, stored, stored.fixed) | named_values(space, args.fixed, "--fixed")
    changes["fixed"] = {n: x for n, x in held.items() if x is not None and n not in conditions}
    baseline = _still_in(space, stored, stored.baseline)
    changes["baseline"] = baseline | named_values(space, args.baseline, "--baseline")
    return replace(stored, space=space, reading=reading, expected_conditions=expected, **changes)


def _check_orphans(stored: Setup, space: Space, saved: Run | None) -> None:
    """Refuses to leave out a parent if a stored setting would then lack a value of its child."""
    if saved is None:
        return
    X, baseline = saved.trials.X, saved.stated.baseline
    lacking = stored.space.idle(X if baseline is None else torch.cat([X, baseline[None]])).any(0)
    for p in compress(stored.space, lacking):
        if p.name in space.names and (gone := (p.active_when or {}).keys() - space.names):
            raise ValueError(
                f"{p.name!r} depends on {min(gone)!r}, and some of the run's settings have no "
                f"value of it. Leave it out too, or keep {min(gone)!r} and hold it with --fixed."
            )


def _still_in(space: Space, stored: Setup, values: Mapping[str, Any]) -> dict[str, Any]:
    """Values by name, without those of the parameters that the flags have left out."""
    gone = set(stored.space.names) - set(space.names)
    return {name: value for name, value in values.items() if name not in gone}


def _constraints(
    stored: Setup, new: Sequence[str], space: Space, outcomes: Sequence[str]
) -> tuple[str, ...]:
    """A new constraint takes the place of the stored ones on the same names. The others stay.

    One on a parameter that the space has lost binds nowhere, and goes.
    """
    known, gone = [*outcomes, *stored.space.names], set(stored.space.names) - set(space.names)
    replaced = [names_in(part, known) for text in new for part in conjuncts(text, known)]
    kept: list[str] = []
    for text in stored.constraints:
        parts = conjuncts(text, known)
        own = [p for p in parts if (used := names_in(p, known)) not in replaced and not used & gone]
        kept += [text] if own == parts else own
    return (*kept, *new)


def _expected(setup: Setup) -> Expected:
    run = Run.start(setup)  # it is started again once the table has given its context
    placement, goal = run.placement, run.goal
    names, columns = list(goal.outcomes), setup.reading.outcome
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
        placement.conventions,
        ranges,
        variables,
        len(names) > 1 or placement.failure is not None,
        setup.drift,
        [setup.space.names[i] for i in run.given],
        setup.reading.progression or placement.conventions.progression or DEFAULT,
        max(
            (p.outcome.remainder.end for p in placement.priors.values() if p.outcome.remainder),
            default=0.0,
        ),
    )


def _typed(stated: dict[str, str], expected: Expected) -> Context:
    """Context from flags, with numbers as numbers so that they are stored and compared as such."""

    def value(name: str, text: str) -> float | str:
        try:
            return text if expected.context.get(name) else float(text)
        except ValueError:
            return text

    return {name: value(name, text) for name, text in stated.items() if text}


def _remembering(trials: Trials, saved: Run | None) -> Trials:
    """A table's trials, with what the run file knows of them and the table has no column for."""
    if saved is None:
        return trials
    rows = list(trials.rows)
    for old_number, number in counterparts(saved.reported, trials).items():
        old, row = saved.reported.rows[old_number], rows[number]
        row = row._replace(origin=old.origin if row.origin == USER else row.origin)
        row = row._replace(offered=old.offered and saved.space == trials.space)
        if list(saved.goal.outcomes) == list(trials.outcomes):
            same = np.isclose(old.y, row.y, rtol=1e-12, atol=0)
            variance = np.where(same & np.isnan(row.variance), old.variance, row.variance)
            vouched = old.confirmed and bool((same | np.isnan(old.y)).all())
            row = row._replace(
                variance=tuple(variance.tolist()), confirmed=row.confirmed or vouched
            )
            row = row._replace(readings=row.readings or old.readings)
        rows[number] = row
    return replace(trials, rows=tuple(rows))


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
    places = {i: space.names.index(n) for i, n in enumerate(trials.space.names) if n in space.names}
    rows = (
        row._replace(
            x=tuple(x), offered=False, unknown=tuple(places[i] for i in row.unknown if i in places)
        )
        for row, x in zip(trials.rows, X, strict=True)
    )
    return Trials(space, outcomes, tuple(rows))
