"""Reads the words of a command, where argparse alone would take them otherwise than meant."""

import argparse
import os
import re
from collections.abc import Sequence

from botorch_dkn.cli.grammar import parser

_READING = "--outcome --task --parameters --sheet --encoding --decimal"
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
