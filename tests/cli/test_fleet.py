"""A fleet from nothing: start, suggest, save, train on the runs, and inspect what came of it."""

import json
from functools import partial

import pandas as pd
import pytest

from botorch_dkn import Categorical, DKNOptimizer, DKNPrior, Integer, Real, read_tasks
from botorch_dkn.ax import tasks_from_experiments
from tests.ax.helpers import attach, client_for, real
from tests.helpers import SQUARE, bowl, machine, points


def test_start_declares_a_space_and_a_goal(command):
    bounds = (
        "kp=0:5 rate=0.01:1:log taps=2:30:1 valve=0:1:0.25 threads=8,16 mode=eco,fast air=-5:30"
    )
    goal = "--outcome cost heat --minimize --constraint heat<=8 --risk 0.1 --conditions air"
    command(f"start unit.dkn --bounds {bounds} {goal} --context load=4 site=north")
    optimizer = DKNOptimizer.load("unit.dkn")
    assert list(optimizer.space) == [
        Real("kp", 0, 5),
        Real("rate", 0.01, 1, log=True),
        Integer("taps", 2, 30),
        Real("valve", 0, 1, step=0.25),
        Integer("threads", 8, 16, values=[8, 16]),
        Categorical("mode", ["eco", "fast"]),
        Real("air", -5, 30),
    ]
    assert (optimizer.outcomes, optimizer.conditions) == (["cost", "heat"], ["air"])
    assert optimizer.to_task().context == {"load": 4.0, "site": "north"}
    assert "minimise cost" in (said := command("inspect unit.dkn").out)
    assert "risk: 0.1" in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("start unit.dkn --bounds kp=0:5 --outcome cost", "--minimize or --maximize"),
        ("start unit.dkn --bounds kp=low:5 --outcome cost --minimize", "kp=LOW:HIGH"),
        ("start unit.dkn --bounds kp=0:5:log --outcome cost --minimize", "positive bounds"),
        ("start prior --bounds kp=0:5 --outcome cost --minimize", "--overwrite"),
        ("start unit.dkn --bounds kp=0:5 --outcome kp --minimize", "'kp' is named twice"),
        ("inspect nothing.dkn", "There is no file or folder"),
        ("train prior -o other", "is a prior, and holds no trials"),
    ],
)
def test_mistakes_are_named(command, line, message):
    assert message in command(line, code=1).err


def test_the_loop_closes_on_the_command_line(command):
    start = "start unit-1.dkn --bounds a=0:1 b=0:1 --outcome y --maximize --context payload=3"
    command(start)
    assert "status RUN TABLE --save RUN" in command("train unit-1.dkn -o fleet", code=1).err
    command("suggest unit-1.dkn unit-1.csv --append -n 6")
    table = pd.read_csv("unit-1.csv")
    table["y"] = 1 - 4 * ((table["a"] - 0.68) ** 2 + (table["b"] - 0.33) ** 2)
    table.to_csv("unit-1.csv", index=False)
    command("status unit-1.dkn unit-1.csv --save unit-1.dkn")
    assert "results of 6 trials" in command(start, code=1).err

    X = 0.2 + 0.6 * points(12)
    pd.DataFrame({"gain": X[:, 0], "b": X[:, 1], "y": bowl(X)[:, 0]}).to_csv("old.csv", index=False)
    client = client_for(None, [real("a"), real("b", 0, 2)], "score")
    for x in points(8, 1):
        attach(client, {"a": x[0].item(), "b": x[1].item()}, {"score": bowl(x).item()})
    client.save_to_json_file("ax.json")
    train = "train unit-1.dkn ax.json old.csv --rename gain=a score=y --steps 20 -o fleet"
    command(f"{train} --note spring --bounds a=0:1.5")
    prior = DKNPrior.load("fleet")
    assert (prior.bounds.tolist(), prior.minimize, prior.note) == (
        [[0, 0], [1.5, 2]],
        False,
        "spring",
    )
    assert prior.sources["rows"].to_dict() == {"unit-1": 6, "ax": 8, "old": 12}
    assert prior.sources["payload"].iloc[0] == 3
    assert all(word in command("inspect fleet").out for word in ("note: spring", "unit-1", "old"))
    assert "have the same trials" in command("train unit-1.dkn unit-1.csv --steps 1 -o twice").err


def test_train_takes_some_outcomes_of_runs_with_their_directions(command):
    for number in range(2):
        optimizer = DKNOptimizer(None, space=SQUARE, objective="y, -load")
        optimizer.tell(X := points(8, number), machine(X))
        optimizer.save(f"{number}.dkn")
    command("train 0.dkn 1.dkn --outcome load --steps 1 -o loads")
    assert (DKNPrior.load("loads").outcomes, DKNPrior.load("loads").minimize) == (["load"], True)
    assert "has the outcomes 'y', 'load'" in command("train 0.dkn --outcome z -o p", code=1).err


