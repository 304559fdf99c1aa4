"""Runs a command, and turns warnings and users' mistakes into plain messages."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from botorch_dkn._util import Z90, DKNWarning, check_writable, write_atomically
from botorch_dkn.cli.arguments import parser
from botorch_dkn.cli.output import printable, render
from botorch_dkn.diagnostics.crossvalidation import cross_validate
from botorch_dkn.history.sources import prepare
from botorch_dkn.model.posterior import marginals
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.prior import DKNPrior, contents_of
from botorch_dkn.systems import example_history
from botorch_dkn.tables.files import SUFFIXES
from botorch_dkn.tables.read import Tasks, read_tasks, read_trials
from botorch_dkn.training.train import train


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs `botorch-dkn` and returns its exit status."""
    args = parser().parse_args(arguments)
    run = {"demo": _demo, "example": _example, "inspect": _inspect, "train": _train}
    with warnings.catch_warnings():
        warnings.simplefilter("always", DKNWarning)
        warnings.showwarning = lambda message, *_, **__: _note(f"warning: {message}")
        try:
            run.get(args.command, _suggest)(args)
        except (ValueError, OSError) as error:
            _note(f"error: {error}")
            return 1
        except KeyboardInterrupt:
            _note("interrupted")
            return 130
    return 0


def _say(text: object) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _note(text: object) -> None:
    print(printable(text), file=sys.stderr)


def _demo(args: Namespace) -> None:
    from botorch_dkn.cli.demo import (
        run_demo,  # needs Matplotlib, which the other commands can spare
    )

    check_writable(args.output)
    write_atomically(args.output, run_demo(args.seed, _say))
    _say(f"Wrote {args.output}")


def _example(args: Namespace) -> None:
    if Path(args.output).exists():
        raise ValueError(f"{args.output} already exists. Give another name.")
    write_atomically(args.output, example_history().to_csv(index=False).encode())
    _say(f"Wrote {args.output}. Next: botorch-dkn inspect {args.output} --task rig --outcome cost")


def _read(args: Namespace) -> Tasks:
    options = ("outcome", "task", "parameters", "sheet", "encoding", "decimal")
    return read_tasks(args.history, **{name: getattr(args, name) for name in options})


def _inspect(args: Namespace) -> None:
    _say(_read(args))


def _train(args: Namespace) -> None:
    outputs = [Path(path) for path in (args.output, args.report) if path is not None]
    inputs = [Path(path).expanduser() for path in args.history]
    for i, path in enumerate(outputs):
        check_writable(path)
        taken = any(path.resolve() == other.resolve() for other in [*inputs, *outputs[:i]])
        if taken or path.suffix.lower() in {*SUFFIXES, ".txt"}:
            raise ValueError(
                f"Writing {path} could overwrite a table or another output. Give a name of its "
                "own, such as prior.safetensors or report.html."
            )
    tasks = _read(args)
    options = {"recipe": args.recipe, "seed": args.seed}
    options |= {} if args.steps is None else {"steps": args.steps}
    sources = prepare(tasks, None, args.minimize)
    prior = train(sources, **options)
    prior.save(args.output)
    _say(f"{prior}\nWrote {args.output}")
    if contents_of(prior).training.interrupted:
        raise KeyboardInterrupt
    if args.report is not None:
        from botorch_dkn.diagnostics.report import report_page

        _note("Checking whether transfer helps. This trains three more priors.")
        diagnosis = cross_validate(sources, **options)
        page = report_page(prior, diagnosis, [str(tasks), *sources.repairs])
        write_atomically(args.report, page.encode())
        _say(f"\n{diagnosis}\nWrote {args.report}")


def _suggest(args: Namespace) -> None:
    if args.n < 1:
        raise ValueError(f"-n is {args.n}. Ask for 1 or more settings.")
    prior = DKNPrior.load(args.prior)
    optimizer = DKNOptimizer(prior, seed=args.seed)
    if args.trials is not None:
        outcome = args.outcome or prior.outcome
        if outcome is None:
            raise ValueError("The prior does not name its outcome. Name the column with --outcome.")
        X, y, running = read_trials(args.trials, prior.space, outcome, args.encoding, args.decimal)
        optimizer.tell(X[~running], y[~running])
        optimizer.add_pending(X[running])
        _note(f"Read {optimizer.summary()}.")
    suggested = optimizer.ask(args.n)
    means, deviations = marginals(optimizer.model, suggested)
    forecasts = [
        {"predicted": mean, "lower_90": mean - reach, "upper_90": mean + reach, "chosen_by": origin}
        for mean, reach, origin in zip(
            means.tolist(), (Z90 * deviations).tolist(), optimizer.origins, strict=True
        )
    ]
    _say(render(prior.space.to_dicts(suggested), forecasts, args.format))
