"""Keeps a command from destroying a file, unless `--overwrite` says that this is meant."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from botorch_dkn._util import FilePath, count, warn
from botorch_dkn.files import check_writable
from botorch_dkn.prior.destination import check_destination, kind_of
from botorch_dkn.run import Run
from botorch_dkn.run.comparison import changed_options, lost_results
from botorch_dkn.run.file import read_without_priors

ON_PURPOSE = "add --overwrite to replace it on purpose"


def check_output(
    args: Namespace, path: FilePath, kind: str, others: Iterable[FilePath | None] = ()
) -> None:
    """Refuses to write a `kind` of file over another kind, or over the command's `others`."""
    target = check_writable(path)
    if any(same_file(target, other) for other in others if other is not None):
        raise ValueError(
            f"Writing the {kind} would overwrite {path}, which this command uses. Give it a name "
            "of its own."
        )
    if not args.overwrite:
        check_destination(path, kind, ON_PURPOSE, strict=True)


def check_replacement(args: Namespace, run: Run) -> None:
    """Refuses to save a run over one whose results it lacks, and says if the goal changes."""
    if args.overwrite or kind_of(args.save) != "run":
        return
    try:
        setup, trials = read_without_priors(args.save)
    except ValueError as error:
        raise ValueError(f"{error} To save this run there, {ON_PURPOSE}.") from None
    if lost := lost_results(trials, run.reported):
        raise ValueError(
            f"{args.save} has the results of {count(lost, 'trial')} that this run lacks, so it "
            f"was left as it is. To go on with that run, give {args.save} in place of the prior, "
            f"with a table that has all its trials or with none. Otherwise give another name, or "
            f"{ON_PURPOSE}."
        )
    if args.command == "start" or not same_file(args.save, args.prior):
        warn(f"This replaces the goal in {args.save}:", changed_options(setup, run.setup))


def same_file(first: FilePath, second: FilePath) -> bool:
    """Whether two paths lead to one file, which need not exist yet."""
    a, b = (Path(path).expanduser().resolve() for path in (first, second))
    return a == b or (a.exists() and b.exists() and a.samefile(b))
