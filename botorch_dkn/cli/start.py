"""`botorch-dkn start`: a run file for a system that has no history yet."""

import shlex
from argparse import Namespace
from collections import Counter

from botorch_dkn.cli.flags import declared
from botorch_dkn.cli.history import DIRECTION
from botorch_dkn.cli.opening import flagged, with_context
from botorch_dkn.cli.output import say
from botorch_dkn.cli.saving import check_output, check_replacement
from botorch_dkn.cli.wording import CONFIRMING
from botorch_dkn.files import locked
from botorch_dkn.run import Run, Setup, Warner
from botorch_dkn.run.file import write_run


def start(args: Namespace) -> None:
    """Writes a run without a prior and without trials, with the goal that the flags state."""
    if args.minimize is None and args.objective is None:
        raise ValueError(DIRECTION)
    if args.minimize is not None and args.objective is not None:
        raise ValueError("--objective has the direction. Leave out --minimize and --maximize.")
    check_output(args, args.save, "run")
    space = declared(args.bounds)
    names = [item.partition("=")[0] for item in [*args.bounds, *(args.context or ())]]
    if repeated := [name for name, n in Counter([*names, *args.outcome]).items() if n > 1]:
        raise ValueError(
            f"{repeated[0]!r} is named twice. Give each parameter, outcome and context variable a "
            "name of its own."
        )
    about = {"outcomes": args.outcome, "minimize": args.minimize, "conditions": args.conditions}
    goal = Namespace(**vars(args) | {"bounds": None, "without": None, "outcome": None})
    run = Run.start(with_context(flagged(Setup(None, space, **about), goal, None), goal, None))
    Warner(CONFIRMING).about_setup(run)
    with locked(args.save):
        check_replacement(args, run)
        write_run(args.save, run)
    say(
        f"Wrote {args.save}. Next: botorch-dkn suggest {shlex.quote(args.save)} trials.csv --append"
    )
