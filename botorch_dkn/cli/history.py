"""Reads the history that `train` and `inspect` are given: tables, run files and Ax snapshots."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from botorch_dkn._util import count, listing, silenced, warn
from botorch_dkn.cli.flags import bounded, pairs
from botorch_dkn.cli.opening import is_snapshot, with_table
from botorch_dkn.history.logs import History
from botorch_dkn.history.renaming import Renaming
from botorch_dkn.history.sources import prepare
from botorch_dkn.history.task import SourceTask
from botorch_dkn.prior.container import stated_format
from botorch_dkn.prior.destination import TABLE_SUFFIXES
from botorch_dkn.run.file import read_run
from botorch_dkn.tables.files import Opener, files_in
from botorch_dkn.tables.header import find
from botorch_dkn.tables.read import Tasks, read_tasks

OPTIONS = (
    "task",
    "context",
    "conditions",
    "progression",
    "parameters",
    "sheet",
    "encoding",
    "decimal",
)
DIRECTION = "Say whether less or more is better, with --minimize or --maximize."
SAVE_FIRST = "If they are in a table, store them first with `status RUN TABLE --save RUN`."


class RunFiles(NamedTuple):
    """A run file or a snapshot, and the table of its name if a folder has both."""

    run: Path
    table: Path | None = None


class Sources(NamedTuple):
    """All tasks, and those of them that came from tables, if any did."""

    tasks: list[SourceTask]
    tabled: Tasks | None

    def __str__(self) -> str:
        lines = [
            f"{task.name}: a run with {count(len(task), 'finished trial')}"
            for task in self.tasks[: len(self.tasks) - len(self.tabled or ())]
        ]
        return "\n".join([*lines, *([str(self.tabled)] if self.tabled else [])])


def read_sources(args: Namespace) -> Sources:
    """The runs' tasks, and then the tables'."""
    paths, tables = _sorted_out(args.history, paired=not args.task)
    renaming = Renaming.of(pairs(args.rename, "--rename", "name", []))
    runs = list(map(_task_of_run, paths))
    names = {n for t in runs for n in [*(p.name for p in t.space or ()), *t.outcomes, *t.context]}
    if empty := [task.name for task in runs if not task]:
        reason = f"There are no finished trials in {listing(empty)}. {SAVE_FIRST}"
        if len(empty) == len(runs) and not tables:
            raise ValueError(reason)
        warn("Some runs were left out:", [reason])
    runs = [_as_flagged(renaming.task(task), args) for task in runs if task]
    if not tables:
        renaming.check_used(names)
        given = [name for name in OPTIONS if name != "conditions" and getattr(args, name)]
        warn("An option does not apply:", [f"--{name} applies only to tables." for name in given])
        return Sources(runs, None)
    if runs and args.parameters:
        warn("An option does not apply:", ["--parameters leaves the runs' parameters as they are."])
    tabled = _tables_beside(runs, tables, Renaming(renaming, optional=names), args)
    return Sources([*runs, *tabled], tabled)


def prepared(sources: Sources, args: Namespace) -> History:
    """The history for training, in the tasks' own bounds or in those that the flags give."""
    if args.minimize is None and all(task.minimize is None for task in sources.tasks):
        raise ValueError(DIRECTION)
    if len(firsts := dict.fromkeys(task.outcome for task in sources.tasks if task.outcome)) > 1:
        raise ValueError(
            f"The logs lead with different outcomes: {listing(firsts)}. If they are the same, give "
            "them one name with --rename OLD=NEW. Otherwise choose with --outcome."
        )
    space = None
    if args.bounds:
        with silenced():
            space = bounded(prepare(sources.tasks, None, args.minimize).space, args.bounds)
    return prepare(sources.tasks, space, args.minimize)


