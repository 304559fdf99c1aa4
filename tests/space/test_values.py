"""Whatever a user gives for a parameter becomes the same column, at every door."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import (
    Categorical,
    DKNOptimizer,
    DKNPrior,
    DKNWarning,
    Integer,
    Real,
    SourceTask,
    meta_train,
    read_tasks,
)
from botorch_dkn.cli import main
from botorch_dkn.space import Space

lenient = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
ODD = [None, "None", "none", 1, 1.0, True, 0, False, "1", (8,), (8, 8), (), (None, "a"), 0.5]


@given(st.permutations(ODD), st.integers(1, len(ODD)))
def test_each_choice_comes_back_as_itself(choices, n):
    space = Space([Categorical("c", choices[:n])])
    X = space.from_dicts({"c": choice} for choice in choices[:n])
    assert X[:, 0].tolist() == list(range(n))
    assert [repr(each["c"]) for each in space.to_dicts(X)] == [*map(repr, choices[:n])]


def test_odd_choices_are_told_held_and_saved(tmp_path):
    space = [Categorical("c", ODD), Categorical("hidden", [[64], [64, 64]]), Real("a", 0, 1)]
    optimizer = DKNOptimizer(None, space=space, fixed={"hidden": (64, 64)})
    for choice in ODD:
        optimizer.tell({"c": choice, "hidden": [64, 64], "a": 0.5}, 1.0)
    optimizer.tell([{"c": None, "hidden": (64,), "a": 0}, {"c": 1, "hidden": [64], "a": 1}], [2, 3])
    optimizer.amend(0, X={"a": 0.25})
    optimizer.save(tmp_path / "run")
    loaded = DKNOptimizer.load(tmp_path / "run")
    assert loaded.X[:, 0].tolist() == [*range(len(ODD)), 0, 3]
    assert loaded.X[:, 1].tolist() == [1] * len(ODD) + [0, 0]
    assert list(map(repr, loaded.trials["c"]))[: len(ODD)] == [*map(repr, ODD)]
    assert loaded.space.to_dicts(loaded.ask())[0]["hidden"] == (64, 64)


@pytest.mark.parametrize(
    "value", [np.int64(3), np.float32(3), np.array(3), torch.tensor([3.0]), Decimal(3), "3", [3]]
)
def test_a_number_may_be_of_any_type(value):
    space = [Integer("n", 1, 5), Categorical("c", [5, 3])]
    optimizer = DKNOptimizer(None, space=space, fixed={"n": value}, baseline={"c": value})
    optimizer.tell({"n": value, "c": value}, 1.0)
    assert optimizer.X.tolist() == [[3, 1]]
    assert optimizer.ask()[0, 0] == 3


@pytest.mark.parametrize(
    "day",
    [datetime.date(2025, 3, 1), pd.Timestamp("2025-03-01"), np.datetime64("2025-03-01", "ns")],
)
def test_a_date_is_a_category(day):
    optimizer = DKNOptimizer(None, space=[Categorical("lot", ["2025-02-01", day]), Real("a", 0, 1)])
    optimizer.tell({"lot": np.array([day]), "a": 0.5}, 1.0)
    optimizer.tell({"lot": "2025-03-01", "a": 0.5}, 1.0)
    assert optimizer.X[:, 0].tolist() == [1, 1]


def test_a_number_that_is_no_choice_is_not_taken_for_an_index_in_silence():
    optimizer = DKNOptimizer(None, space=[Categorical("batch", [16, 32, 64])])
    with pytest.warns(DKNWarning, match="'batch' were taken for the indices"):
        optimizer.tell({"batch": 2}, 1.0)
    with pytest.raises(ValueError, match="unknown category 48"):
        optimizer.tell({"batch": 48}, 1.0)


@pytest.fixture(scope="module")
def metered(tmp_path_factory):
    """A prior from a log in kW and kg, after a trip through its file."""
    rng = np.random.default_rng(0)
    power, load = rng.uniform([1, 10], [5, 30], (60, 2)).round(2).T
    log = pd.DataFrame({"rig": list("abc") * 20, "mass": ["1 kg", "2 kg", "3 kg"] * 20})
    log = log.assign(power=[f"{x} kW" for x in power], load=[f"{x} kW" for x in load])
    log = log.assign(outdoor=rng.uniform(-5, 5, 60), cost=(power - 2) ** 2 + load / 2)
    roles = {"conditions": ["load", "outdoor"], "context": "mass", "parameters": "power"}
    tasks = read_tasks(log, task="rig", outcome="cost", minimize=True, **roles)
    path = tmp_path_factory.mktemp("metered") / "prior"
    meta_train(tasks, hidden=(16, 16), members=2, steps=60).save(path)
    return path


def test_text_is_read_in_the_units_of_the_history(metered):
    def forecast(power, loads, mass):
        options = {"expected_conditions": {"load": loads}, "context": {"mass": mass}}
        return DKNOptimizer(DKNPrior.load(metered), **options).predict({"power": power})

    expected = forecast(2.5, [15, 18.5], 1.5)
    pd.testing.assert_frame_equal(forecast("2500 W", ["15000 W", "18,5"], "1500 g"), expected)
    with pytest.raises(ValueError, match="'power' is given as '3 kg'. Give a number in kW"):
        forecast("3 kg", [15], 1.5)
    with pytest.raises(ValueError, match="comma may be a decimal mark"):
        forecast("1,250", [15], 1.5)


def test_a_declared_unit_counts_without_a_history():
    space = [Real("power", 0, 5, unit="kW")]
    optimizer = DKNOptimizer(None, space=space)
    optimizer.tell({"power": "1500 W"}, 1.0)
    log = pd.DataFrame({"power (W)": [1500, 2000, 2500], "y": [1, 2, 3]})
    (task,) = read_tasks(log, outcome="y", space=space)
    assert optimizer.X.item() == task.X[0].item() == 1.5


def test_the_command_line_reads_conditions_and_flags_alike(metered, tmp_path, capsys):
    def suggestion(table, *flags):
        (days := tmp_path / "days.csv").write_text(table)
        assert main(["suggest", str(metered), "--expected-conditions", str(days), *flags]) == 0
        return capsys.readouterr()

    expected = suggestion("load,outdoor\n12.5,1.25\n14.75,3.125\n", "--bounds", "power=3:4").out
    watts = suggestion("load,outdoor\n12500 W,1.25\n14750 W,3.125\n", "--bounds", "power=3000W:4")
    commas = "load;outdoor\n12,500;1,250\n14,750;3,125\n"
    assert (
        watts.out == suggestion(commas, "--bounds", "power=3:4", "--decimal", ",").out == expected
    )
    assert "no column 'outdoor', only 'load', 'outdor'" in suggestion("load,outdor\n15,1\n").err


def test_expected_conditions_that_are_not_used_are_named_and_can_be_saved(metered, tmp_path):
    days = pd.DataFrame({"date": pd.date_range("2025-01-01", periods=3), "outdor": 1.0})
    days["load"] = [15, None, 18]
    with pytest.warns(DKNWarning, match="(?s)'date' is left.*mean 'outdoor'.*1 of 3 rows"):
        optimizer = DKNOptimizer(DKNPrior.load(metered), expected_conditions=days)
    optimizer.save(tmp_path / "run")
    with pytest.warns(DKNWarning, match="'outdor'"):
        assert torch.equal(DKNOptimizer.load(tmp_path / "run").ask(), optimizer.ask())


def test_a_table_with_lists_as_values_makes_a_task():
    X = pd.DataFrame({"hidden": [[8], [8, 8], [8]], "a": [0.1, 0.2, 0.3]})
    task = SourceTask(X, [1, 2, 3])
    assert [each["hidden"] for each in task.space.to_dicts(task.X)] == [(8,), (8, 8), (8,)]


@lenient
@pytest.mark.parametrize("table", ["trials", "appended"])
def test_our_own_tables_read_back_as_a_history(table, tmp_path):
    space = [
        Categorical("cut", [None, "sqrt"]),
        Real("rpm", 0, 9, active_when={"cut": ["sqrt"]}),
        Real("speed", 0, 10),
    ]
    optimizer = DKNOptimizer(None, space=space, objective="output", constraints=["heat <= 7"])
    optimizer.tell(optimizer.ask(2), [[1.0, 2.0], [np.nan, np.nan]])
    X = optimizer.space.sample(22, 0)
    optimizer.tell(X, X[:, 1:].sin() * 9, Yvar=0.01 * X[:, 1:] + 0.01)
    if table == "trials":
        optimizer.trials.to_csv(tmp_path / "unit.csv")
    else:
        optimizer.save(tmp_path / "run")
        assert main(["suggest", str(tmp_path / "run"), str(tmp_path / "unit.csv"), "--append"]) == 0
    (task,) = read_tasks(tmp_path / "unit.csv", outcome=["output", "heat"])
    assert task.space.names == ["cut", "rpm", "speed"]
    assert task.space[1].active_when == {"cut": ["sqrt"]}
    assert task.failed.nonzero().tolist() == [[1]]
    assert torch.allclose(task.X[:24, 2], optimizer.X[:, 2])


@lenient
def test_a_trial_is_shown_and_written_down_as_it_was_told(tmp_path, capsys):
    space = [Categorical("features", [1, 1.0, None]), Integer("n", 1, 5)]
    optimizer = DKNOptimizer(None, space=space, objective="y")
    optimizer.tell({"features": "1.0", "n": 2.5}, 2.0)
    optimizer.tell(pd.DataFrame({"features": [None, 1], "n": 2}), [0.0, 1.0])
    assert optimizer.trials["n"].tolist() == [2.5, 2, 2]
    assert optimizer.X[:2, 0].tolist() == [1, 2]
    optimizer.save(run := str(tmp_path / "run"))
    assert main(["suggest", run, table := str(tmp_path / "t.csv"), "--append"]) == 0
    assert (tmp_path / "t.csv").read_text().splitlines()[1].startswith("1.0,2.5,")
    assert main(["status", run, table]) == 0
    assert ["features", "1.0"] in map(str.split, capsys.readouterr().out.splitlines())
