"""Names that changed from one past system to the next, in all three readers."""

import optuna
import pandas as pd
import pytest
from ax.core.auxiliary_source import AuxiliarySource

from botorch_dkn import read_tasks
from botorch_dkn.ax import tasks_from_experiments
from botorch_dkn.optuna import tasks_from_studies
from tests.ax.helpers import attach, client_for, real

RENAME = {"lr": "rate", "error": "loss"}
RATES, LOSSES = [0.1, 0.5, 0.9], [3.0, 1.0, 2.0]


def table(rate, loss):
    return pd.DataFrame({rate: RATES, loss: LOSSES})


def experiment(rate, loss, /, **others):
    client = client_for(None, [real(rate)], f"-{loss}", name=rate)
    client.configure_tracking_metrics(list(others))
    for x, y in zip(RATES, LOSSES, strict=True):
        attach(client, {rate: x}, {loss: y} | others)
    return client


def study(rate, loss):
    found = optuna.create_study()
    with pytest.warns(optuna.exceptions.ExperimentalWarning):
        found.set_metric_names([loss])
    for x, y in zip(RATES, LOSSES, strict=True):
        found.enqueue_trial({rate: x})
        (trial := found.ask()).suggest_float(rate, 0, 1)
        found.tell(trial, y)
    return found


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (table, lambda past, **given: read_tasks(past, outcome="loss", **given)),
        (experiment, tasks_from_experiments),
        (study, tasks_from_studies),
    ],
)
def test_every_reader_renames(make, read):
    past = [make("lr", "error"), make("rate", "loss")]
    for task in read(past, rename=RENAME):
        assert (task.space.names, task.outcomes) == (["rate"], ["loss"])
        assert (task.X[:, 0].tolist(), task.Y[:, 0].tolist()) == (RATES, LOSSES)
    with pytest.raises(ValueError, match="'rl'"):
        read(past, rename={"rl": "rate"} | RENAME)
    with pytest.raises(ValueError, match="Give each old name with its new one"):
        read(past, rename=["lr", "rate"])


def test_one_table_may_have_both_names_but_not_in_one_row():
    both = pd.concat([table("LR", "loss").assign(rig=1), table("rate", "loss").assign(rig=2)])
    tasks = read_tasks(both, task="rig", outcome="loss", rename={"lr": "rate"})
    assert [task.X[:, 0].tolist() for task in tasks] == [RATES, RATES]
    with pytest.raises(ValueError, match="values in both 'LR' and 'rate'"):
        read_tasks(both.fillna(0.2), task="rig", outcome="loss", rename={"lr": "rate"})


def test_an_auxiliary_source_brings_its_names_and_its_choice_of_trials():
    source = AuxiliarySource(
        experiment("lr", "error", loss=7.0, other=5.0)._experiment,
        transfer_param_config={"rate": "lr"},
        transfer_metric_config={"loss": {"error", "other"}},
        trial_indices=[0, 2],
    )
    _, first, second = tasks_from_experiments([experiment("rate", "loss"), source])
    assert (first.space.names, first.outcomes, first.minimize) == (["rate"], ["loss"], True)
    assert (first.X[:, 0].tolist(), first.Y[:, 0].tolist()) == ([0.1, 0.9], [3.0, 2.0])
    assert (second.name, second.Y[:, 0].tolist()) == ("lr (2)", [5.0, 5.0])
