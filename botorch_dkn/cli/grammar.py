"""The command line's grammar and its help."""

import argparse
from importlib.metadata import version

RECIPES = ("default", "paper")  # named here, since `prior.recipe` would import PyTorch
_BOUNDS = (
    "Write a range as kp=0:5, with steps as kp=0:5:0.1, on a log scale as kp=0.1:5:log, or a list "
    "as mode=eco,fast"
)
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
            "--outcome",
            help="the columns of results, with the objective first; not needed for run files",
            **_many("COLUMN"),
        )
        each.add_argument(
            "--rename",
            help="the old and the new name of a parameter or an outcome",
            **_many("OLD=NEW"),
        )
        each.add_argument(
            "--context",
            help="columns that describe each system, such as its size",
            **_many("COLUMN"),
        )
        each.add_argument(
            "--conditions",
            help="columns that you cannot set and that change between trials, such as the weather",
            **_many("COLUMN"),
        )
        each.add_argument(
            "--task",
            metavar="COLUMN",
            help="the column that names each row's system (default: each file or sheet is one "
            "system)",
        )
        each.add_argument(
            "--parameters",
            nargs="+",
            metavar="COLUMN",
            help="the columns that were tuned (default: found from their names and values)",
        )
    start = command("start", "Write a run file for a system that has no history yet.")
    start.add_argument("save", metavar="RUN", help="the file to write")
    start.add_argument(
        "--bounds",
        required=True,
        help=f"the parameters and their values. {_BOUNDS}",
        **_many("NAME=LOW:HIGH"),
    )
    start.add_argument(
        "--outcome",
        required=True,
        help="the results that each trial measures, with the objective first",
        **_many("NAME"),
    )
    start.add_argument(
        "--conditions",
        help="names from --bounds that you cannot set, such as the weather",
        **_many("NAME"),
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
        "--bounds", help=f"other bounds than the history has. {_BOUNDS}", **_many("NAME=LOW:HIGH")
    )
    train.add_argument("--note", help="any text to keep with the prior")
    train.add_argument("-o", "--output", required=True, metavar="PRIOR", help="the file to write")
    train.add_argument(
        "--report",
        metavar="HTML",
        help="also write a page that says whether this history helps a new system",
    )
    train.add_argument(
        "--recipe",
        choices=RECIPES,
        default="default",
        help="the default way to train, or that of the paper's experiment",
    )
    train.add_argument(
        "--steps",
        type=int,
        help="the most training steps (default: chosen from the size of the history)",
    )

    suggest = command("suggest", "Print the settings to try next on a new system.")
    status = command("status", "Print the best settings so far, and whether to stop.")
    suggest.add_argument("-n", type=int, default=1, help="how many settings (default: 1)")
    suggest.add_argument(
        "--format",
        choices=("table", "csv", "json"),
        default="table",
        help="how to print the settings",
    )
    suggest.add_argument(
        "--append",
        action="store_true",
        help="add the settings to the CSV file of trials, and create it if there is none",
    )
    status.add_argument(
        "--tolerance",
        type=float,
        metavar="GAIN",
        help="the least gain that is worth another trial, in the objective's units",
    )
    status.add_argument(
        "--format", choices=("table", "json"), default="table", help="how to print the answer"
    )
    status.add_argument(
        "--report",
        metavar="HTML",
        help="also write the answer, its plots and the trials as one web page",
    )
    for each in (suggest, status):
        _add_run(each)
        each.add_argument(
            "--save",
            metavar="RUN",
            help="write a run file, which holds the prior, the goal and the trials",
        )
    for each, use in (
        (train, " (used only by --report)"),
        (start, ""),
        (suggest, ""),
        (status, ""),
    ):
        each.add_argument(
            "--constraint", help=f"a constraint such as 'overshoot <= 5'{use}", **_many("TEXT")
        )
        each.add_argument(
            "--risk",
            type=float,
            metavar="SHARE",
            help=f"the share of trials that may break a constraint or fail, such as 0.05{use}",
        )

    for each in (inspect, train, start, suggest, status):
        each.add_argument(
            "--progression",
            metavar="COLUMN",
            help="if each trial has several rows, the column that says how far it had got, such "
            "as the epoch",
        )
        each.add_argument("--sheet", help="the sheet to read from a workbook")
        each.add_argument(
            "--encoding", help="the encoding of a text file, such as cp1252 (default: guessed)"
        )
        each.add_argument(
            "--decimal",
            choices=(".", ","),
            metavar="MARK",
            help="the table's decimal mark, '.' or ',' (default: guessed)",
        )
    for each in (demo, train, start, suggest, status):
        each.add_argument(
            "--overwrite",
            action="store_true",
            help="allow the output to replace a file of another kind, or a run file with results "
            "that the new one lacks",
        )
        default = None if each in (suggest, status) else 0  # a run file brings its own
        each.add_argument(
            "--seed",
            type=int,
            default=default,
            help="the random seed; the same seed gives the same result",
        )
    return top


def _add_run(command: argparse.ArgumentParser) -> None:
    """The arguments that describe one system's run."""
    add = command.add_argument
    add("prior", help="a prior from `train`, a run file, or for `status` an Ax snapshot")
    add(
        "trials",
        nargs="?",
        help="a table of this system's trials so far, in which a blank outcome means that the "
        "trial is still running",
    )
    add(
        "--outcome",
        help="the table's columns of results, if they have other names than in the history",
        **_many("COLUMN"),
    )
    add("--bounds", help=f"other bounds than the prior has. {_BOUNDS}", **_many("NAME=LOW:HIGH"))
    add("--without", help="the prior's parameters that this system does not have", **_many("NAME"))
    _add_goal(command)


def _add_goal(command: argparse.ArgumentParser) -> None:
    """The arguments that say what is known about a system, and what its run is after."""
    add = command.add_argument
    add(
        "--task",
        help="use only this system's rows, if the table has several systems",
        **_many("[COLUMN=]NAME"),
    )
    add("--context", help="what is known about this system, such as size=3", **_many("NAME=VALUE"))
    add(
        "--objective",
        help="the outcome to maximise; write -cost to minimise cost, and '-cost, -energy' for two "
        "objectives",
    )
    add(
        "--max-step",
        type=float,
        metavar="SHARE",
        help="the share of its range by which a parameter may move from one trial to the next, "
        "such as 0.2",
    )
    add(
        "--fixed",
        help="hold a parameter at a value, or state today's value of a condition; to stop holding "
        "kd, write kd= without a value",
        **_many("NAME=VALUE"),
    )
    add(
        "--expected-conditions",
        metavar="TABLE",
        help="a table of the conditions that the answer should suit on average (default: those of "
        "the history)",
    )
    add(
        "--baseline",
        help="the setting that is in use today, with which the answer is compared",
        **_many("NAME=VALUE"),
    )
    add(
        "--drift",
        action=argparse.BooleanOptionalAction,
        help="whether the system may change during the run, so that old trials can become outdated",
    )
