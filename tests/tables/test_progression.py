"""Tables with a row for each reading: as a history, and as one system's trials."""

import json

import numpy as np
import pandas as pd
import pytest

from botorch_dkn import DKNOptimizer, DKNWarning, read_tasks
from botorch_dkn.cli import main
from tests.helpers import SQUARE, losses, points, run_for


def log(lengths, tasks=3):
    rows = [
        {"data": f"set {task}", "trial": i, "a": a, "b": b, "epoch": epoch + 1}
        | {"step": 50 * epoch, "gradient": np.sin(99 * a + epoch), "loss": curve[epoch].item()}
        for task in range(tasks)
        for i, ((a, b), n) in enumerate(
            zip(points(len(lengths), task).tolist(), lengths, strict=True)
        )
        for curve in losses([a, b])
        for epoch in range(n)
    ]
    return pd.DataFrame(rows)


@pytest.mark.parametrize("shuffled", [False, True])
def test_what_changes_within_a_trial_is_no_parameter(shuffled):
    table = log([10, 2, 10, 4, 10, 10])
    table = table.sample(frac=1, random_state=0) if shuffled else table
    with pytest.warns(DKNWarning, match="'step', 'gradient' .changes within a trial"):
        tasks = read_tasks(table, task="data", outcome="loss", progression="epoch")
    assert tasks.space.names == ["a", "b"]
    assert "6 stopped early" in str(tasks)
    for task in tasks:
        epochs = task.curves[0].reached.long()
        assert sorted(epochs.tolist()) == [2, 4, 10, 10, 10, 10]
        assert task.stopped.tolist() == (epochs < 10).tolist()
        assert task.Y.equal(losses(task.X).gather(1, epochs[:, None] - 1))


def test_a_blank_setting_costs_its_row_and_does_not_make_the_trials_number_a_parameter():
    table = log([10, 2, 10, 4], 1)
    table.loc[0, "a"] = np.nan
    with pytest.warns(DKNWarning, match="no usable value of 'a'"):
        (task,) = read_tasks(table, outcome="loss", progression="epoch")
    assert (task.space.names, len(task)) == (["a", "b"], 4)


def test_a_status_column_says_which_trials_were_stopped():
    table = log([10, 2, 4, 3], 1)
    last = table["epoch"] == table.groupby("trial")["epoch"].transform("max")
    words = table["trial"].map({0: "pruned", 1: "completed", 2: "running", 3: "failed"})
    table["status"] = words.where(last, "running")
    options = {"outcome": "loss", "parameters": ["a", "b"]}
    with pytest.warns(DKNWarning, match="1 of 4 trials are marked as completed, but end before"):
        (task,) = read_tasks(table, progression="epoch", **options)
    assert task.stopped.tolist() == [True, False, True, False]
    assert task.failed.tolist() == [False, False, False, True]
    with pytest.warns(DKNWarning, match="To learn from them, give progression"):
        read_tasks(table, **options)
    with pytest.raises(ValueError, match="'epoch' is 'last' in row"):
        read_tasks(table.replace({"epoch": {10: "last"}}), progression="epoch", **options)


@pytest.mark.parametrize(
    ("progression", "message"),
    [(None, "If they are one trial's readings, give progression="), ("epoch", "3 of 4 trials end")],
)
def test_a_log_that_may_be_misread_is_pointed_out(progression, message):
    with pytest.warns(DKNWarning, match=message):
        read_tasks(
            log([10, 3, 3, 3], 1), outcome="loss", parameters=["a", "b"], progression=progression
        )


def test_a_trial_that_has_just_begun_is_running(tmp_path, capsys):
    DKNOptimizer(None, space=SQUARE, objective="-loss").save(run := str(tmp_path / "run"))
    log([3], 1).to_csv(table := str(tmp_path / "trials.csv"), index=False)
    assert main(["status", run, table, "--progression", "epoch"]) == 0
    said = capsys.readouterr()
    assert "1 running, 0 completed" in said.out
    assert "write completed or stopped" in said.err


def test_the_command_line_learns_curves_and_says_which_trial_to_stop(tmp_path, capsys):
    history, prior, trials = (str(tmp_path / name) for name in ("log.csv", "prior", "trials.csv"))
    log([10] * 8, 4).to_csv(history, index=False)
    words = "--task data --outcome loss --progression epoch --minimize --steps 20"
    assert main(["train", history, *words.split(), "-o", prior]) == 0
    rows = [
        {
            "trial": number,
            "a": a,
            "b": b,
            "epoch": epoch + 1,
            "loss": losses([a, b])[0, epoch].item(),
        }
        | {"status": "stopped" if (number, epoch) == (8, 1) else ""}
        for number, a, b, n in ((7, 0.4, 0.6, 10), (8, 0.6, 0.2, 2), (9, 0.9, 0.1, 4))
        for epoch in range(n)
    ]
    pd.DataFrame(rows).to_csv(trials, index=False)
    assert main(["suggest", prior, trials, "--append"]) == 0
    capsys.readouterr()
    assert main(["status", prior, trials, "--format", "json"]) == 0
    standing = json.loads(capsys.readouterr().out)
    counts = {status: n for status, n in standing["trials"].items() if n}
    assert counts == {"completed": 1, "stopped": 1, "running": 2}
    assert (standing["trial"], standing["should_stop"]) == (7, [9])
    assert main(["status", prior, trials, "--progression", "round"]) == 1


def test_a_new_table_gets_the_readings_of_a_run_file(curve_prior, tmp_path):
    optimizer, run, table = DKNOptimizer(curve_prior), str(tmp_path / "run"), tmp_path / "new.csv"
    for x, epochs, status in (
        ([0.5, 0.5], 2, "stopped"),
        ([0.5, 0.5], 10, None),
        ([0, 1], 9, None),
    ):
        run_for(optimizer, x, epochs, status)
    optimizer.save(run)
    for _ in range(2):
        assert main(["suggest", run, str(table), "--append", "--save", run]) == 0
    assert len(pd.read_csv(table)) == 3 + 10 + 9 + 2
    pd.testing.assert_frame_equal(DKNOptimizer.load(run).trials[:3], optimizer.trials)
