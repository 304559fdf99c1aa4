"""The command line answers quickly, and its flags keep their meaning."""

import subprocess
import sys

import pytest

import botorch_dkn
from botorch_dkn.cli import arguments, grammar
from botorch_dkn.prior.recipe import RECIPES

FIRST = "--format --outcome --encoding --decimal --seed --help"
SECOND = FIRST + " --append --task --context --objective --max-step --bounds --fixed --constraint"
SECOND += " --risk --sheet"
VALUES = {"--format": "csv", "--decimal": ",", "--append": None}


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["suggest", "prior", "--nonsense"]])
def test_usage_needs_no_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "botorch_dkn", *words]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 * (len(words) > 1)
    assert "botorch_dkn.cli.arguments" in done.stderr
    assert " torch" not in done.stderr
    assert " numpy" not in done.stderr


@pytest.mark.parametrize("flags", [FIRST.split(), SECOND.split()])
def test_an_abbreviation_that_a_release_accepted_keeps_its_meaning(flags):
    for flag in set(flags) - {"--help"}:
        value = [VALUES.get(flag, "1")] if VALUES.get(flag, "1") else []
        whole = arguments.parse(["suggest", "prior", flag, *value])
        for short in (flag[:end] for end in range(3, len(flag))):
            if sum(each.startswith(short) for each in flags) == 1:
                assert arguments.parse(["suggest", "prior", short, *value]) == whole
                assert arguments.parse(["suggest", "prior", "=".join([short, *value])]) == whole


def test_the_names_that_are_loaded_late_are_all_there():
    assert tuple(RECIPES) == grammar.RECIPES
    assert all(getattr(botorch_dkn, name).__name__ == name for name in botorch_dkn.__all__)
    assert not hasattr(botorch_dkn, "nonsense")
