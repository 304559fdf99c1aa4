"""`botorch-dkn suggest`: from a prior and a table of trials to the next settings."""

import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from botorch_dkn._util import unknown_name, write_atomically
from botorch_dkn.cli.output import note, render, say, to_csv
from botorch_dkn.optimizer import DKNOptimizer
from botorch_dkn.prior import DKNPrior, learned_by
from botorch_dkn.prior.learned import Learned
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real
from botorch_dkn.tables.append import append_rows, check_appendable
from botorch_dkn.tables.header import find
from botorch_dkn.tables.trials import FORECAST, TrialTable, read_trials, shows_chance


def suggest(args: Namespace) -> None:
    """Prints the suggestions, and with `--append` adds them to the trials."""
    if args.n < 1:
        raise ValueError(f"-n is {args.n}. Ask for 1 or more settings.")
    if args.append and args.trials is None:
        raise ValueError("--append needs a trials file to add to. Name one; it may be new.")
    learned = learned_by(prior := DKNPrior.load(args.prior))
    space, outcomes = _bounded(prior.space, args.bounds), _outcome_columns(args, learned)
    fixed = _pairs(args.fixed, "--fixed", "parameter", space.names)
    stated = _pairs(args.context, "--context", "fact", prior.context)
    path = None if args.trials is None else Path(args.trials).expanduser()
    new = args.append and path is not None and not path.exists()
    trials, content = None, b""
    if path is not None and not new:
        options = {name: getattr(args, name) for name in ("sheet", "encoding", "decimal")}
        trials = read_trials(path, learned, space, outcomes, args.task or (), **options)
        content = check_appendable(path, trials.table) if args.append else b""

    optimizer = DKNOptimizer(
        prior,
        seed=args.seed,
        space=space,
        context=(trials.context if trials else {}) | stated,
        objective=args.objective,
        constraints=args.constraint,
        risk=args.risk,
        max_step=args.max_step,
    )
    if trials is not None:
        optimizer.tell(trials.X[~trials.running], trials.Y[~trials.running])
        optimizer.add_pending(trials.X[trials.running])
        note(f"Read {optimizer.summary()}.")
    X = optimizer.ask(
        args.n, fixed={name: _value(space, name, text) for name, text in fixed.items()}
    )
    limited = args.format != "csv" and bool(args.constraint or args.risk)
    settings, forecasts = (
        space.to_dicts(X),
        _forecasts(optimizer, X, limited or shows_chance(learned)),
    )
    if path is not None and args.append:
        if trials is None:
            rows: list[list[Any]] = [[*stated, *space.names, *outcomes]]
            rows += [[*stated.values(), *s.values(), *[""] * len(outcomes)] for s in settings]
            write_atomically(path, to_csv(rows).encode() + b"\n")
        else:
            _append(path, content, trials, learned, settings, forecasts, args.decimal)
        note(f"Added {len(settings)} to {path}. Fill in each outcome when its trial has run.")
    say(render(settings, forecasts, args.format, outcomes))


def _append(
    path: Path,
    content: bytes,
    trials: TrialTable,
    learned: Learned,
    settings: list[dict[str, Any]],
    forecasts: list[dict[str, Any]],
    decimal: str | None,
) -> None:
    rows = [f | trials.constant | s for s, f in zip(settings, forecasts, strict=True)]
    units = {k: unit for k, unit in learned.conventions.units.items() if k in settings[0]}
    append_rows(path, content, trials.table, rows, units, decimal)


def _outcome_columns(args: Namespace, learned: Learned) -> list[str]:
    given, labels = args.outcome or [], learned.labels
    if len(given) > len(labels):
        raise ValueError(f"--outcome names {len(given)} columns. The prior has {len(labels)}.")
    return [*given, *labels[len(given) :]]


def _forecasts(optimizer: DKNOptimizer, X: Tensor, chance: bool) -> list[dict[str, Any]]:
    table, others = optimizer.predict(X), optimizer.outcomes[1:]
    table.columns = [
        *FORECAST,
        *(f"{n}_{part}" for n in others for part in FORECAST),
        table.columns[-1],
    ]
    table.insert(len(FORECAST), "chosen_by", optimizer.origins)
    return (table if chance else table.iloc[:, :-1]).to_dict("records")


def _pairs(items: list[str] | None, flag: str, what: str, names: list[str]) -> dict[str, str]:
    """`NAME=VALUE` arguments by their known names."""
    found = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"{flag} has {item!r:.60}. Write it as NAME=VALUE.")
        if (known := find(name, names)) is None and (names or what != "fact"):
            raise unknown_name(what, name, names)
        found[known or name] = value.strip()
    return found


def _number(name: str, text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{name!r} is given as {text!r:.40}. Give a plain number, such as 0.5.")


def _value(space: Space, name: str, text: str) -> Any:
    p = space[space.names.index(name)]
    if not isinstance(p, Categorical):
        return _number(name, text)
    spelled = {str(choice): choice for choice in p.choices}
    if (found := find(text, spelled)) is None:
        raise unknown_name(f"choice of {name!r} called", text, spelled)
    return spelled[found]


def _bounded(space: Space, items: list[str] | None) -> Space:
    """The space with `kp=0.1:5`, `kp=0.1:5:0.1` for a dial, or `mode=eco,fast`."""
    given = _pairs(items, "--bounds", "parameter", space.names)

    def changed(p: Parameter, text: str) -> Parameter:
        if isinstance(p, Categorical):
            return Categorical(p.name, [_value(space, p.name, part) for part in text.split(",")])
        if len(parts := text.split(":")) not in (2, 3):
            raise ValueError(f"--bounds has {p.name}={text}. Write it as {p.name}=LOW:HIGH.")
        lower, upper = (
            _number(p.name, t) if t else old
            for t, old in zip(parts, (p.lower, p.upper), strict=False)
        )
        log = p.log and lower > 0
        if len(parts) == 3 or (isinstance(p, Integer) and (lower % 1 or upper % 1)):
            step = _number(p.name, parts[2]) if len(parts) == 3 else None
            return Real(p.name, lower, upper, log, step)
        return replace(p, lower=lower, upper=upper, log=log)

    return (
        Space(changed(p, given[p.name]) if p.name in given else p for p in space)
        if given
        else space
    )
