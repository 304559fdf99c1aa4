"""Targets that change during their run."""

import warnings

import numpy as np
import pytest
import torch

from botorch_dkn import DKNOptimizer, DKNWarning
from tests.helpers import UNIT, bowl, dense_kernel, machine, points, tune

BEFORE, AFTER = (0.62, 0.36), (0.8, 0.2)


def moved(X):
    return bowl(X, AFTER) - 0.2


def after_a_jump(prior, **options):
    optimizer = DKNOptimizer(prior, bounds=UNIT, **options)
    tune(optimizer, lambda X: bowl(X, BEFORE), 8 if prior else 14)
    tune(optimizer, moved, 8 if prior else 14)
    return optimizer


def test_forecasts_are_those_of_a_dense_process_with_a_change(prior):
    X, new = points(12), points(3, 1)
    y = torch.cat([bowl(X[:6], BEFORE), moved(X[6:])])
    (optimizer := DKNOptimizer(prior, drift=True)).tell(X, y)
    (model,) = optimizer._run.models.outcomes
    assert model.stale.tolist() == [True] * 6 + [False] * 6
    mixture, forecaster = model.mixture, model.forecaster()
    assert len(forecaster.kinds.noise) == len(mixture.loadings)
    every, z = torch.cat([X, new]), mixture.units.standardize(y[:, 0]).numpy()
    means, deviations = forecaster(new)
    for j, a in enumerate(mixture.loadings.numpy()):
        h, K = forecaster.kind.tolist().index(j), dense_kernel(mixture, j, every)
        kept, level = np.flatnonzero(np.isfinite(a)), np.sort(K.diagonal()[:12])[5]
        old, cross = K[np.ix_(kept, kept)], K[12:, kept]
        old = old + np.outer(a[kept], a[kept]) * (old + level)
        old += float(mixture.kinds.noise[j]) * np.eye(len(kept))
        mean = (mixture.prior(every).curves @ forecaster.means[h]).numpy()
        expected = mean[12:] + cross @ np.linalg.solve(old, (z - mean[:12])[kept])
        variance = np.diag(K[12:, 12:] - cross @ np.linalg.solve(old, cross.T))
        assert means[:, h].tolist() == pytest.approx(expected, abs=1e-3)
        found = deviations[:, h] / forecaster.scales[h]
        assert found.tolist() == pytest.approx(variance**0.5, rel=1e-2)


@pytest.mark.parametrize("cold", [False, True])
def test_the_answer_follows_a_jump(prior, cold):
    optimizer = after_a_jump(None if cold else prior, drift=True)
    x, forecast = optimizer.recommend()
    assert moved(x) > 0.77
    assert forecast == pytest.approx(moved(x).item(), abs=0.05)
    assert optimizer.model.posterior(x[None]).mean.item() == pytest.approx(forecast, abs=0.05)
    assert optimizer.best[1] > 0.9  # what was measured stays on the record


def test_the_answer_follows_a_ramp(prior):
    optimizer = DKNOptimizer(prior, drift=True)
    for centre in np.linspace(BEFORE, AFTER, 20):
        tune(optimizer, lambda X, centre=centre: bowl(X, centre), 1)
    assert bowl(optimizer.recommend()[0], AFTER) > 0.97


def test_a_steady_target_keeps_every_trial(prior):
    optimizer = DKNOptimizer(prior, drift=True)
    assert tune(optimizer, bowl, 15) > 0.999
    assert optimizer._run.models.outcomes[0].stale is None


def test_the_stopping_signal_falls_at_a_change(prior):
    optimizer = DKNOptimizer(prior, drift=True)
    tune(optimizer, bowl, 10)
    assert optimizer.chance_near_optimum(0.01) > 0.9
    optimizer.tell(x := optimizer.recommend()[0], bowl(x, (0.9, 0.1)))
    assert optimizer.chance_near_optimum(0.01) < 0.7


def test_constraints_are_about_the_system_as_it_is_now(rich_prior):
    def heavier(X):
        return machine(X) + torch.tensor([0, 0.15])

    optimizer = DKNOptimizer(rich_prior, constraints=["load <= 0.5"], risk=0.05, drift=True)
    tune(optimizer, machine, 8)
    old = optimizer.recommend()[0]
    assert heavier(old)[1] > 0.5
    with warnings.catch_warnings(action="ignore", category=DKNWarning):
        tune(optimizer, heavier, 8)
    assert (optimizer.Y[-5:, 1] <= 0.5).all()
    assert heavier(optimizer.recommend()[0])[1] <= 0.5
    assert optimizer.predict(old)["chance_within_limits"].item() < 0.2


def test_a_setting_that_has_failed_since_is_not_recommended(prior):
    optimizer = DKNOptimizer(prior, drift=True)
    optimizer.tell(X := points(10), bowl(X))
    optimizer.tell(x := optimizer.recommend()[0], float("nan"))
    assert not torch.equal(optimizer.recommend()[0], x)


def test_an_old_setting_may_be_measured_again(prior):
    pool = torch.tensor([[0.68, 0.33], [0.7, 0.3], [0.0, 1.0], [0.1, 0.9]]).double()
    for drift in (False, True):
        (optimizer := DKNOptimizer(prior, drift=drift)).tell(pool[:3], bowl(pool[:3]))
        assert (bowl(optimizer.ask(candidates=pool)) > 0.9) == drift


def test_the_option_is_stored_with_the_run(prior, tmp_path):
    (optimizer := after_a_jump(prior, drift=True)).save(tmp_path / "run.dkn")
    loaded = DKNOptimizer.load(tmp_path / "run.dkn")
    assert loaded.recommend()[1] == optimizer.recommend()[1]
    assert torch.equal(loaded.ask(2), optimizer.ask(2))


@pytest.mark.parametrize("cold", [False, True])
def test_without_the_option_a_contradiction_warns_once_and_noise_does_not(prior, cold):
    X = points(5).repeat(4, 1)

    def warned(Y):
        optimizer = DKNOptimizer(None if cold else prior, bounds=UNIT)
        with warnings.catch_warnings(record=True, action="always") as seen:
            for x, y in zip(X, Y, strict=True):
                optimizer.tell(x, y)
        return sum("drift=True" in str(each.message) for each in seen)

    assert warned(bowl(X) - (torch.arange(20) >= 10)[:, None].double()) == 1
    assert warned(bowl(X) + 0.4 * torch.randn(20, 1)) == 0
