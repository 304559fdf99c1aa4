"""Nonlinear constraints, listed values, conditional parameters, and spaces that change."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dkn import Categorical, DKNOptimizer, DKNWarning, Integer, Real, read_tasks
from botorch_dkn.ax import dkn_generation_strategy
from botorch_dkn.cli import main
from tests.ax.helpers import client_for, height, run
from tests.helpers import SQUARE, bowl

COOLING = [
    Categorical("cooling", ["passive", "forced"]),
    Real("rpm", 0, 3000, active_when={"cooling": ["forced"]}),
    Integer("threads", 8, 256, log=True, values=[8, 16, 64, 256]),
]
FORMULAS = {
    "a * b <= 0.1": lambda a, b: a * b <= 0.1 + 1e-6,
    "sqrt(a**2 + b**2) >= 0.9": lambda a, b: np.hypot(a, b) >= 0.9 - 1e-6,
    "log(b - 0.5) <= 0": lambda a, b: b > 0.5,
    "max(a, b) / abs(a - b) <= 1.5": lambda a, b: max(a, b) <= 1.5 * abs(a - b) + 1e-6,
}


@settings(max_examples=8)
@given(st.sampled_from(list(FORMULAS)), st.sampled_from([None, 0.05]), st.integers(1, 3))
def test_suggestions_keep_a_formula_in_batches_and_after_rounding(rich_prior, text, step, q):
    space = [Real("a", 0, 1, step=step), SQUARE[1]]
    optimizer = DKNOptimizer(rich_prior, space=space, constraints=[text])
    X = optimizer.ask(q)
    optimizer.tell(X, {"y": bowl(X)})
    assert all(FORMULAS[text](*x) for x in [*X.tolist(), *optimizer.ask(q).tolist()])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * b >= 2", "No setting meets"),
        ("1 / (a - a) <= 1", "No setting meets"),
        ("(" * 40 + "a * b" + ")" * 40 + " <= 1", "32"),
        ("open(a) * b <= 1", "open"),
    ],
)
def test_a_formula_that_cannot_be_kept_is_refused(rich_prior, text, message):
    with pytest.raises(ValueError, match=message):
        DKNOptimizer(rich_prior, constraints=[text]).ask()


def test_the_strategy_keeps_a_formula_that_ax_would_refuse(prior):
    client = client_for(None)
    client.set_generation_strategy(dkn_generation_strategy(prior, constraints=["a * b <= 0.1"]))
    assert all(row["a"] * row["b"] <= 0.1 + 1e-6 for row in run(client, height, 2, batch=2))


def test_a_batch_has_listed_values_and_no_trial_twice():
    optimizer = DKNOptimizer(None, space=COOLING)
    for _ in range(3):
        X = optimizer.ask(3)
        optimizer.tell(X, -X[:, 0] + X[:, 2].log())
    assert set(optimizer.X[:, 2].tolist()) <= {8, 16, 64, 256}
    passive = optimizer.X[optimizer.X[:, 0] == 0]
    assert len(passive[:, 1].unique()) == 1
    assert all(len(batch.unique(dim=0)) == 3 for batch in optimizer.X.split(3))


def test_the_reader_finds_the_parent_and_points_out_a_short_list():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"cooling": rng.choice(["passive", "forced"], 40)})
    log["rpm"] = np.where(log["cooling"] == "forced", rng.uniform(0, 3000, 40), np.nan)
    log = log.assign(threads=rng.choice([8, 16, 64], 40), heat=rng.random(40))
    with pytest.warns(DKNWarning, match="'threads' has only the values 8,16,64"):
        space = read_tasks(log, outcome="heat").space
    assert [p.active_when for p in space] == [None, {"cooling": ["forced"]}, None]


def test_a_parameter_that_the_system_lacks_is_held_at_its_usual_value(rich_prior):
    with pytest.warns(DKNWarning, match="'b'"):
        optimizer = DKNOptimizer(rich_prior, space=SQUARE[:1])
    assert optimizer.ask().item() == pytest.approx(0.68, abs=0.15)


def test_a_saved_run_gets_a_category_and_listed_values_and_loses_a_parameter(mixed_prior, tmp_path):
    optimizer = DKNOptimizer(mixed_prior)
    optimizer.tell({"gain": 2.0, "horizon": 10, "mode": "fast"}, 3.0)
    optimizer.save(path := str(tmp_path / "run"))
    flags = ["--bounds", "mode=turbo,fast,eco", "horizon=4,10,25", "--without", "gain"]
    assert main(["suggest", path, *flags, "--save", path]) == 0
    with pytest.warns(DKNWarning, match="never saw 'turbo'"):
        table = (loaded := DKNOptimizer.load(path)).trials
    assert (loaded.space.names, table["mode"][0]) == (["horizon", "mode"], "fast")
    assert loaded.space[1].choices[0] == "turbo"
    assert torch.isin(loaded.ask(3)[:, 0], torch.tensor([4, 10, 25])).all()
