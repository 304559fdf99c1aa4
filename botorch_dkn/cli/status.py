"""`botorch-dkn status`: from a prior or a run, and a table of trials, to the answer so far."""

import json
from argparse import Namespace
from pathlib import Path

from botorch_dkn.cli.opening import is_snapshot, open_run, open_snapshot, today_of
from botorch_dkn.cli.output import aligned, note, say
from botorch_dkn.cli.saving import check_output, check_replacement
from botorch_dkn.diagnostics.wording import (
    answer_tables,
    chances_in_words,
    gain_in_words,
    goal_in_words,
    remarks,
)
from botorch_dkn.files import locked, write_atomically
from botorch_dkn.run.advice import advice_on
from botorch_dkn.run.file import RUN, write_run
from botorch_dkn.run.standing import standing_of


def status(args: Namespace) -> None:
    """Prints where the run stands. If asked to, it writes the page, and saves the run."""
    path = None if args.trials is None else Path(args.trials).expanduser()
    if args.report is not None:
        check_output(args, args.report, "page", [args.prior, path, args.save])
    if args.save is not None:
        check_output(
            args, args.save, "run", [path, None if RUN.describes(args.prior) else args.prior]
        )
    with locked(*filter(None, [args.save])):
        run = open_snapshot(args) if is_snapshot(args.prior) else open_run(args, path).run
        if args.save is not None:
            check_replacement(args, run)
            write_run(args.save, run)
            note(f"Saved the run as {args.save}.")
    standing = standing_of(run, args.tolerance, today_of(run, args))
    standing["stop"], standing["advice"] = advice_on(standing)
    if args.report is not None:
        from botorch_dkn.diagnostics.handover import handover_page  # only this needs Matplotlib

        page = handover_page(run, standing, f"Status of {Path(args.prior).stem}")
        write_atomically(args.report, page.encode(errors="replace"))
        note(f"Wrote {args.report}")
    if args.format == "json":
        return say(json.dumps(standing, indent=2))
    tables = answer_tables(standing)
    if shares := [[name, f"{share:.0%}"] for name, share in standing["importance"].items()]:
        tables.append([["parameter", "importance"], *shares])
    sentences = [*gain_in_words(standing), *chances_in_words(standing), *remarks(standing)]
    about = "\n".join([goal_in_words(standing), *sentences])
    return say("\n\n".join([standing["advice"], *map(aligned, tables), about]))
