"""The run file: round trips, the stored version 1, and damaged input."""

import json
import os

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import DKNOptimizer, DKNPrior, DKNWarning, meta_train
from botorch_dkn.cli import main
from tests.helpers import FIXTURES, MIXED, UNIT, bowl, bowl_tasks, facts_of, machine, mixed_costs

STORED = (FIXTURES / "run-v1.dkn").read_bytes()


@pytest.mark.parametrize("kind", ["one", "several", "none"])
def test_a_loaded_run_suggests_exactly_what_the_original_would(kind, rich_prior, prior, tmp_path):
    careful = {"constraints": ["load <= 0.6", "a + b < 1.5"], "risk": 0.2, "max_step": 0.3}
    optimizer, measure = {
        "one": lambda: (DKNOptimizer(rich_prior, context=facts_of(0.0), **careful), machine),
        "several": lambda: (
            DKNOptimizer({"y": prior, "load": rich_prior}, objective="y, -load", seed=4),
            machine,
        ),
        "none": lambda: (DKNOptimizer(None, space=MIXED, minimize=True, seed=2), mixed_costs),
    }[kind]()
    X = optimizer.ask(5)
    optimizer.tell(X[[3, 0, 1]], measure(X[[3, 0, 1]]), 1e-4 + 0 * measure(X[:3]))
    optimizer.cancel(X[2])
    optimizer.save(tmp_path / "run.dkn")
    loaded = DKNOptimizer.load(tmp_path / "run.dkn")
    assert torch.equal(loaded.ask(), optimizer.ask())
    assert loaded.trials.equals(optimizer.trials)


def test_a_custom_encoder_is_supplied_on_loading(tmp_path):
    encoder = torch.nn.Linear(2, 4)
    optimizer = DKNOptimizer(meta_train(bowl_tasks(3), bounds=UNIT, encoder=encoder, steps=3))
    optimizer.tell(UNIT, bowl(UNIT))
    optimizer.save(path := tmp_path / "run.dkn")
    with pytest.raises(ValueError, match=r"DKNOptimizer.load\(path, encoder"):
        DKNOptimizer.load(path)
    assert DKNOptimizer.load(path, encoder=encoder).predict(UNIT).equals(optimizer.predict(UNIT))


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
def test_version_1_opens_whole():
    optimizer = DKNOptimizer.load(FIXTURES / "run-v1.dkn")
    table = optimizer.trials
    assert table["status"].tolist() == ["completed", "failed", "cancelled", "running", "completed"]
    assert table["load"].tolist()[3:] == [0.4, 0.7]
    assert table["feasible"].tolist()[3:] == [True, False]
    assert optimizer.X.tolist() == [[0.7, 0.3], [0.2, 0.3], [0.9, 0.9]]
    assert optimizer.to_task().context == {"payload": 4.0}
    assert (optimizer.ask() - torch.tensor([0.7, 0.3])).abs().max() <= 0.2 + 1e-6


@given(st.integers(0, len(STORED) - 1), st.binary(min_size=1, max_size=8))
def test_damage_is_refused_or_changes_nothing(tmp_path_factory, place, patch):
    path = tmp_path_factory.mktemp("damage") / "run.dkn"
    path.write_bytes(STORED[:place] + patch + STORED[place + len(patch) :])
    try:
        table = DKNOptimizer.load(path).trials
    except ValueError:
        return
    assert table.equals(DKNOptimizer.load(FIXTURES / "run-v1.dkn").trials)


def test_a_wrong_file_is_explained(tmp_path):
    newer = STORED.replace(b'"format_version": "1"', b'"format_version": "9"', 1)
    prior = (FIXTURES / "prior-v1.safetensors").read_bytes()
    for content, message in (
        (STORED[:-9], "damaged"),
        (newer, "upgrade"),
        (prior, "DKNPrior.load"),
    ):
        (path := tmp_path / "run.dkn").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            DKNOptimizer.load(path)
    with pytest.raises(ValueError, match="DKNOptimizer.load"):
        DKNPrior.load(FIXTURES / "run-v1.dkn")


def test_saving_loses_nothing(prior, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    prior.save(tmp_path / "prior")
    (tmp_path / "trials.csv").write_text("x0,x1,outcome\n")
    for name in ("prior", "trials.csv"):
        with pytest.raises(ValueError, match="would overwrite"):
            DKNOptimizer(prior).save(tmp_path / name)
    (path := tmp_path / "run.dkn").write_bytes(STORED)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="run.dkn: No space"):
        DKNOptimizer.load(path).save(path)
    assert path.read_bytes() == STORED


def test_the_command_line_goes_on_from_a_run_file(rich_prior, tmp_path, monkeypatch, capsys):
    def suggest(*words):
        assert main(["suggest", *words, "--format", "json"]) == 0
        out, err = capsys.readouterr()
        return json.loads(out)[0]["parameters"], err

    monkeypatch.chdir(tmp_path)
    rich_prior.save("prior")
    (tmp_path / "trials.csv").write_text("a,b,y,load\n0.2,0.3,0.1,0.2\n")
    goal = ["--constraint", "load <= 0.5", "b <= 0.9", "--risk", "0.05", "--context", "payload=4"]
    first, _ = suggest("prior", "trials.csv", *goal, "--seed", "3", "--save", "run.dkn")
    again, said = suggest("run.dkn", "trials.csv", "--context", "payload=4")
    assert (again, "overrules" in said) == (first, False)
    assert "1 running" in suggest("run.dkn")[1]
    looser, said = suggest("run.dkn", "trials.csv", "--constraint", "load <= 0.8")
    assert "is now ['b <= 0.9', 'load <= 0.8'], in place of ['b <= 0.9', 'load <= 0.5']" in said
    assert first["a"] < 0.5 < looser["a"]
    for taken in ("prior", "trials.csv"):
        assert main(["suggest", "prior", "trials.csv", "--save", taken]) == 1


def test_version_2_opens_whole():
    optimizer = DKNOptimizer.load(FIXTURES / "run-v2.dkn")
    assert optimizer.trials["status"].tolist() == ["completed", "completed", "cancelled", "running"]
    assert optimizer.to_task().Yvar[:, 0].tolist() == [0.01, 0.02]
    assert optimizer.Y[1, 0] == -500
    assert optimizer.ask()[0, 1] == 0.25


@pytest.mark.parametrize(("old", "new"), [(b'"F64"', b'"I64"'), (b'"Yvar"', b'"Yvaz"')])
def test_the_checksum_covers_the_tensors_layout(tmp_path, old, new):
    (tmp_path / "run").write_bytes((FIXTURES / "run-v2.dkn").read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match="checksum"):
        DKNOptimizer.load(tmp_path / "run")


def test_python_says_when_it_replaces_results_and_spares_other_kinds(prior, tmp_path):
    (path := tmp_path / "run.dkn").write_bytes(STORED)
    with pytest.raises(ValueError, match="would overwrite a run"):
        prior.save(path)
    with pytest.warns(DKNWarning, match="results of 4 trials"):
        DKNOptimizer(prior).save(path)
