"""Runs a command, and turns warnings and users' mistakes into plain messages."""

from argparse import Namespace
from pathlib import Path

from botorch_dkn._util import redirected
from botorch_dkn.cli.history import prepared, read_sources
from botorch_dkn.cli.inspecting import inspect
from botorch_dkn.cli.output import note, say
from botorch_dkn.cli.saving import check_output, same_file
from botorch_dkn.cli.start import start
from botorch_dkn.cli.status import status
from botorch_dkn.cli.suggest import suggest
from botorch_dkn.diagnostics.crossvalidation import cross_validate, safety_for
from botorch_dkn.files import write_atomically
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.destination import TABLE_SUFFIXES
from botorch_dkn.prior.file import to_bytes
from botorch_dkn.systems import example_history
from botorch_dkn.training.train import train
from botorch_dkn.wording import on_the_command_line


def run(args: Namespace) -> int:
    """Runs a command and returns its exit status."""
    commands = {"demo": _demo, "example": _example, "inspect": inspect, "train": _train}
    commands |= {"start": start, "suggest": suggest, "status": status}
    with on_the_command_line(), redirected(lambda message: note(f"warning: {message}")):
        try:
            commands[args.command](args)
        except (ValueError, OSError) as error:
            note(f"error: {error}")
            return 1
    return 0


def _demo(args: Namespace) -> None:
    from botorch_dkn.cli.demo import run_demo  # only this command needs Matplotlib

    check_output(args, args.output, "picture")
    write_atomically(args.output, run_demo(args.seed, say))
    say(f"Wrote {args.output}")


def _example(args: Namespace) -> None:
    if Path(args.output).expanduser().exists():
        raise ValueError(f"{args.output} already exists. Give another name.")
    write_atomically(args.output, example_history().to_csv(index=False).encode())
    say(f"Wrote {args.output}. Next: botorch-dkn inspect {args.output} --task rig --outcome cost")


def _train(args: Namespace) -> None:
    outputs = [path for path in (args.output, args.report) if path is not None]
    for i, path in enumerate(outputs):
        tabular = Path(path).suffix.lower() in {*TABLE_SUFFIXES, ".txt"}
        if tabular or any(same_file(path, other) for other in outputs[:i]):
            raise ValueError(
                f"Writing {path} could overwrite a table or another output. Give a name of its "
                "own, such as prior.safetensors or report.html."
            )
        check_output(args, path, "page" if i else "prior", args.history)
    sources = read_sources(args)
    options = {"recipe": args.recipe, "seed": args.seed}
    options |= {} if args.steps is None else {"steps": args.steps}
    history = prepared(sources, args)
    if args.report is None and (args.constraint or args.risk):
        raise ValueError(
            "--constraint and --risk are for the report. Add --report, or give them to suggest."
        )
    safety = safety_for(history, args.constraint, args.risk)
    prior = train(history, note=args.note, **options)
    write_atomically(args.output, to_bytes(learned_by(prior)))
    say(f"{prior}\nWrote {args.output}")
    if learned_by(prior).interrupted:
        raise KeyboardInterrupt
    if args.report is not None:
        from botorch_dkn.diagnostics.report import report_page

        note("Checking whether transfer helps. This trains three more priors.")
        diagnosis = cross_validate(history, safety=safety, **options)
        page = report_page(prior, diagnosis, [str(sources), *history.repairs])
        write_atomically(args.report, page.encode())
        say(f"\n{diagnosis}\nWrote {args.report}")
