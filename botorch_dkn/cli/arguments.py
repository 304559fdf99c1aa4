"""The command line's grammar and its help."""

import argparse
import os
import re
from collections.abc import Sequence
from importlib.metadata import version

RECIPES = ("default", "paper")  # named here, since `prior.recipe` would import PyTorch
_READING = "--outcome --task --parameters --sheet --encoding --decimal"
_BOUNDS = "a range, to which you may add :STEP and :log, or a list NAME=A,B,C"
_TABLE = re.compile(r"\.(csv|tsv|txt|xlsx?|parquet)$", re.IGNORECASE)
# The flags that each release added. An abbreviation means what it did when it was first accepted.
_RELEASES = {
    "inspect": [_READING, "--context", "--conditions"],
    "train": [
        f"{_READING} --minimize --maximize --output --report --recipe --steps --seed",
        "--context --constraint --risk",
        "--conditions --overwrite",
    ],
    "suggest": [
        "--format --outcome --encoding --decimal --seed",
        "--append --task --context --objective --max-step --bounds --fixed --constraint --risk "
        "--sheet",
        "--save --drift --no-drift",
        "--without --expected-conditions --baseline --overwrite",
    ],
    "status": [
        "--tolerance --format --report --outcome --task --context --objective --max-step --bounds "
        "--fixed --drift --no-drift --constraint --risk --sheet --encoding --decimal --seed",
        "--without --expected-conditions --baseline --overwrite",
    ],
    "demo": ["--output --seed"],
}
_EXAMPLES = {
    "demo": ["demo"],
    "example": ["example history.csv"],
    "inspect": [
        "inspect history.csv --task rig --outcome cost",
        "inspect logs/ --outcome cost",
        "inspect prior.safetensors",
    ],
    "start": [
        "start unit.dkn --bounds kp=0.1:5:log taps=2:30:1 mode=eco,fast --outcome cost --minimize",
        "start unit.dkn --bounds kp=0:5 --outcome cost heat --minimize --constraint 'heat <= 8'",
    ],
    "train": [
        "train history.csv --task rig --outcome cost --minimize -o prior.safetensors",
        "train history.csv --task rig --outcome cost overshoot --context lag --minimize -o prior",
        "train logs/ --outcome yield --maximize -o prior.safetensors --report report.html",
        "train unit-1.dkn unit-2.dkn snapshot.json old.csv -o prior.safetensors --note 'spring'",
    ],
    "suggest": [
        "suggest prior.safetensors",
        "suggest prior.safetensors trials.csv -n 3 --format csv",
        "suggest prior.safetensors trials.csv --append --bounds kp=0.1:5 --fixed kd=0.1",
        "suggest prior.safetensors --context lag=4 --constraint 'overshoot <= 5' --risk 0.05",
        "suggest prior.safetensors trials.csv --constraint 'heat <= 8' --save rig-13.dkn",
        "suggest rig-13.dkn trials.csv --append",
    ],
    "status": [
        "status rig-13.dkn trials.csv --tolerance 0.1",
        "status rig-13.dkn trials.csv --tolerance 0.1 --report status.html",
        "status snapshot.json --report status.html",
        "status prior.safetensors trials.csv --constraint 'heat <= 8' --format json",
    ],
}


def _examples(lines: list[str]) -> dict:
    epilog = "\n  botorch-dkn ".join(["examples:", *lines])
    return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}


def _many(metavar: str) -> dict:
    return {"nargs": "+", "action": "extend", "metavar": metavar}


