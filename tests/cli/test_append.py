"""`suggest --append` adds a whole running trial, or leaves the file alone."""

import json
import threading

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import DKNOptimizer, Real
from botorch_dkn.cli import main
from botorch_dkn.decision.parsing import parse_goal
from botorch_dkn.decision.rounding import rounded
from botorch_dkn.space import Space
from tests.helpers import machine, points


@pytest.fixture
def trials(tmp_path):
    return tmp_path / "trials.csv"


@pytest.mark.parametrize(
    "content",
    [
        "# a,b,y\n0.1,0.2,-0.4\n0.5,0.5,0.7\n",
        "# a b y\n1.0e-01 2.0e-01 -4.0e-01\n5.0e-01 5.0e-01 7.0e-01\n",
        "run a b note y\n1 0.1 0.2 x -0.4\n2 0.5 0.5 x 0.7",
        '"a" "b" "y"\n"1" 0.1 0.2 -0.4\n"2" 0.5 0.5 0.7\n',
        '"a","b","y"\n"1",0.1,0.2,-0.4\n"7",0.5,0.5,0.7\n',
        ",a,b,y\n0,0.1,0.2,-0.4\n1,0.5,0.5,0.7\n",
        "y\ta\tb\r-0.4\t0.1\t0.2\r0.7\t0.5\t0.5\r",
        "sep=;\na;b;y\n0,1;0,2;-0,4\n0,5;0,5;0,7\n",
    ],
)
def test_a_row_reads_back_as_a_running_trial(suggest, trials, content):
    trials.write_bytes(content.encode())
    printed = [json.loads(suggest(trials.name, "--append", "--format=json").out) for _ in range(2)]
    assert trials.read_bytes().startswith(content.encode())
    assert "2 finished trials, 0 failed, 2 running" in suggest(trials.name, "--save", "run").err
    held = DKNOptimizer.load("run").pending[:2].tolist()
    assert held == [list(each["parameters"].values()) for (each,) in printed]


def test_a_file_in_which_the_row_would_be_misread_is_left_alone(suggest, trials):
    trials.write_text(content := "a,b,y\n0.1,0.2,-0.4\n0.5,0.5,0.7\nMean,0.3,0.15\n")
    assert "would not read back" in suggest(trials.name, "--append", status=1).err
    assert trials.read_text() == content


def test_commands_at_once_each_leave_a_row_of_their_own(suggest, trials):
    words, statuses = ["suggest", "prior", trials.name, "--append"], []
    threads = [threading.Thread(target=lambda: statuses.append(main(words))) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert statuses == [0, 0, 0]
    assert len(pd.read_csv(trials).drop_duplicates()) == 3


def test_the_row_holds_the_context_and_the_digits_on_the_screen(suggest, trials):
    trials.write_text("payload,a,b,y,load\n3,0.1,0.1,-0.5,0.1\n")
    shown = suggest(trials.name, "--append", "--context", "payload=4.5").out.splitlines()[1].split()
    assert trials.read_text().splitlines()[-1] == f"4.5,{shown[0]},{shown[1]},,"
    assert len(shown[0]) <= 8


def test_rounded_rows_keep_the_constraints_and_the_step(suggest, trials):
    trials.write_text("a,b,y,load\n0.12345678,0.2,-0.3,0.1\n")
    goal = ["--constraint", "3*a + 7*b <= 2.7182818", "--max-step", "0.111111111"]
    suggest(trials.name, "--append", "-n", "4", *goal)
    X = pd.read_csv(trials)[["a", "b"]]
    assert (X @ [3, 7]).max() <= 2.7182818 < (X @ [3, 7]).max() + 0.05
    assert 0.11 < X.diff().abs().max().max() <= 0.111111111


def test_a_new_table_gets_the_trials_of_the_run_file(suggest, rich_prior, trials):
    optimizer = DKNOptimizer(rich_prior)
    optimizer.tell(X := points(2), machine(X))
    optimizer.tell(points(1, seed=1), torch.nan)
    optimizer.save("run")
    assert main(["suggest", "run", trials.name, "--append"]) == 0
    assert "3 finished trials, 1 failed, 1 running" in suggest(trials.name).err


@given(st.integers(0, 1000), st.integers(2, 8))
def test_a_rounded_blend_still_adds_up(seed, parts):
    space = Space([Real(f"p{i}", 0, 1) for i in range(parts)])
    region = parse_goal(space, ["y"], None, " + ".join(space.names) + " == 1", False)[1]
    x = (shares := points(1, seed, parts) ** 3) / shares.sum()
    found = rounded(x, region, 6, lambda X: X[:, 0] < 0, torch.Generator().manual_seed(0))
    assert float(found.sum()) == pytest.approx(1, abs=1e-12)
    assert found[0].tolist() == [float(f"{value:.6g}") for value in found[0].tolist()]
    assert torch.allclose(found, x, atol=1e-5)
