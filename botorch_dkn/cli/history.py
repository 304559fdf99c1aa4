"""Reads the history that `train` and `inspect` are given: tables, run files and Ax snapshots."""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from botorch_dkn._util import listing, silenced, warn
from botorch_dkn.cli.flags import bounded, pairs
from botorch_dkn.cli.opening import is_snapshot
from botorch_dkn.history.logs import History
from botorch_dkn.history.renaming import Renaming
from botorch_dkn.history.sources import prepare
from botorch_dkn.history.task import SourceTask
from botorch_dkn.prior.container import stated_format
from botorch_dkn.run.file import read_run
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
SAVE_FIRST = "If they are in a table, store them first with `status RUN TABLE --save RUN`."


class Sources(NamedTuple):
    """All tasks, and those of them that came from tables, if any did."""

    tasks: list[SourceTask]
    tabled: Tasks | None

    def __str__(self) -> str:
        lines = [
            f"{task.name}: a run with {len(task)} finished trials of {listing(task.outcomes)}"
            for task in self.tasks[: len(self.tasks) - len(self.tabled or ())]
        ]
        return "\n".join([*lines, *([str(self.tabled)] if self.tabled else [])])


def is_run(path: str) -> bool:
    """Whether a file is a run of ours, or an experiment of Ax's."""
    return stated_format(path) == "run" or is_snapshot(path)


def read_sources(args: Namespace) -> Sources:
    """The runs' tasks, and then the tables'. Tables take the runs' outcomes, unless told."""
    if priors := [path for path in args.history if stated_format(path) == "prior"]:
        raise ValueError(f"{priors[0]} is a prior, and holds no trials. Give the logs behind it.")
    renaming = Renaming.of(pairs(args.rename, "--rename", "name", []))
    runs = [_task_of_run(path) for path in args.history if is_run(path)]
    names = {
        name for task in runs for name in [*(p.name for p in task.space or ()), *task.outcomes]
    }
    if empty := [task.name for task in runs if not task]:
        warn("Some runs were left out:", [f"No finished trials in {listing(empty)}. {SAVE_FIRST}"])
    runs = [_with_outcomes(renaming.task(task), args.outcome) for task in runs if task]
    if not (tables := [path for path in args.history if not is_run(path)]):
        renaming.check_used(names)
        return Sources(runs, None)
    if not (outcome := args.outcome or (runs[0].outcomes[:1] if runs else None)):
        raise ValueError("Name the table's column of results with --outcome.")
    options = {name: getattr(args, name) for name in OPTIONS}
    with_tables = Renaming(renaming, optional=names)
    tabled = read_tasks(tables, outcome=outcome, rename=with_tables, **options)
    return Sources([*runs, *tabled], tabled)


def prepared(sources: Sources, args: Namespace) -> History:
    """The history for training, in the tasks' own bounds or in those that the flags give."""
    if args.minimize is None and all(task.minimize is None for task in sources.tasks):
        raise ValueError("Say whether less or more is better, with --minimize or --maximize.")
    space = None
    if args.bounds:
        with silenced():
            space = bounded(prepare(sources.tasks, None, args.minimize).space, args.bounds)
    return prepare(sources.tasks, space, args.minimize)


def _task_of_run(path: str) -> SourceTask:
    if not is_snapshot(path):
        return read_run(path, suggesting=False).to_task(Path(path).stem)
    from botorch_dkn.ax.answer import task_of_snapshot  # only this needs Ax

    return task_of_snapshot(path, Path(path).stem)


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
