"""The verdict on a history, the plots and the report."""

import re

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from botorch_dkn import Categorical, DKNOptimizer, Real, SourceTask, diagnose, meta_train, plots
from botorch_dkn.diagnostics.page import png
from botorch_dkn.diagnostics.report import report_page
from tests.helpers import bowl, bowl_tasks, points

QUICK = {"steps": 80, "folds": 2, "trials": 5}


@pytest.fixture(scope="module")
def diagnosis():
    tasks = bowl_tasks(9)
    return diagnose([*tasks, SourceTask(tasks[0].X, -tasks[0].Y, name="<b>odd</b>")], **QUICK)


def test_related_tasks_get_a_yes_and_the_odd_one_is_named(diagnosis):
    assert diagnosis.helps
    assert diagnosis.misfits == ["<b>odd</b>"]
    assert diagnosis.scores["error"]["dkn"] < diagnosis.scores["error"]["gp"]
    assert str(diagnosis).startswith("Yes")


@pytest.mark.parametrize("kind", ["noise", "waves"])
def test_unrelated_tasks_get_a_no(kind):
    def outcome(X):
        waves = (X @ (5 * torch.randn(2, 3).double()) + 7 * torch.rand(3)).sin().sum(1)
        return waves if kind == "waves" else torch.randn(len(X))

    found = diagnose([SourceTask(X := points(30, i), outcome(X)) for i in range(8)], **QUICK)
    assert (found.verdict, found.helps) == ("no", False)


def test_too_little_history_is_explained():
    with pytest.raises(ValueError, match="two tasks with 6"):
        diagnose(bowl_tasks(1))


def test_plots_draw_their_data_on_the_given_axes(prior, diagnosis):
    axes, optimizer = Figure().subplots(4), DKNOptimizer(prior)
    optimizer.tell(points(10), bowl(points(10)))
    assert (
        plots.plot_training(prior, ax=axes[0]).lines[1].get_ydata()[0] == prior.training_curve[0][2]
    )
    x, y = plots.plot_slice(optimizer, "x1", at=[0.68, 0], ax=axes[1]).lines[0].get_data()
    assert y == pytest.approx(1 - 4 * (np.array(x) - 0.33) ** 2, abs=0.2)
    runs = {"_mine": [[3, 1], [5, 2], [9, 0]]}
    assert list(plots.plot_regret(runs, ax=axes[2]).lines[0].get_ydata()) == [5, 1]
    assert plots.plot_calibration(diagnosis, ax=axes[3]) is axes[3]
    level, share = axes[3].lines[0].get_data()
    assert np.interp(0.9, level, share) == pytest.approx(
        diagnosis.scores["coverage"]["dkn"], abs=0.02
    )


def test_users_names_stay_text_in_plots_and_in_the_report(diagnosis):
    space = [Real(r"$\oops{$", 0, 1), Categorical('"><script>', ["$a_$", "<img src=x>"])]
    tasks = [
        SourceTask(t.X.round() * torch.tensor([0, 1]) + t.X * torch.tensor([1, 0]), t.Y)
        for t in bowl_tasks(3)
    ]
    prior, figure = meta_train(tasks, space=space, steps=5), Figure()
    plots.plot_slice(prior, ax=figure.subplots())
    assert png(figure).startswith(b"\x89PNG")  # as mathematics, the name would fail to render
    page = report_page(prior, diagnosis, ["<script>alert(1)</script>"])
    assert not re.search("<script|<b>|<img src", page)
    assert "&lt;b&gt;odd" in page
    assert set(re.findall(r' (?:src|href)="(\w+)', page)) == {"data"}


def test_the_replays_say_how_often_they_stopped_and_how_often_rightly(diagnosis):
    stops = diagnosis.stops
    assert stops["replays"] >= stops["stopped"] >= stops["right"] >= 0.8 * stops["stopped"] > 0
    assert f"{stops['stopped']} of {stops['replays']} replays" in " ".join(str(diagnosis).split())
