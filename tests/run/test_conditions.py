"""Conditions in every front. The truth is `in_weather`, whose best setting has a closed form."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from ax.api.client import Client

from botorch_dkn import DKNOptimizer, DKNPrior, DKNWarning, SourceTask, diagnose, read_tasks
from botorch_dkn.ax import as_optimizer, tasks_from_experiments
from botorch_dkn.cli import main
from botorch_dkn.plots import plot_progress, plot_schedule, plot_slice
from botorch_dkn.systems import Building, BuildingInWeather, source_tasks
from tests.ax.helpers import client_for, real
from tests.helpers import FIXTURES, in_weather, points, weather_tasks

DAYS = [-8.0, 12.0, 3.0, 19.0, -2.0, 7.0, 15.0, 1.0]


def results(a, b, outdoor):
    y, load = in_weather(torch.tensor([a, b, outdoor], dtype=torch.float64)).tolist()
    return {"y": y, "load": load}


def tuned(prior, **options):
    optimizer = DKNOptimizer(prior, **options)
    for day in DAYS:
        X = optimizer.ask()
        X[:, 2] = day
        optimizer.tell(X, in_weather(X))
    return optimizer


def test_the_answer_is_the_best_on_average_and_not_the_warmest_days(weather_prior):
    optimizer = tuned(weather_prior)
    assert optimizer.trials["status"].tolist() == ["completed"] * len(DAYS)
    optimizer.tell({"a": 0.3, "b": 0.9, "outdoor": 20.0}, results(0.3, 0.9, 20.0))
    for answer in (optimizer.recommend()[0], optimizer.best[0]):
        assert answer[:2].tolist() == pytest.approx([0.68, 0.33], abs=0.12)
    assert optimizer.recommend(fixed={"outdoor": 18})[0][1] == pytest.approx(0.59, abs=0.12)
    assert list(optimizer.importance().index) == ["a", "b"]


def test_a_forecast_is_the_mean_of_those_under_the_expected_conditions(weather_prior):
    days = pd.DataFrame({"outdoor": [-5.0, 0.0, 16.0]})
    optimizer = tuned(weather_prior, expected_conditions=days)
    each = optimizer.predict(days.assign(a=0.4, b=0.6))["y"]
    assert optimizer.predict({"a": 0.4, "b": 0.6})["y"].item() == pytest.approx(each.mean())


def test_a_trial_without_its_condition_is_used_with_a_warning(weather_prior, tmp_path):
    optimizer = DKNOptimizer(weather_prior)
    a, b, _ = optimizer.ask()[0].tolist()
    with pytest.warns(DKNWarning, match="'outdoor'"):
        optimizer.tell({"a": a, "b": b}, results(a, b, 19.0))
    optimizer.save(tmp_path / "run")
    loaded = DKNOptimizer.load(tmp_path / "run")
    assert loaded.trials["status"].tolist() == ["completed"]
    assert loaded.to_task().X[0, 2].isnan()


def test_a_change_of_weather_is_no_drift(weather_prior):
    optimizer = DKNOptimizer(weather_prior, drift=True)
    X = torch.cat([points(16), torch.tensor([-8.0] * 8 + [18.0] * 8)[:, None]], dim=1)
    optimizer.tell(X, in_weather(X))
    assert all(model.stale is None for model in optimizer._run.models.outcomes)


def test_the_pictures_compare_under_equal_conditions(weather_prior):
    optimizer = tuned(weather_prior)
    measured, averaged = (line.get_ydata() for line in plot_progress(optimizer)[0].lines[:2])
    assert measured.tolist() == optimizer.Y[:, 0].tolist()
    assert np.ptp(np.asarray(averaged)) < optimizer.Y[:, 0].std()
    assert plot_slice(optimizer, "b").lines[0].get_ydata().max() == pytest.approx(1, abs=0.5)
    for source in (weather_prior, optimizer):
        best = plot_schedule(source, "outdoor", "b").lines[0].get_ydata()
        assert best[-1] - best[0] > 0.25


def test_diagnose_gives_the_history_no_credit_for_the_weather():
    shuffled = weather_tasks(6)
    for i, task in enumerate(shuffled):
        task.X[:, :2] = points(len(task), 100 + i)
    assert not diagnose(shuffled, steps=80, trials=4, folds=2).helps


@pytest.mark.parametrize("way", ["parameter", "metric"])
def test_ax_takes_a_condition_as_a_held_parameter_or_as_a_metric(weather_prior, way, tmp_path):
    parameters = [real("a"), real("b"), *[real("outdoor", -10, 20)] * (way == "parameter")]
    client = client_for(weather_prior, parameters, expected_conditions={"outdoor": [15.0, 19.0]})
    for day in DAYS:
        held = {"outdoor": day} if way == "parameter" else None
        ((index, x),) = client.get_next_trials(1, fixed_parameters=held).items()
        assert x.get("outdoor") == (held and day)
        outcomes = results(x["a"], x["b"], day) | ({} if held else {"outdoor": day})
        client.complete_trial(index, outcomes)
    client.save_to_json_file(path := str(tmp_path / "snapshot.json"))
    client = Client.load_from_json_file(path)
    assert client.get_best_parameterization()[0]["b"] == pytest.approx(0.57, abs=0.12)
    assert as_optimizer(client).trials["outdoor"].tolist() == DAYS
    (task,) = tasks_from_experiments(client, conditions=["outdoor"])
    assert (task.conditions, task.X[:, 2].tolist()) == (["outdoor"], DAYS)


def test_a_version_2_snapshot_keeps_its_constraint_and_its_expected_conditions():
    client = Client.load_from_json_file(str(FIXTURES / "snapshot-v2.json"))
    ((_, x),) = client.get_next_trials(1, fixed_parameters={"outdoor": 4.0}).items()
    assert x["a"] * x["b"] <= 0.1 + 1e-6
    assert as_optimizer(client)._run.setup.expected_conditions == {"outdoor": [15.0, 19.0]}


def test_the_command_line_from_a_log_to_the_status(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames = [
        pd.DataFrame(torch.cat([t.X, t.Y], 1), columns=["a", "b", "outdoor", "y", "load"]).assign(
            rig=t.name
        )
        for t in weather_tasks(6)
    ]
    log = pd.concat(frames, ignore_index=True)
    log.loc[3, "outdoor"] = None
    log.to_csv("log.csv", index=False)
    with pytest.warns(DKNWarning, match="conditions="):
        read_tasks(log, task="rig", outcome=["y", "load"], context="outdoor")
    train = "train log.csv --task rig --outcome y load --maximize --conditions outdoor --steps 60"
    assert main([*train.split(), "-o", "prior"]) == 0
    assert DKNPrior.load("prior").conditions == ["outdoor"]
    (tmp_path / "days.csv").write_text("Outdoor\n-5\n18\n")
    first = "suggest prior trials.csv --append --save run --expected-conditions days.csv"
    assert main([*first.split(), "--constraint", "load <= 0.6", "--fixed", "outdoor=3"]) == 0
    assert main(["suggest", "run", "trials.csv", "--append", "--save", "run"]) == 0
    table = pd.read_csv("trials.csv")
    assert table["outdoor"].fillna(99).tolist() == [3, 99]
    table = table.assign(a=[0.55, 0.2], outdoor=[2.5, 9.0])
    table[["y", "load"]] = in_weather(torch.tensor(table[["a", "b", "outdoor"]].to_numpy())).numpy()
    table.to_csv("trials.csv", index=False)
    capsys.readouterr()
    assert main(["status", "run", "trials.csv", "--format", "json"]) == 0
    standing = json.loads(capsys.readouterr().out)
    assert list(standing["parameters"]) == ["a", "b"]
    assert standing["broken_under"] == {"load <= 0.6": 0.5}


def test_a_cold_and_a_hot_day_add_up_to_the_plain_building():
    X = Building.space.sample(5, 0)
    days = [torch.cat([X, X.new_tensor([[t, 1.0]] * 5)], 1) for t in (2.0, 28.0)]
    assert torch.allclose(sum(map(BuildingInWeather(), days)), Building()(X))
    (log,) = source_tasks(BuildingInWeather, 1, 10)
    assert isinstance(log, SourceTask) and log.conditions == ["outdoor", "sunshine"]
