"""Each kind of mess is reported in one warning, and the suggestions stay good."""

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_dkn import DKNModel, DKNOptimizer, DKNWarning, Real, SourceTask, meta_train, read_tasks
from tests.helpers import UNIT, bowl, bowl_tasks, points, tune

A, B = Real("a", 0, 1), Real("b", 0, 1)


def spoiled(value, where):
    return [SourceTask(t.X, t.Y.where(~where(t.X)[:, None], value)) for t in bowl_tasks()]


def scattered(X):
    return torch.arange(len(X)) % 7 == 0


def left_edge(X):
    return X[:, 0] < 0.25


def named(tasks):
    return [SourceTask(task.X, task.Y, space=[A, B]) for task in tasks]


MESSES = {
    "no usable outcome": lambda: spoiled(np.nan, scattered),
    "infinite outcome": lambda: spoiled(-np.inf, left_edge),
    "huge penalty": lambda: spoiled(-1e30, left_edge),
    "counts as a failed trial": lambda: spoiled(1e30, left_edge),
    "repeated setting": lambda: [
        SourceTask(t.X.repeat(3, 1), t.Y.repeat(3, 1)) for t in bowl_tasks()
    ],
    "constant": lambda: [*bowl_tasks(), SourceTask(points(40), torch.full((40,), 7.0))],
    "task of one row": lambda: [*bowl_tasks(3, 500), *bowl_tasks(20, 1, seed=1)],
    "beyond the bounds, and are still used": lambda: [
        *bowl_tasks(),
        SourceTask(3 * points(60), bowl(3 * points(60))),
    ],
    "is lacking": lambda: [
        *named(bowl_tasks()),
        SourceTask(points(30, d=1), 1 - 4 * (points(30, d=1) - 0.7) ** 2, space=[A]),
    ],
}


@pytest.mark.parametrize("report", MESSES)
def test_a_mess_is_reported_and_does_no_harm(report):
    with pytest.warns(DKNWarning, match=report) as caught:
        prior = meta_train(MESSES[report](), space=[A, B], steps=120)
    assert len(caught) == 1
    optimizer = DKNOptimizer(prior)
    assert tune(optimizer, bowl, 1) > 0.85
    assert tune(optimizer, bowl, 4) > 0.97


@pytest.mark.parametrize("mark", [np.nan, -np.inf])
def test_a_region_that_failed_looks_bad_though_its_surroundings_point_there(mark):
    with pytest.warns(DKNWarning, match="failed trial"):
        prior = meta_train(spoiled(mark, lambda X: X[:, 0] > 0.6), bounds=UNIT, steps=200)
    model = DKNModel(points(0), points(0, d=1), prior=prior)
    failing, sound = model.posterior(torch.tensor([[0.8, 0.3], [0.4, 0.3]])).mean
    assert failing < sound - 1
    assert DKNOptimizer(prior).ask()[0, 0] < 0.6


def test_spreadsheet_errors_in_a_file_do_no_harm(tmp_path):
    table = pd.concat(
        pd.DataFrame({"rig": t.name, "a": t.X[:, 0], "b": t.X[:, 1], "y": t.Y[:, 0]}, dtype=object)
        for t in bowl_tasks()
    )
    table.iloc[::9, 3], table.iloc[1::31, 3] = "#DIV/0!", ""
    table.map(lambda c: c if isinstance(c, str) else float(c)).to_csv(tmp_path / "log.csv")
    with pytest.warns(DKNWarning, match="no usable outcome"):
        prior = meta_train(read_tasks(tmp_path / "log.csv", task="rig", outcome="y"), steps=120)
    assert bowl(DKNOptimizer(prior).ask()) > 0.9
