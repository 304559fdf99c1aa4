"""One ordered record of trials: statuses, late results, corrections, and all three fronts."""

import math
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from botorch_dkn import DKNOptimizer, DKNWarning, meta_train, read_tasks
from botorch_dkn.cli import main
from tests.ax.helpers import attach, client_for, height
from tests.helpers import SQUARE, bowl, machine, points, tune

NAN = math.nan


def statuses(optimizer):
    return optimizer.trials["status"].tolist()


def test_the_table_is_in_the_order_of_starting_and_X_in_the_order_of_telling(rich_prior):
    optimizer = DKNOptimizer(rich_prior, constraints=["load <= 0.5"])
    assert optimizer.trials.empty
    X = optimizer.ask(4)
    optimizer.tell(X[[2, 0]], [[0.5, 0.7], [0.6, 0.2]])
    optimizer.cancel(X[1])
    optimizer.cancel(X[3])
    optimizer.tell([0.1, 0.1], NAN)
    table = optimizer.trials
    assert list(table) == ["status", "origin", "a", "b", "y", "load", "feasible"]
    assert statuses(optimizer) == ["completed", "cancelled", "completed", "cancelled", "failed"]
    assert table["origin"].tolist() == [*optimizer.origins, "user"]
    assert table["feasible"].tolist() == [True, pd.NA, False, pd.NA, False]
    assert optimizer.X.tolist() == [*X[[2, 0]].tolist(), [0.1, 0.1]]


def test_the_outcomes_of_a_running_trial_are_used(rich_prior):
    optimizer, x = DKNOptimizer(rich_prior, constraints=["load <= 0.5"]), [[0.4, 0.3]]
    assert optimizer.predict(x)["chance_within_limits"].item() > 0.7
    optimizer.tell(x, {"load": 0.6})
    assert (statuses(optimizer), optimizer.pending.tolist()) == (["running"], x)
    assert optimizer.predict(x)["chance_within_limits"].item() < 0.3
    optimizer.tell(x, {"y": 0.5})
    assert (statuses(optimizer), optimizer.Y.tolist()) == (["completed"], [[0.5, 0.6]])


