"""`botorch-dkn inspect`: what a history, a prior or a run file holds."""

from argparse import Namespace

import pandas as pd

from botorch_dkn._util import listing, shown
from botorch_dkn.cli.history import read_sources
from botorch_dkn.cli.output import aligned, say
from botorch_dkn.diagnostics.wording import pairs_in_words
from botorch_dkn.prior import DKNPrior
from botorch_dkn.prior.container import stated_format
from botorch_dkn.run import Run
from botorch_dkn.run.file import read_run
from botorch_dkn.space.conditions import described
from botorch_dkn.tables.roles import CONTEXT

MOST_SOURCES = 100  # that are printed
AGREEMENT = (
    "The agreement is a rank correlation, from -1 to 1, of a task's outcomes with the other tasks'."
)


def inspect(args: Namespace) -> None:
    """Prints one file of ours in full, or what would be read from a history."""
    kind = stated_format(args.history[0]) if len(args.history) == 1 else None
    if kind == "prior":
        return say(_prior(DKNPrior.load(args.history[0])))
    if kind == "run":
        return say(_run(read_run(args.history[0], suggesting=False)))
    say(sources := read_sources(args))
    if sources.tabled is None:
        return None
    if stated := [name for name, why in sources.tabled.left_out.items() if why == CONTEXT]:
        say(f"To learn from each system's context, name {listing(stated, 30)} with --context.")
    if not args.conditions:
        say("If the world sets a column, as it does the weather, name it with --conditions.")
    return None


def _prior(prior: DKNPrior) -> str:
    table = prior.sources.reset_index(allow_duplicates=True).astype(object)
    rows = [
        ["-" if pd.isna(cell) else shown(cell, 3) for cell in row]
        for row in table.head(MOST_SOURCES).itertuples(index=False)
    ]
    more = [f"and {len(table) - len(rows):,} more"] * (len(table) > len(rows))
    return "\n".join([str(prior), "", aligned([list(table.columns), *rows]), *more, AGREEMENT])


def _run(run: Run) -> str:
    setup, goal = run.setup, run.goal
    stated = {
        "constraints": ", ".join(setup.constraints),
        "risk": setup.risk,
        "max_step": setup.max_step,
        "drift": setup.drift and "allowed for",
        "held": pairs_in_words(setup.fixed),
        "baseline": pairs_in_words(setup.baseline),
        "context": pairs_in_words(setup.context),
    }
    lines = [f"A run to {' and '.join(goal.described())}: {run.summary()}"]
    lines += [f"  {line}" for line in described(run.space, [run.space.names[i] for i in run.given])]
    lines += [f"  {name}: {value}" for name, value in stated.items() if value]
    priors = [setup.prior] if isinstance(setup.prior, DKNPrior) else setup.priors.values()
    return "\n\n".join(["\n".join(lines), *map(_prior, priors)])
