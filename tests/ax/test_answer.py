"""Ax's own answer is `recommend`'s, and its snapshots get the same page."""

import json

import pytest
from ax.core import ChoiceParameter, ParameterType

from botorch_dkn import DKNWarning
from botorch_dkn.ax import DKNStoppingStrategy, as_optimizer
from botorch_dkn.cli import main
from tests.ax.helpers import attach, client_for, height, run
from tests.helpers import facts_of, points


def test_the_best_parameterization_is_not_from_before_a_change(prior):
    client, settings = client_for(prior, drift=True), [(0.68, 0.33), (0.5, 0.5), (0.8, 0.2)]
    for centre, drop in (((0.68, 0.33), 0), ((0.5, 0.5), 0.4)):
        for a, b in settings * 2:
            attach(client, {"a": a, "b": b}, {"y": height(a, b, centre=centre)["y"] - drop})
    best, forecast, index, _ = client.get_best_parameterization()
    assert (best, index) == ({"a": 0.5, "b": 0.5}, 10)
    assert forecast["y"][0] == pytest.approx(0.6, abs=0.05)
    assert as_optimizer(client).recommend()[0].tolist() == [0.5, 0.5]
    with pytest.warns(DKNWarning, match="before a change"):
        client.get_best_parameterization(use_model_predictions=False)
    assert "drift cannot be seen" in DKNStoppingStrategy(prior, 0.1).judge(client._experiment)[1]


def test_the_best_parameterization_is_at_the_target_task(rich_prior):
    client = client_for(rich_prior)
    source = ChoiceParameter(
        "source",
        ParameterType.STRING,
        ["rig", "model"],
        False,
        True,
        target_value="rig",
        sort_values=False,
    )
    client._experiment.search_space.add_parameter(source)
    for a, b in points(4).tolist():
        for name, bias in (("rig", 0), ("model", 1)):
            attach(client, {"a": a, "b": b, "source": name}, {"y": height(a, b)["y"] + bias})
    assert client.get_best_parameterization()[0]["source"] == "rig"


def test_status_reads_a_snapshot_with_its_goal_context_and_baseline(rich_prior, tmp_path, capsys):
    def measure(a, b):
        return height(a, b) | {"load": a}

    client = client_for(rich_prior, limits=["load <= 1.5 * baseline"], context=facts_of(0))
    client.complete_trial(client.attach_baseline({"a": 0.3, "b": 0.6}), measure(0.3, 0.6))
    run(client, measure, 4)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    assert main(["status", path, "--format=json", f"--report={tmp_path / 'page.html'}"]) == 0
    found = json.loads(capsys.readouterr().out)
    best, _, index, _ = client.get_best_parameterization()
    assert (found["parameters"], found["trial"], found["context"]) == (best, index, facts_of(0))
    assert best["a"] <= 0.45
    gain = found["baseline"]["outcomes"]["y"]["change"]
    assert gain == pytest.approx(measure(**best)["y"] - measure(0.3, 0.6)["y"], abs=0.02)
    page = (tmp_path / "page.html").read_text()
    places = [page.index(t) for t in ("maximise y", "recommended", "than at the baseline", "--tol")]
    assert places == sorted(places)
    assert main(["suggest", path]) == main(["status", path, "--objective", "load"]) == 1


@pytest.mark.parametrize("size", [1, 3])
def test_a_status_quo_that_was_abandoned_is_suggested(rich_prior, size):
    client = client_for(rich_prior, limits=["load <= 1.2 * baseline"])
    index = client.attach_baseline({"a": 0.3, "b": 0.6})
    client.mark_trial_abandoned(index)
    with pytest.warns(DKNWarning, match="baseline has no result"):
        trials = client.get_next_trials(size)
    assert [each == {"a": 0.3, "b": 0.6} for each in trials.values()] == [True, False, False][:size]
