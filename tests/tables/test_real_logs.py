"""Other tools' exports, values in two spellings, and misleading rows and columns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dkn import DKNWarning, read_tasks

pytestmark = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
RNG = np.random.default_rng(0)
LR, DEPTH, SCORE, WALL = RNG.random(24), RNG.permutation(24) % 4 + 2, RNG.random(24), RNG.random(24)


def states(done, failed, running):
    return [failed, running] + [done] * 22


EXPORTS = {
    "Optuna": {
        "number": range(24),
        "score": SCORE,
        "duration": WALL,
        "params_lr": LR,
        "params_depth": DEPTH,
        "state": states("COMPLETE", "FAIL", "PRUNED"),
    },
    "Ray": {
        "score": SCORE,
        "time_total_s": WALL,
        "trial_id": [f"t{i}" for i in range(24)],
        "config/lr": LR,
        "config/depth": DEPTH,
        "status": states("TERMINATED", "ERROR", "RUNNING"),
    },
    "MLflow": {
        "run_id": [f"r{i}" for i in range(24)],
        "status": states("FINISHED", "FAILED", "KILLED"),
        "metrics.score": SCORE,
        "metrics.wall": WALL,
        "params.lr": LR,
        "params.depth": DEPTH,
    },
    "W&B": {
        "Name": [f"run-{i}" for i in range(24)],
        "State": states("finished", "crashed", "running"),
        "Runtime": WALL,
        "lr": LR,
        "depth": DEPTH,
        "score": SCORE,
        "_step": DEPTH[::-1],
    },
    "Ax": {
        "trial_index": range(24),
        "arm_name": [f"{i}_0" for i in range(24)],
        "trial_status": states("COMPLETED", "FAILED", "RUNNING"),
        "wall": WALL,
        "score": SCORE,
        "lr": LR,
        "depth": DEPTH,
    },
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_an_export_gives_its_parameters_and_honours_its_states(tool):
    (task,) = read_tasks(pd.DataFrame(EXPORTS[tool]), outcome="score")
    assert task.X.tolist() == np.delete(np.c_[LR, DEPTH], 1, 0).tolist()
    assert task.failed.tolist() == [True] + [False] * 22
    assert task.Y[1:, 0].tolist() == SCORE[2:].tolist()


def test_scikit_learns_none_is_a_setting(tmp_path):
    depths = [3, None, 5, None]
    table = {
        "mean_fit_time": WALL[:4],
        "param_depth": depths,
        "params": [{"depth": d} for d in depths],
    }
    pd.DataFrame(table | {"mean_test_score": SCORE[:4]}).to_csv(path := tmp_path / "cv.csv")
    (task,) = read_tasks(path, outcome="mean_test_score")
    assert [s["param_depth"] for s in task.space.to_dicts(task.X)] == ["3.0", "None", "5.0", "None"]


@pytest.mark.parametrize(
    ("name", "cells", "values"),
    [
        ("duty", ["80%", "80", "40", "40 %"], [80, 80, 40, 40]),
        ("duty", ["80%", "0.8", "0.4", "40%"], [0.8, 0.8, 0.4, 0.4]),
        ("soak (min)", ["2 h", "30", "45", "90 s"], [120, 30, 45, 1.5]),
        ("speed", ["1500rpm", "1500 RPM", "900 rpm", "600rpm"], [1500, 1500, 900, 600]),
        ("x", ["~2.2", "2.4 ± 0.1", ">99", "3"], [2.2, 2.4, 99, 3]),
    ],
)
def test_one_value_in_several_spellings(name, cells, values):
    table = pd.DataFrame({name: cells, "y": [1, 3, 2, 5]})
    assert read_tasks(table, outcome="y")[0].X[:, 0].tolist() == values
    assert read_tasks(table, outcome=name, parameters=["y"])[0].Y[:, 0].tolist() == values


def test_files_in_other_units_and_a_summary_row(tmp_path):
    (tmp_path / "a.csv").write_text("run,soak (min),y\n1,30,1\n2,90,2\n3,45,4\nAverage,55,2.3\n")
    (tmp_path / "b.csv").write_text("run;soak (h);y\n1;0,25;1\n2;2;2\n")
    assert [t.X[:, 0].tolist() for t in read_tasks(tmp_path, outcome="y")] == [
        [30, 90, 45],
        [15, 120],
    ]


def test_settings_with_suspect_names_stay_and_a_twin_is_named():
    rng = np.random.default_rng(1)
    table = {
        "Catalyst ID": rng.choice(["Pd", "Ni"], 24),
        "pulse energy": LR,
        "mix": rng.choice(["10:20", "20:10"], 24),
    }
    table |= {"temp_C": 10 * DEPTH, "temp_F": 18 * DEPTH + 32, "y": SCORE}
    with pytest.warns(DKNWarning, match="'temp_F' .the same setting as 'temp_C'"):
        assert read_tasks(pd.DataFrame(table), outcome="y").space.names == list(table)[:4]


def test_one_design_that_was_run_on_every_system_keeps_all_its_parameters():
    design = pd.DataFrame(np.random.default_rng(2).uniform(1, 2, (15, 3)), columns=["a", "b", "c"])
    design["period"] = 1 / design["a"]
    table = pd.concat([design.assign(rig=i, y=(design.a - design.b * i) ** 2) for i in range(4)])
    table["c"] *= 1 + table["rig"] % 3  # the same seed, with other bounds
    with pytest.warns(DKNWarning, match="'period' .the same setting as 'a'"):
        assert read_tasks(table, task="rig", outcome="y").space.names == ["a", "b", "c"]


def test_a_code_for_each_value_of_a_parameter_is_left_out():
    rng = np.random.default_rng(3)
    level = rng.integers(4, size=40)
    table = {"gap": level, "shim": np.array([7, 2, 9, 4])[level], "speed": rng.random(40)}
    with pytest.warns(DKNWarning, match="'shim' .the same setting as 'gap'"):
        tasks = read_tasks(pd.DataFrame(table | {"y": rng.random(40)}), outcome="y")
    assert tasks.space.names == ["gap", "speed"]


def test_outcomes_and_context():
    table = pd.DataFrame({"rig": np.repeat(["a", "b"], 12), "lr": LR, "y": SCORE, "z": WALL})
    table["mass"], table["site"] = np.repeat([2.0, 3.5], 12), np.repeat(["north", "N/A"], 12)
    table.loc[0, "mass"] = 9
    with pytest.warns(DKNWarning, match="'mass' varies within 1 task"):
        tasks = read_tasks(table, task="rig", outcome=["y", "z"], context=["mass", "site"])
    assert [task.context for task in tasks] == [{"mass": 2.0, "site": "north"}, {"mass": 3.5}]
    assert tasks[1].Y.tolist() == np.c_[SCORE, WALL][12:].tolist()


@settings(max_examples=30)
@given(
    st.lists(st.integers(-(10**7), 10**7), min_size=4, max_size=8, unique=True),
    st.sampled_from([",.", ";,", "\t.", "\t,", "|.", ",,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_table_in_any_dialect_reads_back_equal(tmp_path_factory, cents, marks, encoding, newline):
    table = pd.DataFrame({"größe": np.array(cents) / 100, "y": np.array(cents[::-1]) / 100})
    path = tmp_path_factory.mktemp("dialect") / "log.csv"
    table.to_csv(
        path, index=False, sep=marks[0], decimal=marks[1], encoding=encoding, lineterminator=newline
    )
    (task,) = read_tasks(path, outcome="y", parameters=["größe"])
    assert np.c_[task.X, task.Y].tolist() == table.to_numpy().tolist()


@pytest.mark.parametrize("results", [["overshoot", "score"], ["score", "overshoot"]])
def test_results_may_all_come_before_the_settings(results):
    columns = {"overshoot": WALL, "score": SCORE, "lr": LR, "depth": DEPTH}
    table = pd.DataFrame(columns)[[*results, "lr", "depth"]]
    (task,) = read_tasks(table, outcome="score")
    assert list(task.space.names) == ["lr", "depth"]
    np.testing.assert_allclose(task.X[:, 0], LR)


@pytest.mark.parametrize(
    ("spellings", "kinds"),
    [
        (["C1CCCCC1", "c1ccccc1"], 2),
        (["PbS", "PBS"], 2),
        (["Eco", "ECO"], 1),
        (["pt100", "PT100"], 1),
    ],
)
@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
def test_categories_that_differ_in_case_alone(spellings, kinds):
    table = pd.DataFrame({"kind": [*spellings, "other"] * 6, "y": range(18)})
    assert len(read_tasks(table, outcome="y").space[0].choices) == kinds + 1
