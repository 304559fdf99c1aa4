"""A table of trials says what happened, and the command line answers in its terms."""

import json
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import bowl, points


def table(rows=6):
    X = points(rows)
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": bowl(X)[:, 0]}).round(3)


def status(command, flags=""):
    said = command(f"status prior t.csv --format json {flags}")
    return json.loads(said.out), said.err


@pytest.mark.parametrize(("word", "completed"), [("", 7), ("completed", 8)])
def test_completed_vouches_for_a_poor_value(command, word, completed):
    trials = table(8).assign(status="")
    trials.loc[7, ["y", "status"]] = -900, word
    trials.to_csv("t.csv", index=False)
    found, said = status(command)
    assert found["trials"]["completed"] == completed
    assert ("column 'status'" in said, "amend" in said) == (not word, False)


def test_remedies_name_flags(command):
    Path("t.csv").write_text("a,b,y,load\n0.8,0.3,0.5,0.8\n")
    assert "Tell" not in command("status prior").out
    reason = command("status prior t.csv --fixed a=0.9 --constraint load<=0.2").out
    assert "suggest --fixed" in reason
    assert "--sheet is about a table" in command("status prior --sheet x").err


def test_the_tables_own_numbers_are_used_and_continued(command):
    trials = table().assign(trial=range(11, 17))
    trials.to_csv("t.csv", index=False)
    assert status(command)[0]["trial"] == trials["trial"][trials["y"].idxmax()]
    command("suggest prior t.csv --append -n 2")
    assert pd.read_csv("t.csv")["trial"].tolist()[-3:] == [16, 17, 18]


@pytest.mark.parametrize(("form", "used"), [("%Y-%m-%d %H:%M", True), ("%d.%m.%Y", False)])
def test_times_that_contradict_the_rows_are_used_or_named(command, form, used):
    trials = pd.concat([table(4), table(4).eval("y = y - 0.8")])
    trials["date"] = pd.date_range("2025-03-01", periods=8).strftime(form)
    trials.to_csv("t.csv", index=False)
    forwards, said = status(command, "--drift")
    assert "order" not in said
    trials[::-1].to_csv("t.csv", index=False)
    backwards, said = status(command, "--drift")
    assert "'date' contradicts the order" in said
    assert (backwards["outcomes"] == forwards["outcomes"]) == used


@pytest.mark.parametrize("word", ["random", "gp"])
def test_an_origins_word_in_a_users_column_scrambles_nothing(command, word):
    table().assign(low=-9, high=9, method=word).to_csv("t.csv", index=False)
    assert status(command)[0]["trials"]["completed"] == 6
