"""No command loses a run, and a saved run remembers what it was told."""

import json
import threading
from pathlib import Path

import pandas as pd
import pytest

from botorch_dkn import DKNOptimizer
from botorch_dkn.cli import main
from tests.helpers import machine, points

TABLE = "a,b,y,load\n0.2,0.3,0.1,0.2\n0.6,0.3,0.9,0.6\n"


def test_a_run_with_results_is_replaced_only_on_purpose(command):
    Path("t.csv").write_text(TABLE)
    command("suggest prior t.csv --save run --constraint load<=0.7")
    before = Path("run").read_bytes()
    Path("short.csv").write_text(TABLE.rsplit("0.6,0.3", 1)[0])
    for line in ("prior", "run short.csv --append"):
        assert "--overwrite" in command(f"suggest {line} --save run", code=1).err
    assert (Path("run").read_bytes(), len(pd.read_csv("short.csv"))) == (before, 1)
    Path("t.csv").write_text(TABLE.replace("0.9", "0.8").replace("0.2,0.3", "0.25,0.3"))
    assert "in place of ['load<=0.7']" in command("suggest prior t.csv --save run").err
    command("suggest prior --save run --overwrite")
    assert not len(DKNOptimizer.load("run").X)


def test_no_kind_of_file_replaces_another(command):
    command("suggest prior --save run")
    command("example history.csv")
    Path("notes.dat").write_text(TABLE)
    before = {path: path.read_bytes() for path in Path().glob("[!.]*")}
    train = "train history.csv --task rig --outcome cost --minimize"
    for line in (
        f"{train} -o run",
        f"{train} -o new --report prior",
        "suggest run --save prior",
        "suggest run --save notes.dat",
        "status prior --report run",
        "demo -o run",
    ):
        assert "--overwrite" in command(line, code=1).err
    assert "this command uses" in command("suggest prior --save prior --overwrite", code=1).err
    assert before == {path: path.read_bytes() for path in Path().glob("[!.]*")}


def test_commands_that_save_at_once_lose_no_trial(command):
    command("suggest prior --save run")
    words = ["suggest", "run", "--save", "run"]
    threads = [threading.Thread(target=main, args=[words]) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(DKNOptimizer.load("run").pending.unique(dim=0)) == 4


def test_an_oversized_table_is_not_read(command):
    with open("t.csv", "wb") as file:
        file.truncate(2**36)
    assert "limit" in command("suggest prior t.csv --append", code=1).err


def test_held_values_the_task_and_the_outcomes_column_are_remembered(command):
    Path("t.csv").write_text("line,a,b,score\nA,0.2,0.1,0.1\nB,0.6,0.1,0.9\n")
    command("suggest prior t.csv --task line=A --outcome score --fixed b=0.1 --save run")
    assert "1 finished trial," in command("suggest run t.csv --append").err
    assert pd.read_csv("t.csv").iloc[-1][["line", "b"]].tolist() == ["A", 0.1]
    assert DKNOptimizer.load("run").ask()[0, 1] == 0.1
    (free,) = json.loads(command("suggest run t.csv --fixed b= --format json").out)
    assert free["parameters"]["b"] > 0.15
    Path("plain.csv").write_text(TABLE)
    assert "2 finished trials" in command("suggest run plain.csv").err


def test_the_sheet_is_remembered(command):
    with pd.ExcelWriter("t.xlsx") as book:
        for name, rows in (("old", 3), ("new", 2)):
            table = pd.DataFrame(points(rows, d=3).numpy(), columns=["a", "b", "y"])
            table.to_excel(book, sheet_name=name, index=False)
    command("suggest prior t.xlsx --sheet new --save run")
    assert "2 finished trials" in command("suggest run t.xlsx").err


def test_a_changed_context_lasts_until_the_table_changes_it(command):
    def context():
        return json.loads(command("status run t.csv --format json").out)["context"]

    command("suggest prior t.csv --append --save run --context payload=2")
    command("suggest run t.csv --save run --context payload=7")
    assert context() == {"payload": 7}
    command("suggest run t.csv --append")
    command("suggest run t.csv --append")
    assert pd.read_csv("t.csv")["payload"].tolist() == [2, 7, 7]
    pd.read_csv("t.csv").assign(payload=3).to_csv("t.csv", index=False)
    assert context() == {"payload": 3}


@pytest.mark.filterwarnings("ignore:A finite value")
@pytest.mark.parametrize("own_table", [False, True])
def test_variances_and_confirmations_survive_a_table(command, rich_prior, own_table):
    optimizer, X = DKNOptimizer(rich_prior), points(9)
    optimizer.tell(X, machine(X), 0.01 + 0 * X)
    optimizer.amend(8, {"y": -500.0}, {"y": 0.01}, status="completed")
    optimizer.save("run")
    if own_table:
        optimizer.trials[["a", "b", "y", "load"]].to_csv("t.csv", index=False)
    command("suggest run t.csv --append --save run")
    command(f"suggest {'run' if own_table else 'prior'} t.csv --append --save run")
    task = DKNOptimizer.load("run").to_task()
    assert (task.Yvar.unique().tolist(), task.Y[8, 0].item()) == ([0.01], -500)


def test_the_baseline_is_remembered(command):
    Path("t.csv").write_text(TABLE)
    command("suggest prior t.csv --baseline a=0.2 b=0.3 --save run")
    assert "y is 0.8" in command("status run t.csv").out
