"""A saved run whose space or constraints change."""

import json

import pytest

from botorch_dkn import Categorical, DKNOptimizer, Real

pytestmark = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
SPACE = [
    Real("kp", 0.1, 5),
    Real("ki", 0.1, 5),
    Categorical("cooling", ["none", "forced", "water", "ice"]),
    Real("rpm", 100, 3000, active_when={"cooling": ["forced"]}),
]


def save(**options):
    """A run whose last trial is its best, and whose first comes next."""
    optimizer = DKNOptimizer(None, space=SPACE, objective="-cost", **options)
    for kp, cooling, cost in [(0.5, "none", 1.6), (1.0, "forced", 6.3), (1.5, "water", 1.1)]:
        optimizer.tell({"kp": kp, "ki": 1.0, "cooling": cooling, "rpm": 300}, cost)
    optimizer.save("run")


def answer(command, flags=""):
    return json.loads(command(f"status run --format json {flags}").out)["parameters"]


@pytest.mark.parametrize("table", ["", "trials.csv --append"])
def test_a_category_is_ruled_out_and_back_in_and_its_trial_is_kept(command, table):
    save(constraints=["cooling != 'water' or kp <= 2"])
    command(f"suggest run {table} --save run")
    command(f"suggest run {table} -n 3 --bounds cooling=forced,none,none --save run")
    loaded = DKNOptimizer.load("run")
    assert loaded.space[2].choices == ("forced", "none", "water")
    assert loaded.trials["cooling"][2] == "water"
    assert set(loaded.trials["cooling"][4:]) <= {"none", "forced"}
    assert answer(command)["cooling"] == "none"
    assert answer(command, "--bounds cooling=none,water")["cooling"] == "water"


@pytest.mark.parametrize("bounds", ["kp=0.5,1,4", "kp=0.5:4.5:2", "kp=0.1:1.2"])
def test_the_answer_is_a_value_that_can_still_be_set(command, bounds):
    save()
    assert answer(command, f"--bounds {bounds}")["kp"] == 0.5


def test_a_parameter_goes_with_its_baseline_its_held_value_and_its_constraints(command):
    baseline = {"kp": 1, "ki": 1, "cooling": "none"}
    save(baseline=baseline, fixed={"ki": 1}, constraints=["kp * ki <= 4 and kp >= 0.3"])
    said = command("suggest run --without ki --save run")
    assert """constraints is now ['kp >= 0.3']""" in said.err
    assert answer(command) == {"kp": 1.5, "cooling": "water"}


def test_a_new_category_leaves_its_children_on(command):
    save()
    flags = "--bounds cooling=none,forced,water,oil --fixed cooling=oil --format json"
    (row,) = json.loads(command(f"suggest run {flags}").out)
    assert row["parameters"]["rpm"] is not None


def test_a_new_formula_replaces_only_the_stored_ones_on_the_same_names(command):
    save(constraints=["kp * ki <= 1.2", "cooling != 'none' or kp >= 1"])
    assert answer(command)["kp"] == 1.0
    said = command("suggest run --constraint ki*kp<=8 --save run")
    assert """now ["cooling != 'none' or kp >= 1", 'ki*kp<=8']""" in said.err
    assert answer(command)["kp"] == 1.5


def test_a_suggestion_without_a_forecast_is_appended_and_is_valid_json(command):
    DKNOptimizer(None, space=SPACE, objective="-cost").save("run")
    said = command("suggest run trials.csv --append --format json")
    assert json.loads(said.out, parse_constant=pytest.fail)[0]["predicted"] is None
    assert json.loads(command("status run trials.csv --format json").out)["trials"]["running"] == 1


def test_a_parent_cannot_go_while_a_trial_lacks_its_child(command):
    save()
    assert "'rpm' depends on 'cooling'" in command("suggest run --without cooling", 1).err
    assert answer(command, "--without cooling rpm") == {"kp": 1.5, "ki": 1.0}