def _sorted_out(given: list[str], paired: bool) -> tuple[list[RunFiles], list[str]]:
    """The run files and snapshots, those in folders too, and the other files and folders.

    Tables are not `paired` with runs if each may hold several tasks.
    """
    runs, tables = [], []
    for name in given:
        if not (path := Path(name).expanduser()).exists():
            raise FileNotFoundError(f"There is no file or folder at {path}. Check the path.")
        if (kind := stated_format(path)) == "prior":
            raise ValueError(
                f"{name} is a prior, and holds no trials. Inspect it alone, or give its logs."
            )
        if kind == "run" or is_snapshot(name):
            runs.append(RunFiles(path))
        elif path.is_dir():
            own, others = _in_folder(path, paired)
            runs += own
            tables += list(map(str, others)) if own else [name]
        else:
            tables.append(name)
    return runs, tables


def _in_folder(folder: Path, paired: bool) -> tuple[list[RunFiles], list[Path]]:
    """Its run files with their own tables, and its other tables."""
    files = files_in(folder)
    stored = [file for file in files if stated_format(file) == "run"]
    tables = [f for f in files if f.suffix.lower() in TABLE_SUFFIXES and f not in stored]
    by_name = {table.stem: table for table in tables if paired}
    runs = [RunFiles(file, by_name.get(file.stem)) for file in stored]
    taken = {each.table for each in runs}
    return runs, [table for table in tables if table not in taken]


def _tables_beside(
    runs: list[SourceTask], tables: list[str], renaming: Renaming, args: Namespace
) -> Tasks:
    """Unless the flags say otherwise, a column has the role that its name has in the runs."""
    if not (outcome := args.outcome or (runs[0].outcomes[:1] if runs else None)):
        raise ValueError("Name the table's column of results with --outcome.")
    options = {name: getattr(args, name) for name in OPTIONS}
    if runs:
        opener = Opener([*outcome, *renaming], args.encoding, args.sheet)
        columns = {renaming.new(name) for table in opener.open(tables) for name in table.cells}

        def present(names: Iterable[str | None]) -> list[str]:
            return [name for name in dict.fromkeys(names) if name and find(name, columns)]

        roles = {
            "context": present(name for task in runs for name in task.context),
            "conditions": present(name for task in runs for name in task.conditions),
            "progression": next(iter(present(t.conventions.progression for t in runs)), None),
        }
        options |= {role: names for role, names in roles.items() if not options[role]}
        outcome = args.outcome or [*outcome, *present(runs[0].outcomes[1:])]
    return read_tasks(tables, outcome=outcome, rename=renaming, **options)


def _task_of_run(files: RunFiles) -> SourceTask:
    """Its finished trials, with the objectives as the first outcomes."""
    if stated_format(path := files.run) == "run":
        run = read_run(path, suggesting=False)
        if files.table is not None:
            run = with_table(run, files.table)
        elif run.trials.finished and (running := len(run.trials.pending)):
            note = f"{path} has no results for {count(running, 'running trial')}. {SAVE_FIRST}"
            warn("Some trials were left out:", [note])
    else:
        from botorch_dkn.ax.answer import run_of  # only this needs Ax

        with silenced():  # a history need not come from our strategy
            run = run_of(path)
    task, objectives = run.to_task(path.stem), [run.goal.outcomes[i] for i in run.goal.optimised]
    ordered = list(dict.fromkeys([*objectives, *task.outcomes]))
    return task.with_outcomes(ordered) if task.outcomes else task


def _as_flagged(task: SourceTask, args: Namespace) -> SourceTask:
    conditions = list(dict.fromkeys([*task.conditions, *(args.conditions or ())]))
    return _with_outcomes(task.with_conditions(conditions), args.outcome)


def _with_outcomes(task: SourceTask, outcomes: list[str] | None) -> SourceTask:
    """The task with those of the wanted outcomes that it has, in their order."""
    if not outcomes or not task.outcomes:
        return task
    if not (own := [name for name in outcomes if name in task.outcomes]):
        raise ValueError(
            f"The run {task.name!r} has the outcomes {listing(task.outcomes)}. Name one of them "
            "with --outcome, or give its new name with --rename OLD=NEW."
        )
    return task.with_outcomes(own)
