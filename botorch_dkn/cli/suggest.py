"""`botorch-dkn suggest`: from a prior or a run, and a table of trials, to the next settings."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torch import Tensor

from botorch_dkn._util import check_writable, write_atomically
from botorch_dkn.cli.flags import held_values
from botorch_dkn.cli.opening import Opened, open_run
from botorch_dkn.cli.output import note, render, say, to_csv
from botorch_dkn.optimizer import state_of
from botorch_dkn.run.file import check_destination
from botorch_dkn.tables.append import append_rows, check_appendable
from botorch_dkn.tables.trials import FORECAST

CHANCE = "chance_within_limits"


def suggest(args: Namespace) -> None:
    """Prints the suggestions, adds them to the trials if asked to, and saves the run likewise."""
    if args.n < 1:
        raise ValueError(f"-n is {args.n}. Ask for 1 or more settings.")
    if args.append and args.trials is None:
        raise ValueError("--append needs a trials file to add to. Name one; it may be new.")
    path = None if args.trials is None else Path(args.trials).expanduser()
    if args.save is not None:
        if path is not None and check_writable(args.save) == path.resolve():
            raise ValueError(f"--save would overwrite {path}. Give a name such as run.dkn.")
        check_writable(args.save)
        check_destination(args.save)
    new = args.append and path is not None and not path.exists()
    optimizer, expected, table = run = open_run(args, None if new else path)
    content = check_appendable(path, table.table) if path and table and args.append else b""
    if table is not None or len(state_of(optimizer).trials):
        note(f"Read {optimizer.summary()}.")
    X = optimizer.ask(args.n, fixed=held_values(optimizer.space, args.fixed))
    settings, forecasts = optimizer.space.to_dicts(X), _forecasts(run, X, args.format)
    outcomes, context = list(expected.columns.values()), state_of(optimizer).setup.context
    if path is not None and args.append:
        if table is None:
            rows: list[list[Any]] = [[*context, *optimizer.space.names, *outcomes]]
            rows += [[*context.values(), *s.values(), *[""] * len(outcomes)] for s in settings]
            write_atomically(path, to_csv(rows).encode() + b"\n")
        else:
            cells = [f | table.constant | s for s, f in zip(settings, forecasts, strict=True)]
            units = {k: u for k, u in expected.conventions.units.items() if k in settings[0]}
            append_rows(path, content, table.table, cells, units, args.decimal)
        note(f"Added {len(settings)} to {path}. Fill in each outcome when its trial has run.")
    if args.save is not None:
        optimizer.save(args.save)
        note(f"Saved the run as {args.save}.")
    say(render(settings, forecasts, args.format, outcomes))


def _forecasts(run: Opened, X: Tensor, form: str) -> list[dict[str, Any]]:
    """Each suggestion's forecasts. Scripts read CSV and JSON, so no column is dropped there."""
    optimizer, state = run.optimizer, state_of(run.optimizer)
    table, others = optimizer.predict(X), optimizer.outcomes[1:]
    table.columns = [*FORECAST, *(f"{n}_{part}" for n in others for part in FORECAST), CHANCE]
    table.insert(len(FORECAST), "chosen_by", optimizer.origins[-len(X) :])
    constrained = bool(len(state.goal.b))
    if not constrained and state.models.failure is not None and form != "csv":
        table["chance_of_running"] = table[CHANCE]
    stated = bool(state.setup.constraints or state.setup.risk)
    scripted = run.expected.shows_chance or (stated and form == "json")
    if not (constrained if form == "table" else scripted):
        del table[CHANCE]
    elif not constrained and form == "csv":
        note(f"No outcome is constrained, so the column {CHANCE} is only the chance of running.")
    return table.to_dict("records")
