"""The warp, the decision to learn a twin, and the search that it guides."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import DKNModel, DKNOptimizer, DKNPrior, SourceTask, meta_train
from botorch_dkn.decision.guide import guide
from botorch_dkn.history.sources import prepare
from botorch_dkn.prior import contents_of
from botorch_dkn.prior.warp import Warp
from botorch_dkn.systems import PaperSystem, source_tasks
from botorch_dkn.training.skew import find_warp
from tests.ax.helpers import client_for, run
from tests.helpers import UNIT, bowl, bowl_tasks, points, steep_cost, steep_tasks, tune


@pytest.fixture(scope="module")
def steep_prior():
    return meta_train(steep_tasks(), bounds=UNIT, steps=150)


def warp_of(tasks):
    return find_warp(prepare(tasks, None, None), torch.Generator().manual_seed(0))


@given(st.sampled_from([-1.0, 1.0]), st.floats(-5, 5), st.floats(0.1, 10), st.floats(-50, 50))
def test_the_warp_rises_with_the_slope_of_finite_differences(sign, best, width, y):
    warp, around = Warp(sign, best, width), torch.tensor([y - 1e-7, y, y + 1e-7], dtype=float)
    below, _, above = warp(around).tolist()
    assert above > below
    assert warp.slope(around)[1].item() == pytest.approx((above - below) / 2e-7, rel=1e-4)


def test_a_long_bad_tail_gets_a_warp_in_either_direction():
    costs = steep_tasks()
    down, up = warp_of(costs), warp_of([SourceTask(task.X, -task.Y) for task in costs])
    assert down.best == min(task.Y.min().item() for task in costs)
    assert (down.sign, up.sign, up.best, up.width) == (-1, 1, -down.best, down.width)


def test_smooth_flat_short_or_peaked_histories_get_none():
    assert warp_of(bowl_tasks()) is None
    assert warp_of(source_tasks(PaperSystem, 6)) is None
    assert warp_of([SourceTask(task.X, task.Y, minimize=False) for task in steep_tasks()]) is None
    assert warp_of(steep_tasks(rows=2)) is None


def test_the_twin_changes_no_prediction_and_can_be_switched_off():
    both, one = (meta_train(steep_tasks(4), steps=5, warp=warp) for warp in (True, False))
    assert contents_of(both).twin is not None
    assert contents_of(one).twin is None
    X = both.space.sample(5, 0)
    a, b = (DKNModel(X[:2], steep_cost(X[:2]), prior=p).posterior(X) for p in (both, one))
    assert torch.equal(a.mean, b.mean)


def test_the_twin_guides_only_where_its_units_suit_the_target(steep_prior):
    X = points(8)
    related, mild = (DKNModel(X, Y, prior=steep_prior) for Y in (steep_cost(X), -300 * bowl(X)))
    assert guide(related, -1.0) is not related
    assert guide(related, 1.0) is related
    assert guide(mild, -1.0) is mild


def test_the_twin_is_the_prior_that_warping_by_hand_gives(steep_prior):
    warp = contents_of(steep_prior).twin.warp
    tasks = [SourceTask(task.X, warp(task.Y)) for task in steep_tasks()]
    by_hand = meta_train(tasks, bounds=UNIT, minimize=True, steps=150, warp=False)
    X, new = points(4), points(6, seed=1)
    Y, Yvar = steep_cost(X), torch.full((4, 1), 0.01, dtype=float)
    found = guide(DKNModel(X, Y, Yvar, prior=steep_prior), -1.0).posterior(new)
    expected = DKNModel(X, warp(Y), Yvar * warp.slope(Y) ** 2, prior=by_hand).posterior(new)
    assert torch.allclose(found.mean, expected.mean)
    assert torch.allclose(found.variance, expected.variance)


def test_a_loaded_twin_makes_the_same_trials_also_in_ax(steep_prior, tmp_path):
    steep_prior.save(path := tmp_path / "prior.safetensors")
    optimizers = [DKNOptimizer(prior) for prior in (steep_prior, DKNPrior.load(path))]
    for optimizer in optimizers:
        tune(optimizer, steep_cost, 2, q=2, candidates=points(300))
    assert torch.equal(optimizers[0].X, optimizers[1].X)

    def measure(a, b):
        return {"y": steep_cost(torch.tensor([a, b])).item()}

    rows = run(client_for(DKNPrior.load(path), objective="-y"), measure, 5)
    assert min(row["y"] for row in rows) < 1.3
