"""The command line, from a history to a suggestion."""

import csv
import json

import pytest

from botorch_dkn import DKNPrior
from botorch_dkn.cli import main
from botorch_dkn.cli.output import render
from botorch_dkn.systems import PIDLoop
from tests.helpers import FIXTURES

HISTORY = "history.csv --task rig --outcome cost"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.safetensors").write_bytes((FIXTURES / "prior-v1.safetensors").read_bytes())

    def call(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as stop:
            found = stop.code
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured.err if status else captured.out

    return call


def test_from_the_example_history_to_a_good_suggestion(cli, tmp_path):
    cli("example")
    assert "run: a run number" in cli(f"inspect {HISTORY}")
    said = cli(f"train {HISTORY} --minimize -o p.safetensors --steps 100 --report r.html")
    assert "Yes, transfer helps" in said
    assert "Yes, transfer helps" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert DKNPrior.load("p.safetensors").minimize
    (first,) = json.loads(cli("suggest p.safetensors --format json"))
    cost = PIDLoop()(PIDLoop.space.from_dicts([first["parameters"]])).item()
    assert first["lower_90"] < cost < first["upper_90"]
    assert cost < PIDLoop()(PIDLoop.space.sample(200, 0)).quantile(0.2)


def test_suggest_reads_finished_failed_and_running_trials(cli, tmp_path):
    before = json.loads(cli("suggest old.safetensors -n 2 --format json"))
    lines = [",".join(map(str, s["parameters"].values())) for s in before]
    text = f"Gain,horizon,mode,cost\n1,20,ECO,2.9\n{lines[0]},crashed\n{lines[1]},\n"
    (tmp_path / "trials.csv").write_text(text)
    rows = list(csv.DictReader(cli("suggest old.safetensors trials.csv -n 3 --format csv").split()))
    settings = rows + [s["parameters"] for s in before]
    assert len({(float(s["gain"]), int(s["horizon"]), s["mode"]) for s in settings}) == 5
    (tmp_path / "trials.csv").write_text("gain,horizon,mode,cost\n")
    assert cli("suggest old.safetensors trials.csv") == cli("suggest old.safetensors")


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f"train {HISTORY} -o p", 2, "--minimize --maximize is required"),
        (f"train {HISTORY} --minimize -o history.csv", 1, "could overwrite"),
        (f"train {HISTORY} --minimize -o p --report p", 1, "could overwrite"),
        (f"train {HISTORY} --minimize -o missing/p", 1, "folder does not exist"),
        ("inspect history.csv --outcome costs", 1, "Did you mean 'cost'"),
        ("inspect nothing.csv --outcome cost", 1, "Check the path"),
        ("suggest history.csv", 1, "not a safetensors file"),
        ("suggest old.safetensors history.csv", 1, "no column 'gain'"),
        ("suggest old.safetensors -n 0", 1, "1 or more"),
        ("example", 1, "already exists"),
    ],
)
def test_a_mistake_gets_a_message_and_costs_nothing(cli, tmp_path, line, status, message):
    (tmp_path / "history.csv").write_text(text := "rig,kp,cost\na,1,2\na,2,3\n")
    assert message in cli(line, status)
    assert (tmp_path / "history.csv").read_text() == text


def test_help_has_examples(cli):
    assert "botorch-dkn train history.csv" in cli("train --help")


def test_csv_output_holds_no_formula():
    text = render([{"=name": "@SUM(A1)", "x": -1.5}], [{"predicted": -2.0}], "csv")
    assert text == "'=name,x,predicted\n'@SUM(A1),-1.5,-2.0"


def test_the_demo_prints_each_trial_and_draws(cli, tmp_path):
    last = cli("demo").splitlines()[-2].split()
    assert last[0] == "15"
    assert float(last[3]) < 1e-5
    assert (tmp_path / "dkn_demo.png").read_bytes().startswith(b"\x89PNG")
