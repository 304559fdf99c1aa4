"""`botorch-dkn suggest`: from a prior or a run, and a table of trials, to the next settings."""

import math
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from botorch_dkn._util import check_writable
from botorch_dkn.cli.flags import held_values
from botorch_dkn.cli.opening import Opened, open_run, read_table
from botorch_dkn.cli.output import DIGITS, note, render, say, shown, to_csv
from botorch_dkn.history.trials import Status
from botorch_dkn.run.file import check_destination, write_run
from botorch_dkn.tables.append import extended, locked, replace_if_faithful
from botorch_dkn.tables.files import Dialect, Table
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
    with locked(path) if path and args.append else nullcontext() as content:
        opened = open_run(args, None if content == b"" else path)
        run = opened.run
        if opened.table is not None or len(run.trials):
            note(f"Read {run.summary()}.")
        if args.append:  # what goes into the table is exactly what the screen shows
            run = replace(run, method=replace(run.method, digits=DIGITS))
        run = run.asked(args.n, fixed=held_values(run.space, args.fixed))
        opened, X = opened._replace(run=run), run.trials.X[-args.n :]
        settings, forecasts = run.space.to_dicts(X), _forecasts(opened, X, args.format)
        if path is not None and content is not None:
            _append(args, path, content, opened, X, forecasts)
        if args.save is not None:
            write_run(args.save, run)
            note(f"Saved the run as {args.save}.")
    outcomes = list(opened.expected.columns.values())
    say(render(settings, forecasts, args.format, outcomes, args.append))


def _append(
    args: Namespace, path: Path, content: bytes, opened: Opened, X: Tensor, forecasts: list[dict]
) -> None:
    (run, expected, table), rows = opened, []
    space, context = run.space, run.setup.context
    if table is None:  # a new table is the truth from now on, so it gets a run file's trials too
        meant = run.trials
        meant = replace(meant, rows=tuple(r for r in meant.rows if r.status != Status.CANCELLED))
        constant = {("task", *args.task)[-2]: args.task[-1]} if args.task else {}
        header = [*constant, *context, *space.names, *expected.columns.values()]
        start = to_csv([header]).encode() + b"\n"
        cells = Table(str(path), path.stem, pd.DataFrame(), Dialect("utf-8", ",", header))
        for row, y in zip(meant.rows[: -len(X)], meant.Y.tolist(), strict=False):
            pairs = zip(expected.columns.values(), y, strict=True)
            rows.append({column: value for column, value in pairs if not math.isnan(value)})
            if row.status == Status.FAILED:
                rows[-1][expected.columns[expected.objectives[0]]] = "failed"
    else:
        meant = table.trials.started(X)
        start, constant, cells = content, table.constant, table.table
    rows += [{name: _as_shown(value) for name, value in each.items()} for each in forecasts]
    settings = space.to_dicts(meant.X[-len(rows) :])
    rows = [row | context | constant | each for row, each in zip(rows, settings, strict=True)]
    new = extended(start, cells, rows, expected.conventions.units, args.decimal)
    replace_if_faithful(path, content, new, lambda p: read_table(args, p, expected).trials, meant)
    note(f"Added {len(X)} to {path}. Fill in each outcome when its trial has run.")


def _as_shown(value: Any) -> Any:
    return float(shown(value)) if isinstance(value, float) else value


def _forecasts(opened: Opened, X: Tensor, form: str) -> list[dict[str, Any]]:
    """Each suggestion's forecasts. Scripts read CSV and JSON, so no column is dropped there."""
    run = opened.run
    table, others = run.predict(X), run.goal.outcomes[1:]
    table.columns = [*FORECAST, *(f"{n}_{part}" for n in others for part in FORECAST), CHANCE]
    table.insert(len(FORECAST), "chosen_by", [row.origin for row in run.trials.rows[-len(X) :]])
    constrained = bool(len(run.goal.b))
    if not constrained and run.models.failure is not None and form != "csv":
        table["chance_of_running"] = table[CHANCE]
    stated = bool(run.setup.constraints or run.setup.risk)
    scripted = opened.expected.shows_chance or (stated and form == "json")
    if not (constrained if form == "table" else scripted):
        del table[CHANCE]
    elif not constrained and form == "csv":
        note(f"No outcome is constrained, so the column {CHANCE} is only the chance of running.")
    return table.to_dict("records")