def test_amend_corrects_results_and_statuses(rich_prior):
    optimizer = DKNOptimizer(rich_prior)
    optimizer.ask(2)
    optimizer.amend(1, {"y": 0.4})
    optimizer.amend(1, {"y": 0.7, "load": 0.1})
    assert (statuses(optimizer), optimizer.best[1]) == (["running", "completed"], 0.7)
    optimizer.amend(1, status="failed")
    assert optimizer.Y[0, 0].isnan()
    optimizer.amend(1, status="completed")
    assert optimizer.Y.tolist() == [[0.7, 0.1]]
    optimizer.amend(1, status="cancelled")
    assert not len(optimizer.X)
    for arguments, options, message in [
        ((2, 1.0), {}, "from 0 to 1"),
        ((0,), {}, "nothing to amend"),
        ((0,), {"status": "done"}, "'completed'"),
        ((0,), {"status": "completed"}, "needs a value of 'y'"),
        ((0, {"laod": 1}), {}, "Did you mean 'load'"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.amend(*arguments, **options)


@pytest.mark.parametrize("failure", [NAN, [NAN] * 3, [[NAN]] * 3, [[NAN, NAN]] * 3, math.inf])
def test_one_nan_reports_a_failure_of_every_outcome(rich_prior, failure):
    (optimizer := DKNOptimizer(rich_prior)).tell(points(3), failure)
    assert statuses(optimizer) == ["failed"] * 3


def test_a_cancelled_trial_changes_no_suggestion(prior):
    optimizer = DKNOptimizer(prior)
    optimizer.add_pending([[0.7, 0.3], [0.68, 0.3], [0.7, 0.33]])
    optimizer.cancel()
    assert torch.equal(optimizer.ask(), DKNOptimizer(prior).ask())


def test_only_a_value_beyond_the_history_is_a_penalty_and_that_is_said(prior):
    optimizer, X = DKNOptimizer(prior), torch.tensor([0.5, 0.1]) + 0.4 * points(12)
    optimizer.tell(X, 0.01 + 0.001 * bowl(X))
    optimizer.tell([0.0, 1.0], -2.6)
    with pytest.warns(DKNWarning, match="Trial 13 has -999"):
        optimizer.tell([0.1, 1.0], -999.0)
    assert statuses(optimizer)[-2:] == ["completed", "failed"]
    optimizer.amend(13, status="completed")
    assert optimizer.Y[-1].item() == -999


def test_the_front_keeps_settings_that_tie(rich_prior):
    optimizer = DKNOptimizer(rich_prior, objective="y, -load")
    optimizer.tell(points(4), [[0.5, 0.2], [0.5, 0.2], [0.9, 0.6], [0.4, 0.3]])
    assert optimizer.pareto[0].tolist() == points(4)[[2, 0, 1]].tolist()


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
def test_all_three_fronts_find_the_same_statuses(rich_prior, tmp_path):
    run = [  # what happened, y, load
        ("done", 0.5, 0.2),
        ("crashed", None, None),
        ("abandoned", None, None),
        ("running", None, 0.7),
        ("done", -1e30, 0.3),
        ("done", NAN, 0.3),
        ("done", 0.8, None),
        ("done", None, 0.1),
        ("running", None, None),
    ]
    expected = [
        "completed",
        "failed",
        "cancelled",
        "running",
        "failed",
        "failed",
        "completed",
        "running",
        "running",
    ]
    optimizer, client = DKNOptimizer(rich_prior), client_for(rich_prior, limits=["load <= 0.5"])
    lines = ["a,b,y,load,status"]
    for (a, b), (word, y, load) in zip(points(len(run)).tolist(), run, strict=True):
        results = {name: v for name, v in (("y", y), ("load", load)) if v is not None}
        optimizer.add_pending([a, b])
        index = client.attach_trial({"a": a, "b": b})
        if results:
            optimizer.amend(index, results)
            client.attach_data(index, results)
        if word == "done":
            client.complete_trial(index)
        elif word != "running":
            optimizer.amend(index, status="failed" if word == "crashed" else "cancelled")
            (client.mark_trial_failed if word == "crashed" else client.mark_trial_abandoned)(index)
        lines.append(",".join("" if v is None else str(v) for v in (a, b, y, load, word)))
    client.attach_data(len(run) - 1, {"y": 0.1}, progression=1)
    files = [tmp_path / name for name in ("prior", "trials.csv", "run.dkn")]
    rich_prior.save(files[0])
    files[1].write_text("\n".join(lines))
    assert main(["suggest", str(files[0]), str(files[1]), "--save", str(files[2])]) == 0
    in_ax = client._generation_strategy.adapter.target.run.trials
    assert statuses(optimizer) == [row.status for row in in_ax.rows] == expected
    assert statuses(DKNOptimizer.load(files[2])) == [*expected, "running"]
    assert torch.allclose(
        in_ax.Y.flip(1)[[0, 3, 6, 8]],
        torch.tensor([[0.5, 0.2], [NAN, 0.7], [0.8, NAN], [NAN, NAN]], dtype=torch.float64),
        equal_nan=True,
    )


@pytest.mark.parametrize("weather", [False, True])
def test_no_sequence_of_calls_loses_a_trial_or_silently_breaks_a_constraint(
    rich_prior, weather_prior, weather
):
    prior = weather_prior if weather else rich_prior

    class Run(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.optimizer = DKNOptimizer(
                prior, constraints=["a + b <= 1.2", "a * b <= 0.15"], max_step=0.15
            )
            self.expected = []  # each trial's settings and status

        def running(self):
            return [i for i, (_, status) in enumerate(self.expected) if status == "running"]

        def watched(self, call):
            """It may warn only about a step that was cancelled, or a condition that is lacking."""
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "max_step=0.15 is broken by a running trial")
                warnings.filterwarnings("ignore", "(?s).*'outdoor'")
                call()

        @rule(q=st.integers(1, 2), held=st.sampled_from([None, None, 0.1, 0.9]))
        def ask(self, q, held):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                X = self.optimizer.ask(q, fixed=held and {"a": held})[:, :2]
            said = " ".join(str(each.message) for each in caught)
            for x in X.tolist():
                ran = [old for old, status in self.expected if status != "cancelled"]
                for name, old, new in zip("ab", ran[-1], x, strict=True) if ran else ():
                    assert abs(new - old) <= 0.15 + 1e-6 or f"'{name}' moves" in said
                assert sum(x) <= 1.2 + 1e-9
                assert x[0] * x[1] <= 0.15 + 1e-6
                assert held in (None, x[0])
                self.expected.append([x, "running"])

        @precondition(running)
        @rule(k=st.integers(0, 9), how=st.sampled_from(["tell", "fail", "cancel", "part"]))
        def end(self, k, how):
            x = self.expected[self.running()[k % len(self.running())]][0]
            trial = next(self.expected[i] for i in self.running() if self.expected[i][0] == x)
            if how == "cancel":
                self.watched(lambda: self.optimizer.cancel(x))
            else:
                Y = {"tell": machine(torch.tensor(x)), "fail": NAN, "part": {"load": x[0]}}[how]
                day = [3.0 * k - 8] * (weather and k > 2)
                self.watched(lambda: self.optimizer.tell([*x, *day], Y))
            trial[1] = {"tell": "completed", "fail": "failed", "cancel": "cancelled"}.get(
                how, "running"
            )

        @precondition(lambda self: self.expected)
        @rule(k=st.integers(0, 9), status=st.sampled_from(["completed", "failed", "cancelled"]))
        def amend(self, k, status):
            trial = self.expected[k := k % len(self.expected)]
            if status == "completed":
                self.watched(lambda: self.optimizer.amend(k, machine(torch.tensor(trial[0]))))
            else:
                self.watched(lambda: self.optimizer.amend(k, status=status))
            trial[1] = status

        @rule()
        def save_and_load(self):
            with tempfile.TemporaryDirectory() as folder:
                self.optimizer.save(path := Path(folder) / "run.dkn")
                old, self.optimizer = self.optimizer, DKNOptimizer.load(path)
            assert old.trials.equals(self.optimizer.trials)
            assert torch.equal(old.X, self.optimizer.X)

        @invariant()
        def every_trial_is_there_once_and_in_order(self):
            table = self.optimizer.trials
            found = zip(table[["a", "b"]].to_numpy().tolist(), table["status"], strict=True)
            assert [list(pair) for pair in found] == self.expected
            assert len(self.optimizer.pending) == len(self.running())

    run_state_machine_as_test(Run, settings=settings(max_examples=10, stateful_step_count=12))


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
@given(st.lists(st.sampled_from([1.0, 1.1, 1.2, 1.3, 1.5, 45.0, 47.0, 50.0, 1e9]), min_size=8))
def test_statuses_do_not_depend_on_how_results_were_told(values):
    X, y = points(len(values)), torch.tensor(values) + 0.01 * points(len(values), 1)[:, 0]
    together, singly = (DKNOptimizer(None, space=SQUARE, minimize=True) for _ in range(2))
    together.tell(X, y)
    for x, value in zip(X, y, strict=True):
        singly.tell(x, value)
    assert statuses(singly) == statuses(together)


def test_a_late_outcome_reaches_its_finished_trial(rich_prior):
    optimizer = DKNOptimizer(rich_prior)
    X = optimizer.ask(2)
    optimizer.tell(X, {"y": [0.5, NAN]})
    optimizer.tell(X.round(decimals=3), {"load": [0.2, 0.3]})
    assert statuses(optimizer) == ["completed", "failed"]
    assert optimizer.trials["load"].tolist() == [0.2, 0.3]


def test_amend_corrects_a_setting(rich_prior):
    optimizer = DKNOptimizer(rich_prior)
    optimizer.tell([0.2, 0.3], [0.1, 0.2])
    optimizer.amend(0, {"a": 0.8, "y": 0.9})
    optimizer.amend(0, X={"b": 0.4})
    assert (optimizer.X.tolist(), optimizer.Y.tolist()) == ([[0.8, 0.4]], [[0.9, 0.2]])
    with pytest.raises(ValueError, match="no parameter 'c'"):
        optimizer.amend(0, X={"c": 0.4})


def test_cancelling_the_steps_in_between_is_said(rich_prior):
    optimizer = DKNOptimizer(rich_prior, max_step=0.1)
    optimizer.tell([0.0, 0.0], machine(torch.zeros(2)))
    X = optimizer.ask(3)
    with pytest.warns(DKNWarning, match="Trial 3 now follows trial 0, and '.' moves by 30%"):
        optimizer.cancel(X[:2])


def test_a_chosen_candidate_beyond_the_bounds_can_be_the_answer(prior, tmp_path):
    optimizer = DKNOptimizer(prior)
    tune(optimizer, bowl, 2, candidates=[[1.01, 0.33], [0.1, 0.9]])
    optimizer.tell([1.02, 0.33], 0.6)  # nobody offered this one
    optimizer.save(tmp_path / "run")
    assert DKNOptimizer.load(tmp_path / "run").best[0].tolist() == [1.01, 0.33]


def test_a_run_holds_values_until_a_call_lets_them_go(rich_prior):
    optimizer = DKNOptimizer(rich_prior, fixed={"b": 0.9})
    assert optimizer.ask()[0, 1] == 0.9
    assert optimizer.ask(fixed={"b": None})[0, 1] < 0.6


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
def test_a_finished_run_keeps_the_historys_units():
    table = pd.DataFrame(points(40).numpy(), columns=["a", "b"]).eval("y = b * b")
    table = table.assign(rig=table.index % 4, over=[f"{20 * a:.1f}%" for a in table["a"]])
    tasks = read_tasks(table, task="rig", outcome=["y", "over"])
    optimizer = DKNOptimizer(meta_train(tasks, steps=1))
    optimizer.tell(tasks[0].X, tasks[0].Y)
    for history in ([optimizer.to_task(), *tasks], [optimizer.to_task()]):
        run = DKNOptimizer(meta_train(history, steps=1), constraints=["over <= 5%"])
        run.tell(points(2), [[0, 0.04], [1, 0.06]])
        assert run.trials["feasible"].tolist() == [True, False]


def test_ax_can_vouch_for_a_poor_value(rich_prior):
    client = client_for(rich_prior)
    for a, b in points(8).tolist():
        attach(client, {"a": a, "b": b}, height(a, b))
    attach(client, {"a": 0.0, "b": 1.0}, {"y": -999.0})
    with pytest.warns(DKNWarning, match="update_run_metadata"):
        client.get_next_trials(1)
    client._experiment.trials[8].update_run_metadata({"measured": True})
    client.get_next_trials(1)
    assert client._generation_strategy.adapter.target.run.trials.rows[8].status == "completed"
