"""The warp, the decision to learn one, and the forecasts that go through it."""

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from hypothesis import given
from hypothesis import strategies as st

from botorch_dkn import DKNModel, DKNOptimizer, DKNPrior, SourceTask, meta_train
from botorch_dkn.history.sources import prepare
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.warp import Warp
from botorch_dkn.systems import PaperSystem, PIDLoop, source_tasks
from botorch_dkn.training.skew import find_warp
from tests.ax.helpers import client_for, run
from tests.helpers import UNIT, bowl_tasks, points, steep_cost, steep_tasks, tune


@pytest.fixture(scope="module")
def steep_prior():
    return meta_train(steep_tasks(), bounds=UNIT, steps=150)


def warp_of(tasks, signs=None):
    history, rng = prepare(tasks, None, None), torch.Generator().manual_seed(0)
    signs = signs or (-1.0 if history.minimize else 1.0,)
    return find_warp(history.outcome_logs(0), history.space, signs, rng)


@given(st.sampled_from([-1, 0, 1]), st.floats(-5, 5), st.floats(0.1, 10), st.floats(-50, 50))
def test_the_warp_rises_by_its_slope_and_has_an_inverse(sign, knot, width, y):
    warp, around = Warp(sign, knot, width), torch.tensor([y - 1e-7, y, y + 1e-7], dtype=float)
    below, _, above = warp(around).tolist()
    assert above > below
    assert warp.slope(around)[1].item() == pytest.approx((above - below) / 2e-7, rel=1e-4)
    assert warp.inverse(warp(around))[1].item() == pytest.approx(y, abs=1e-9)


def test_a_long_bad_tail_gets_a_warp_in_either_direction():
    costs = steep_tasks()
    down, up = warp_of(costs), warp_of([SourceTask(task.X, -task.Y) for task in costs])
    assert down.knot == min(task.Y.min().item() for task in costs)
    assert (down.sign, up.sign, up.knot, up.width) == (-1, 1, -down.knot, down.width)
    assert warp_of(costs, signs=(-1.0, 1.0)) == down


def test_smooth_flat_short_or_peaked_histories_get_none():
    assert warp_of(bowl_tasks()) == Warp()
    assert warp_of(source_tasks(PaperSystem, 6)) == Warp()
    assert warp_of([SourceTask(t.X, t.Y, minimize=False) for t in steep_tasks()]) == Warp()
    assert warp_of(steep_tasks(rows=2)) == Warp()
    assert (
        learned_by(meta_train(steep_tasks(4), steps=1, warp=False)).outcomes[0].units.warp == Warp()
    )


def test_forecasts_are_those_of_warping_by_hand(steep_prior):
    warp = learned_by(steep_prior).outcomes[0].units.warp
    tasks = [SourceTask(task.X, warp(task.Y)) for task in steep_tasks()]
    by_hand = meta_train(tasks, bounds=UNIT, minimize=True, steps=150, warp=False)
    X, new = points(4), points(6, seed=1)
    Y, Yvar = steep_cost(X), torch.full((4, 1), 0.01, dtype=float)
    plain = DKNModel(X, warp(Y), Yvar * warp.slope(Y) ** 2, prior=by_hand).posterior(new)
    found = DKNModel(X, Y, Yvar, prior=steep_prior).posterior(new)
    assert torch.allclose(warp(found.mean), plain.mean)
    assert torch.allclose(found.variance * warp.slope(found.mean) ** 2, plain.variance)
    (optimizer := DKNOptimizer(steep_prior)).tell(X, Y, Yvar)
    (other := DKNOptimizer(by_hand)).tell(X, warp(Y), Yvar * warp.slope(Y) ** 2)
    upper, expected = (
        torch.tensor(each.predict(new, noise=False)["outcome_upper_90"].to_numpy())
        for each in (optimizer, other)
    )
    assert torch.allclose(warp(upper), expected)


def test_the_intervals_of_a_cost_stay_positive_and_hold_it(steep_prior):
    X = points(200)
    _, lower, upper, _ = DKNOptimizer(steep_prior).predict(X).to_numpy().T
    assert lower.min() > 0
    assert (
        (lower < steep_cost(X)[:, 0].numpy()) & (steep_cost(X)[:, 0].numpy() < upper)
    ).mean() > 0.85


def test_fantasies_and_paths_are_drawn_before_the_warp(steep_prior):
    model, new = DKNModel(points(2), steep_cost(points(2)), prior=steep_prior), points(3, 1)
    fantasy = model.fantasize(new[:1], SobolQMCNormalSampler(torch.Size([256]), seed=0))
    after, before = fantasy.standardized(new), model.standardized(new)
    assert torch.allclose(after.mean.var(0) + after.variance.mean(0), before.variance, rtol=0.05)
    paths = draw_matheron_paths(model, torch.Size([500]))(new)
    assert torch.allclose(paths.median(0).values, model.posterior(new).mean[:, 0], rtol=0.1)


def test_many_settings_at_once_are_linearised_like_single_ones(steep_prior):
    model, new = DKNModel(points(3), steep_cost(points(3)), prior=steep_prior), points(600, 1)
    assert torch.allclose(
        model.posterior(new).variance, model.posterior(new[:, None]).variance[:, 0]
    )


def test_a_loaded_warp_makes_the_same_trials_and_works_in_ax(steep_prior, tmp_path):
    steep_prior.save(path := tmp_path / "prior.safetensors")
    optimizers = [DKNOptimizer(prior) for prior in (steep_prior, DKNPrior.load(path))]
    for optimizer in optimizers:
        tune(optimizer, steep_cost, 2, q=2, candidates=points(300))
    assert torch.equal(optimizers[0].X, optimizers[1].X)

    def measure(a, b):
        return {"y": steep_cost(torch.tensor([a, b])).item()}

    rows = run(client_for(DKNPrior.load(path), objective="-y"), measure, 5)
    assert min(row["y"] for row in rows) < 1.3


@pytest.mark.parametrize("side", [1, -1])
def test_an_outcome_that_rests_at_a_floor_is_resolved_near_it(side):
    logs = source_tasks(PIDLoop, n_tasks=8, outcome=["cost", "overshoot"])
    tasks = [SourceTask(t.X, side * t.Y[:, 1], space=t.space) for t in logs]
    warp = warp_of(tasks, (-1.0, 1.0))
    floor, limit, usual = warp(side * torch.tensor([0.0, 5.0, 50.0], dtype=float))
    assert (limit - floor) / (usual - floor) > 0.4


@pytest.mark.parametrize(("factor", "shift"), [(1, -20), (1, 300), (40, 0), (0.01, 5)])
def test_the_warp_moves_with_the_target(steep_prior, factor, shift):
    def error(factor, shift):
        X, new = points(12, 5), points(200, 6)
        model = DKNModel(X, factor * steep_cost(X) + shift, prior=steep_prior)
        return ((model.posterior(new).mean - shift) / factor - steep_cost(new)).abs().mean()

    assert error(factor, shift) < 2 * error(1, 0)


def test_readings_at_a_floor_do_not_move_the_warp():
    def spill(X):
        return 100 * (X[:, :1] - 0.5).clamp_min(0) ** 2

    logs = [points(30, seed) for seed in range(8)]
    tasks = [
        SourceTask(X, torch.cat([X[:, 1:], spill(X)], 1), outcome=["y", "spill"]) for X in logs
    ]
    prior, X = meta_train(tasks, bounds=UNIT, steps=100), 0.45 * points(6, 20)
    (mixture,) = DKNModel(X, spill(X), prior=prior["spill"]).mixtures
    assert not mixture.moved