def test_a_folder_of_runs_leads_with_their_objective_and_gives_tables_their_roles(
    command, tmp_path
):
    (tmp_path / "runs").mkdir()
    for number, unit in enumerate(["kW", "W"]):
        space = [Real("a", 0, 1, unit=unit), Real("b", 0, 1)]
        goal = {"outcomes": ["y", "load"], "objective": "-load", "context": {"task": number}}
        optimizer = DKNOptimizer(None, space=space, **goal)
        optimizer.tell(X := points(8, number), machine(X))
        optimizer.save(f"runs/{number}.dkn")
    X = points(8, 5)
    table = {"a": X[:, 0], "b": X[:, 1], "task": 7, "load": X[:, 0], "y": bowl(X)[:, 0]}
    pd.DataFrame(table).to_csv("runs/old.csv", index=False)
    said = command("train runs --conditions b --steps 1 -o fleet").err
    assert "'a' is in 'kW', 'W', and its numbers were not converted" in said
    prior = DKNPrior.load("fleet")
    assert (prior.outcomes, prior.minimize, prior.conditions) == (["load", "y"], True, ["b"])
    assert prior.sources["task"].to_dict() == {"0": 0, "1": 1, "old": 7}
    assert "old" in command("inspect fleet").out
    optimizer = DKNOptimizer(None, space=SQUARE, objective="-heat")
    optimizer.tell(X, bowl(X))
    optimizer.save("other.dkn")
    assert "--rename OLD=NEW" in command("train runs/0.dkn other.dkn -o mixed", code=1).err


def test_in_a_folder_a_run_takes_its_trials_from_its_table(command, tmp_path):
    (tmp_path / "runs").mkdir()
    command("start runs/a.dkn --bounds a=0:1 b=0:1 --outcome y --maximize")
    for save in ("--save runs/a.dkn", "--save runs/a.dkn", ""):
        command(f"suggest runs/a.dkn runs/a.csv --append -n 3 {save}")
        table = pd.read_csv("runs/a.csv")
        table.assign(y=table["a"] + table["b"] ** 2).to_csv("runs/a.csv", index=False)
    assert "warning" not in command("train runs --steps 1 -o fleet").err
    assert DKNPrior.load("fleet").sources["rows"].to_dict() == {"a": 9}
    assert "no results for 3 running trials" in command("train runs/a.dkn --steps 1 -o old").err


def test_status_names_the_choices_that_no_trial_has_had(command, tmp_path):
    command("start run --bounds a=0:1 mode=eco,fast,off --outcome y --maximize")
    (tmp_path / "t.csv").write_text("a,mode,y\n0.1,eco,1\n0.5,eco,3\n0.9,off,failed\n")
    said = command("status run t.csv")
    assert "No trial has had 'fast' for mode" in said.out
    assert "warning" not in said.err
    assert "1 failed" in said.out
    assert "No trial has had" not in command("status run t.csv --fixed mode=eco").out


def test_a_forgotten_rename_is_suggested(command):
    for seed, name in enumerate(["gain", "kp"]):
        optimizer = DKNOptimizer(None, space=[Real(name, 0, 1), Real("b", 0, 1)], objective="y")
        optimizer.tell(X := points(6, seed), bowl(X))
        optimizer.save(name)
    said = command("train gain kp --steps 1 -o fleet").err
    assert "have no 'kp', 'gain' at all. If a name has changed, give --rename OLD=NEW" in said


def test_each_reader_names_the_right_one_for_another_kind_of_file(command):
    command("start run --bounds a=0:1 --outcome y --maximize")
    client_for(None, [real("a")], "y").save_to_json_file("ax.json")
    with pytest.raises(ValueError, match="tasks_from_experiments"):
        read_tasks("ax.json", outcome="y")
    for read in (partial(read_tasks, outcome="y"), tasks_from_experiments):
        with pytest.raises(ValueError, match=r"is a run file.*to_task"):
            read("run")


def test_status_names_the_most_similar_systems(command, rich_prior):
    optimizer = DKNOptimizer(rich_prior)
    optimizer.tell(X := points(8), machine(X, 0.12))
    optimizer.save("run")
    like = json.loads(command("status run --format json").out)["resemblance"]
    assert like == optimizer.resemblance().nlargest(3).to_dict()
    assert f"most like this one: {next(iter(like))} (" in command("status run").out
