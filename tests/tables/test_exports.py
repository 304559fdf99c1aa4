"""Files as other tools write them, and columns that mean more than their cells say."""

import numpy as np
import pandas as pd
import pytest

from botorch_dkn import DKNWarning, read_tasks

pytestmark = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
RATES = np.random.default_rng(0).uniform(0.001, 0.1, 24)
LOSSES = np.random.default_rng(1).random(24)


def test_the_export_script_of_weights_and_biases(tmp_path):
    summaries = [{"_step": 9, "loss": y, "norm": -np.inf, "f": len} for y in LOSSES.tolist()]
    summaries[3]["loss"], summaries[0] = float("inf"), {}
    configs = [{"optimizer": {"lr": rate}, "layers": [8, 8]} for rate in RATES.tolist()]
    runs = {"summary": summaries, "config": configs, "name": [f"run-{i}" for i in range(24)]}
    pd.DataFrame(runs).to_csv(tmp_path / "project.csv")
    (task,) = read_tasks(tmp_path / "project.csv", outcome="loss")
    assert task.space.names == ["config.optimizer.lr"]
    assert task.X[:, 0].tolist() == RATES.tolist()
    assert task.Y[4:, 0].tolist() == LOSSES[4:].tolist()
    assert task.Y[3].isinf()


def test_scikit_learn_under_numpy_2(tmp_path):
    depths = [None, 2, 4, 8] * 6
    params = [
        f"{{'alpha': np.float64({a}), 'on': np.True_, 'step': Scaler(), 'max_depth': {d}}}"
        for a, d in zip(RATES, depths, strict=True)
    ]
    results = {"param_alpha": RATES, "param_max_depth": pd.Series(depths, dtype=object)}
    pd.DataFrame(results | {"params": params, "mean_test_score": LOSSES}).to_csv(tmp_path / "s.csv")
    (task,) = read_tasks(tmp_path / "s.csv", outcome="mean_test_score")
    assert [s["param_max_depth"] for s in task.space.to_dicts(task.X)] == list(map(str, depths))


def test_a_cell_is_never_evaluated(tmp_path):
    cells = [f"{{'lr': {r}, 'x': open({str(tmp_path / 'made')!r}, 'w')}}" for r in RATES]
    table = pd.DataFrame({"config": cells, "summary": [{"loss": y} for y in LOSSES]})
    assert read_tasks(table, outcome="loss").space.names == ["config.lr"]
    assert not (tmp_path / "made").exists()


def test_the_keys_of_dictionaries_count_as_columns():
    cells = [str({f"k{row}_{i}": 1 for i in range(100)}) for row in range(1000)]
    with pytest.raises(ValueError, match="Too many columns"):
        read_tasks(pd.DataFrame({"config": cells, "loss": 1.0}), outcome="loss")


def test_an_unfamiliar_status_costs_only_its_own_rows():
    states = ["running", "crashed", "preempting", *["finished"] * 21]
    with pytest.warns(DKNWarning, match="'preempting'"):
        (task,) = read_tasks(pd.DataFrame({"State": states, "lr": RATES, "y": LOSSES}), outcome="y")
    assert task.Y[1:, 0].tolist() == LOSSES[3:].tolist()
    assert task.Y[0].isnan()


def test_a_logs_own_word_for_completed():
    states = ["running", *["measured"] * 23]
    with pytest.warns(DKNWarning, match="'measured'.* completed"):
        (task,) = read_tasks(pd.DataFrame({"State": states, "lr": RATES, "y": LOSSES}), outcome="y")
    assert task.Y[:, 0].tolist() == LOSSES[1:].tolist()


def test_xopt():
    table = pd.DataFrame({"k1": RATES, "xopt_runtime": LOSSES[::-1], "y": LOSSES})
    (task,) = read_tasks(table.assign(xopt_error=np.arange(24) == 2), outcome="y")
    assert task.space.names == ["k1"]
    assert task.Y.isnan().nonzero()[:, 0].tolist() == [2]


def test_syne_tune_logs_every_report_into_an_archive(tmp_path):
    table = pd.DataFrame({"loss": LOSSES, "epoch": [1, 2] * 12, "st_worker_time": RATES})
    table = table.assign(st_decision="CONTINUE", st_status="InProgress", st_tuner_time=range(24))
    table = table.assign(trial_id=np.arange(12).repeat(2), config_lr=RATES[:12].repeat(2))
    table.to_csv(tmp_path / "results.csv.zip", index=False)
    (task,) = read_tasks(tmp_path / "results.csv.zip", outcome="loss")
    assert task.space.names == ["config_lr"]
    assert task.Y[:, 0].tolist() == LOSSES[1::2].tolist()


def test_what_a_category_sets_is_left_out_and_named():
    valves = pd.Series(["ball", "gate", "globe", "needle"] * 6)
    table = pd.DataFrame({"bore": valves.map({"ball": 25, "gate": 25, "globe": 20, "needle": 6})})
    table = table.assign(body=np.where(valves < "h", "cast", "forged"), valve=valves)
    table = table.assign(turns=[1, 2, 3] * 8, y=LOSSES)
    tasks = read_tasks(table, outcome="y")
    assert tasks.space.names == ["valve", "turns"]
    assert tasks.left_out == {"bore": "set by 'valve'", "body": "set by 'valve'"}


@pytest.mark.parametrize("words", [(False, True), ("FALSE", "TRUE"), ("no", "Yes"), ("0", "wahr")])
def test_true_and_false_are_an_outcome_of_1_and_0(words):
    table = pd.DataFrame({"lr": RATES, "stable": [words[int(y > 0.5)] for y in LOSSES]})
    (task,) = read_tasks(table, outcome="stable")
    assert task.Y[:, 0].tolist() == (LOSSES > 0.5).tolist()


def test_no_among_costs_is_not_a_cost_of_zero():
    (task,) = read_tasks(pd.DataFrame({"lr": RATES, "y": ["no", *LOSSES[1:]]}), outcome="y")
    assert task.Y[0].isnan()


def test_the_early_rounds_of_a_halving_search_are_left_out():
    frame = pd.DataFrame({"iter": [0] * 6 + [1] * 3, "n_resources": [20] * 6 + [60] * 3})
    frame = frame.assign(param_depth=[*range(6), 3, 4, 5], mean_test_score=np.linspace(0, 1, 9))
    with pytest.warns(DKNWarning, match="early round"):
        (task,) = read_tasks(frame.assign(std_test_score=0.1), outcome="mean_test_score")
    assert task.X.flatten().tolist() == [3, 4, 5]


def test_a_column_that_fixes_the_outcome_is_flagged():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"tile": rng.integers(1, 5, 40), "span": rng.lognormal(size=40)})
    with pytest.warns(DKNWarning, match="Took 'span' for tuned"):
        read_tasks(frame.eval("rate = 9 / span"), outcome="rate")


def test_every_further_metric_of_an_ax_export_is_flagged():
    values = np.random.default_rng(0).random((12, 4))
    frame = pd.DataFrame(values, columns=["y", "heat", "wear", "gain"])
    frame = frame.rename_axis("trial_index").reset_index()
    frame.insert(1, "arm_name", [f"{i}_0" for i in range(12)])
    with pytest.warns(DKNWarning, match="Took 'heat', 'wear' for tuned"):
        read_tasks(frame, outcome="y")