def _spelled_out(word: str, command: str) -> str:
    name, equals, value = word.partition("=")
    for flags in _RELEASES.get(command, ()) if re.fullmatch(r"--[\w-]+", name) else ():
        if found := [flag for flag in flags.split() if flag.startswith(name)]:
            return found[0] + equals + value if len(found) == 1 else word
    return word


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The arguments of one command."""
    words = list(arguments)
    end = words.index("--") if "--" in words else len(words)
    words[1:end] = [_spelled_out(word, words[0]) for word in words[1:end]]
    for i in reversed(range(len(words) - 1)):  # argparse would take -cost for an option
        if words[i] in ("--objective", "--constraint") and re.match(r"-[^-]", words[i + 1]):
            words[i : i + 2] = [f"{words[i]}={words[i + 1]}"]
    # In `--outcome cost history.csv` the file is no second outcome, and `=` tells argparse so.
    for i in reversed(range(len(words) - 2)):
        if words[i] == "--outcome" and os.path.exists(os.path.expanduser(words[i + 2])):
            words[i : i + 2] = [f"--outcome={words[i + 1]}"]
    args = (top := parser()).parse_args(words)
    if args.command == "train" and args.minimize is None and all(map(_TABLE.search, args.history)):
        top.error("for tables, one of the arguments --minimize --maximize is required")
    if args.command in ("start", "suggest", "status") and args.task and len(args.task) == 1:
        args.task = args.task[0].split("=", 1)
    return args


def parser() -> argparse.ArgumentParser:
    """The parser for every command."""
    top = argparse.ArgumentParser(
        "botorch-dkn",
        description="Tune a new system in a few trials, from the logs of similar ones.",
        **_examples([lines[0] for lines in _EXAMPLES.values()]),
    )
    top.add_argument("--version", action="version", version=version("botorch-dkn"))
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, **_examples(_EXAMPLES[name])
        )

    demo = command("demo", "Tune the paper's closed loop beside a standard GP, and draw it.")
    demo.add_argument("-o", "--output", default="dkn_demo.png", help="the picture to write")

    example = command("example", "Write a simulated history of PID commissioning to try things on.")
    example.add_argument("output", nargs="?", default="history.csv", help="the file to write")

    inspect = command("inspect", "Print what a history, a prior or a run file holds.")
    train = command("train", "Learn a prior from a history.")
    for each in (inspect, train):
        each.add_argument(
            "history",
            nargs="+",
            help="tables (CSV, TSV, Excel, Parquet), folders of them, run files or Ax snapshots",
        )
        each.add_argument(
            "--outcome", help="each trial's results; a run file knows its own", **_many("COLUMN")
        )
        each.add_argument("--rename", help="a name that has changed", **_many("OLD=NEW"))
        each.add_argument("--context", help="what is known about each system", **_many("COLUMN"))
        each.add_argument(
            "--conditions", help="what the world set for each trial", **_many("COLUMN")
        )
        each.add_argument(
            "--task", metavar="COLUMN", help="the system (default: one for each file)"
        )
        each.add_argument("--parameters", nargs="+", metavar="COLUMN", help="the tuned settings")
    start = command("start", "Write a run file for a system that has no history yet.")
    start.add_argument("save", metavar="RUN", help="the file to write")
    start.add_argument(
        "--bounds", required=True, help=f"each parameter: {_BOUNDS}", **_many("NAME=LOW:HIGH")
    )
    start.add_argument("--outcome", required=True, help="what each trial measures", **_many("NAME"))
    start.add_argument(
        "--conditions", help="those of --bounds that the world sets", **_many("NAME")
    )
    _add_goal(start)
    for each in (start, train):
        direction = each.add_mutually_exclusive_group()
        for flag, less in (("--minimize", True), ("--maximize", False)):
            words = f"a {'smaller' if less else 'larger'} first outcome is better"
            direction.add_argument(
                flag, dest="minimize", action="store_const", const=less, help=words
            )
    train.add_argument(
        "--bounds", help=f"in place of the history's: {_BOUNDS}", **_many("NAME=LOW:HIGH")
    )
    train.add_argument("--note", help="any text to keep with the prior")
    train.add_argument("-o", "--output", required=True, metavar="PRIOR", help="the file to write")
    train.add_argument("--report", metavar="HTML", help="also check whether transfer helps")
    train.add_argument("--recipe", choices=RECIPES, default="default", help="how to train")
    train.add_argument("--steps", type=int, help="training steps, in place of the recipe's")

    suggest = command("suggest", "Print the settings to try next on a new system.")
    status = command("status", "Print the best settings so far, and whether to stop.")
    suggest.add_argument("-n", type=int, default=1, help="how many settings (default: 1)")
    suggest.add_argument("--format", choices=("table", "csv", "json"), default="table")
    suggest.add_argument(
        "--append", action="store_true", help="add the settings to a CSV of trials"
    )
    status.add_argument(
        "--tolerance", type=float, metavar="GAIN", help="the least gain that is worth another trial"
    )
    status.add_argument("--format", choices=("table", "json"), default="table")
    status.add_argument("--report", metavar="HTML", help="also write a page to hand over")
    for each in (suggest, status):
        _add_run(each)
        each.add_argument("--save", metavar="RUN", help="store the prior, the goal and the trials")
    for each, use in ((train, ", for the report to try"), (start, ""), (suggest, ""), (status, "")):
        each.add_argument(
            "--constraint", help=f"a constraint such as 'overshoot <= 5'{use}", **_many("TEXT")
        )
        each.add_argument(
            "--risk",
            type=float,
            metavar="SHARE",
            help=f"of trials that may break a constraint{use}",
        )

    for each in (inspect, train, start, suggest, status):
        each.add_argument(
            "--progression",
            metavar="COLUMN",
            help="how far a trial had got, such as the epoch, if each row is one reading",
        )
        each.add_argument("--sheet", help="the sheet to read from a workbook")
        each.add_argument("--encoding", help="of a text file, if the guess is wrong")
        each.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    for each in (demo, train, start, suggest, status):
        each.add_argument(
            "--overwrite",
            action="store_true",
            help="replace a file of another kind, or a run whose results would be lost",
        )
        default = None if each in (suggest, status) else 0  # a run file brings its own
        each.add_argument(
            "--seed", type=int, default=default, help="the same seed repeats the result"
        )
    return top


def _add_run(command: argparse.ArgumentParser) -> None:
    """The arguments that describe one system's run."""
    add = command.add_argument
    add("prior", help="a prior from `train`, a run file, or for `status` an Ax snapshot")
    add("trials", nargs="?", help="its trials so far; a blank outcome is running")
    add("--outcome", help="if not named as in the history", **_many("COLUMN"))
    add("--bounds", help=f"in place of the prior's: {_BOUNDS}", **_many("NAME=LOW:HIGH"))
    add("--without", help="parameters that this system lacks", **_many("NAME"))
    _add_goal(command)


def _add_goal(command: argparse.ArgumentParser) -> None:
    """The arguments that say what is known about a system, and what its run is after."""
    add = command.add_argument
    add("--task", help="this system's rows in a file of several", **_many("[COLUMN=]NAME"))
    add("--context", help="what is known about this system", **_many("NAME=VALUE"))
    add("--objective", help="what to maximise, as -cost or '-cost, -energy'")
    add("--max-step", type=float, metavar="SHARE", help="of each range, between trials")
    add(
        "--fixed",
        help="values to hold, or today's conditions; give no value to stop holding one",
        **_many("NAME=VALUE"),
    )
    add("--expected-conditions", metavar="TABLE", help="the conditions to be best for")
    add("--baseline", help="the setting that is in use today", **_many("NAME=VALUE"))
    add("--drift", action=argparse.BooleanOptionalAction, help="the system may change over time")
