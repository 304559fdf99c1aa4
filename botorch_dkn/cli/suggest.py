"""`botorch-dkn suggest`: from a prior or a run, and a table of trials, to the next settings."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from botorch_dkn.cli.appending import append
from botorch_dkn.cli.opening import Opened, open_run
from botorch_dkn.cli.output import DIGITS, note, render, say
from botorch_dkn.cli.saving import check_output, check_replacement
from botorch_dkn.cli.wording import CONFIRMING
from botorch_dkn.files import locked
from botorch_dkn.history.trials import Trials
from botorch_dkn.run import Warner
from botorch_dkn.run.file import RUN, write_run
from botorch_dkn.tables.append import content_of
from botorch_dkn.tables.trials import FORECAST, TrialTable

CHANCE = "chance_within_limits"


def suggest(args: Namespace) -> None:
    """Prints the suggestions, adds them to the trials if asked to, and saves the run likewise."""
    if args.n < 1:
        raise ValueError(f"-n is {args.n}. Ask for 1 or more settings.")
    if args.append and args.trials is None:
        raise ValueError("--append needs a trials file to add to. Name one; it may be new.")
    path = None if args.trials is None else Path(args.trials).expanduser()
    table = path if args.append else None  # the one to add to
    if args.save is not None:
        prior = None if RUN.describes(args.prior) else args.prior
        check_output(args, args.save, "run", [path, prior])
    with locked(*filter(None, [table, args.save])):
        content = None if table is None else content_of(table)
        opened = _asked(args, open_run(args, None if content == b"" else path))
        run = opened.run
        X = run.trials.X.masked_fill(run.trials.unknown, torch.nan)[-args.n :]
        forecasts = _forecasts(opened, X, args.format)
        if table is not None and content is not None:
            written = append(table, content, opened, forecasts)
            reading = replace(run.setup.reading, context=written.context)
            run = run.with_reading(reading).with_record(_labelled(run.reported, written))
        if args.save is not None:
            write_run(args.save, run)
            note(f"Saved the run as {args.save}.")
    outcomes = list(opened.expected.columns.values())
    settings = [run.as_stated(trial) for trial in run.trials.rows[-args.n :]]
    say(render(settings, forecasts, args.format, outcomes, args.append))


def _asked(args: Namespace, opened: Opened) -> Opened:
    run = opened.run
    if args.save is not None:
        check_replacement(args, run)
    if opened.table is not None or len(run.trials):
        note(f"Read {run.summary()}.")
    Warner(CONFIRMING).about_baseline(run)
    digits = DIGITS if args.append else None  # the table then gets exactly what the screen shows
    return opened._replace(run=run.asked(args.n, None, opened.today, digits))


def _labelled(trials: Trials, table: TrialTable) -> Trials:
    """The record with the names that the table has for its trials."""
    pairs = zip(trials.rows, table.trials.rows, strict=True)
    return replace(trials, rows=tuple(row._replace(label=own.label) for row, own in pairs))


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
