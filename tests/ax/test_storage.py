"""Saving and resuming Ax experiments, and learning from past ones."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.storage.json_store.encoder import object_to_json
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory

import botorch_dkn.ax
from botorch_dkn import DKNWarning, meta_train
from botorch_dkn.ax import PriorFile, register_encoder, tasks_from_experiments
from tests.ax.helpers import GAIN, HORIZON, MODE, attach, choice, client_for, cost, height, run
from tests.helpers import FIXTURES, MIXED, UNIT, bowl_tasks

AT = [{"a": 0.4, "b": 0.45}]
RESUME = """
import json, sys
import botorch_dkn.ax
from ax.api.client import Client
from ax.api.configs import StorageConfig
clients = [
    Client.load_from_json_file(sys.argv[1]),
    Client.load_from_database("target", StorageConfig(url=sys.argv[2])),
]
print(json.dumps([[c.predict([{"a": 0.4, "b": 0.45}]), c.get_next_trials(1)] for c in clients]))
"""


def saved(client, path):
    client.save_to_json_file(str(path))
    return str(path)


def test_a_fresh_process_resumes_from_json_and_from_sqlite(prior, tmp_path):
    url = f"sqlite:///{tmp_path / 'runs.db'}"
    init_engine_and_session_factory(url=url, force_init=True)
    create_all_tables(get_engine())
    client = client_for(prior, storage=StorageConfig(url=url))
    run(client, height, 3)
    command = [sys.executable, "-c", RESUME, saved(client, tmp_path / "run.json"), url]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    for predictions, trials in json.loads(result.stdout.splitlines()[-1]):
        assert predictions[0]["y"] == pytest.approx(client.predict(AT)[0]["y"], rel=1e-5)
        assert list(trials) == ["3"]


def test_a_snapshot_holds_the_weights_once(prior, tmp_path):
    prior.save(tmp_path / "prior.safetensors")
    client = client_for(prior)
    run(client, height, 4)
    snapshot = Path(saved(client, tmp_path / "run.json"))
    assert snapshot.read_text().count('"safetensors"') == 1
    assert snapshot.stat().st_size < 2 * (tmp_path / "prior.safetensors").stat().st_size


def test_a_prior_file_fits_a_small_column_and_is_checked(prior, mixed_prior, tmp_path):
    prior.save(path := tmp_path / "prior.safetensors")
    client = client_for(PriorFile(path))
    run(client, height, 1)
    nodes = list(client._generation_strategy.nodes_by_name.values())
    assert len(json.dumps(object_to_json(nodes))) < 4096
    snapshot = saved(client, tmp_path / "run.json")
    resumed = Client.load_from_json_file(snapshot)
    assert resumed.predict(AT)[0]["y"] == pytest.approx(client.predict(AT)[0]["y"], rel=1e-5)
    mixed_prior.save(path)
    with pytest.raises(ValueError, match="checksum differs"):
        Client.load_from_json_file(snapshot)


def test_a_custom_encoder_is_registered_before_loading(tmp_path):
    class Squash(torch.nn.Sequential):
        def __init__(self):
            super().__init__(torch.nn.Linear(2, 8), torch.nn.Tanh())

    client = client_for(meta_train(bowl_tasks(4), bounds=UNIT, encoder=Squash(), steps=20))
    snapshot = saved(client, tmp_path / "run.json")
    with pytest.raises(ValueError, match=r"register_encoder\(Squash"):
        Client.load_from_json_file(snapshot)
    register_encoder(Squash())
    assert Client.load_from_json_file(snapshot).predict(AT) == client.predict(AT)


def test_a_version_1_snapshot_opens(tmp_path):
    text = (FIXTURES / "snapshot-v1.json").read_text()
    client = Client.load_from_json_file(str(FIXTURES / "snapshot-v1.json"))
    setting = {"gain": 2.0, "horizon": 10, "mode": "normal"}
    assert len(client.summarize()) == 2
    assert client.predict([setting])[0]["cost"][0] == pytest.approx(
        cost(**setting)["cost"], abs=0.3
    )
    assert list(client.get_next_trials(1)) == [2]
    (tmp_path / "new.json").write_text(text.replace('"format_version": 1', '"format_version": 4'))
    with pytest.raises(ValueError, match="upgrade botorch_dkn"):
        Client.load_from_json_file(str(tmp_path / "new.json"))


def past_client(name, parameters=(GAIN, HORIZON, MODE), **fixed):
    client = client_for(None, list(parameters), "-cost", name=name)
    settings = [setting | fixed for setting in MIXED.to_dicts(MIXED.sample(8, len(name)))]
    for setting in settings[:6]:
        attach(client, setting, {"cost": (cost(**setting)["cost"], 0.1)})
    client.attach_data(client.attach_trial(settings[6]), {"cost": 99.0})  # still running
    client.attach_data(failed := client.attach_trial(settings[7]), {"cost": 99.0})
    client.mark_trial_failed(failed)
    return client


def test_past_experiments_in_every_form_give_their_completed_trials(tmp_path):
    client = past_client("old")
    path = saved(client, tmp_path / "old.json")
    forms = [client, client._experiment, path, json.loads(Path(path).read_text())]
    for task in tasks_from_experiments(forms, "cost"):
        assert (task.name, task.minimize, task.space.names) == ("old", True, MIXED.names)
        expected = [cost(**setting)["cost"] for setting in task.space.to_dicts(task.X)]
        assert task.Y[:, 0].tolist() == pytest.approx(expected)
        assert task.Yvar[:, 0].tolist() == pytest.approx([0.01] * 6)


def test_past_experiments_may_differ_and_train_a_prior():
    held = past_client("held", (choice("mode", ["eco"]), HORIZON, GAIN), mode="eco")
    with pytest.warns(DKNWarning, match="'empty'"):
        tasks = tasks_from_experiments([past_client("a"), held, client_for(None, name="empty")])
    assert {s["mode"] for s in tasks[1].space.to_dicts(tasks[1].X)} == {"eco"}
    prior = meta_train(tasks, steps=10)
    assert (prior.minimize, prior.outcome, prior.space[:2]) == (True, "cost", MIXED[:2])


def test_bad_past_experiments_are_named(tmp_path):
    with pytest.raises(ValueError, match="'speed'.*'cost'"):
        tasks_from_experiments(past_client("old"), "speed")
    (tmp_path / "notes.json").write_text('{"a": 1}')
    with pytest.raises(ValueError, match="notes.json is not an Ax experiment"):
        tasks_from_experiments(tmp_path / "notes.json", "cost")


def test_underscored_ax_names_stay_in_one_folder():
    files = Path(botorch_dkn.ax.__file__).parent.rglob("*.py")
    pattern = r"(?<!self)(?<!botorch_dkn)\._[a-z]|from ax\S* import .*\b_"
    assert {p.parent.name for p in files if re.search(pattern, p.read_text())} == {"internals"}


def test_a_snapshot_with_reordered_keys_keeps_its_trials_and_options(rich_prior, tmp_path):
    client = client_for(rich_prior, limits=["load <= 0.5"], risk=0.05, context={"payload": 5.0})
    for i in range(11):
        attach(client, {"a": i / 25, "b": 0.4}, height(i / 25, 0.4) | {"load": i / 25})
    path = Path(saved(client, tmp_path / "run.json"))
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    resumed = Client.load_from_json_file(str(path)).get_next_trials(1)
    assert resumed[11] == pytest.approx(client.get_next_trials(1)[11], abs=0.02)
