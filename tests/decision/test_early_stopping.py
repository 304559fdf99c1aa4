"""Trials that report as they go: what their readings teach, and when they should stop."""

import math
from dataclasses import replace

import pytest
import torch

from botorch_dkn import DKNOptimizer, DKNPrior, DKNWarning, Real
from botorch_dkn.plots import plot_progress
from botorch_dkn.prior import learned_by
from tests.helpers import SQUARE, bowl, losses, points, run_for

FAIR, SLOW_WINNER, POOR = [0.6, 0.6], [0.2, 0.6], [0.9, 0.1]
COLD = {"prior": None, "space": SQUARE, "objective": "-loss"}


def without_curves(prior):
    learned = learned_by(prior)
    return DKNPrior(replace(learned, outcomes=(replace(learned.outcomes[0], remainder=None),)))


def test_the_history_spares_a_slow_starter_and_stops_a_fast_loser(curve_prior):
    optimizer = DKNOptimizer(curve_prior)
    assert not optimizer.should_stop(run_for(optimizer, POOR, 2))  # there is nothing to beat yet
    whole = run_for(optimizer, FAIR, 10)
    assert losses(SLOW_WINNER)[0, 0] > 1.4 * losses(FAIR)[0, 0]
    assert optimizer.should_stop(0)
    assert not any(optimizer.should_stop(run_for(optimizer, SLOW_WINNER, n)) for n in (0, 1, 3, 9))
    assert not optimizer.should_stop(whole)


@pytest.mark.parametrize("factor", [1.0, 1e-6])
def test_without_a_history_it_judges_by_the_whole_curves_of_the_run(factor):
    optimizer = DKNOptimizer(**COLD)
    optimizer.tell(FAIR, factor * losses(FAIR)[0, -1])
    poor = run_for(optimizer, POOR, 3, factor=factor)
    assert not optimizer.should_stop(poor)
    for x in (FAIR, [0.4, 0.5]):
        run_for(optimizer, x, 10, factor=factor)
    assert optimizer.should_stop(poor)
    assert not optimizer.should_stop(run_for(optimizer, SLOW_WINNER, 3, factor=factor))


@pytest.mark.parametrize("cold", [False, True])
@pytest.mark.parametrize("spike", [0.3, 5.0])
def test_one_spike_stops_no_winner_but_a_lasting_rise_does(curve_prior, cold, spike):
    optimizer = DKNOptimizer(**COLD) if cold else DKNOptimizer(curve_prior)
    for x in (FAIR, [0.5, 0.4]):
        run_for(optimizer, x, 10)
    number, curve = run_for(optimizer, SLOW_WINNER, 4), losses(SLOW_WINNER)[0]
    optimizer.report(number, curve[4] + spike, progression=5)
    assert not optimizer.should_stop(number)
    assert optimizer.predict([SLOW_WINNER])["loss"].item() < 0.4
    optimizer.report(number, curve[5], progression=6)
    assert not optimizer.should_stop(number)
    for epoch in (6, 7, 8):
        optimizer.report(number, curve[5] + 0.3, progression=epoch)
    assert optimizer.should_stop(number)


def test_readings_that_agree_but_still_fall_promise_nothing(curve_prior):
    for start in (COLD, {"prior": curve_prior}):  # the history knows of no such long trials
        optimizer = DKNOptimizer(**start)
        for b in (0.59, 0.6, 0.61):
            run_for(optimizer, [0.05, b], 3, "stopped", step=100)
        lower = optimizer.predict([[0.05, 0.6]], noise=False)["loss_lower_90"].item()
        assert lower < losses([0.05, 0.6])[0, 2] - 0.2
        assert optimizer.chance_near_optimum(0.1) == 0


def test_an_outcome_that_never_changes_is_judged_at_once():
    optimizer = DKNOptimizer(**COLD, constraints=["size <= 3"])
    for x, size, epochs in ((FAIR, 1.0, 10), (SLOW_WINNER, 3.6, 1)):
        number = run_for(optimizer, x, epochs)
        for epoch in range(1, epochs + 1):
            optimizer.report(number, {"size": size}, progression=epoch)
    optimizer.amend(0, {"size": 1.0})
    assert optimizer.should_stop(number)


def test_it_heeds_constraints_the_front_and_the_baseline(curve_prior):
    def verdict(size, **goal):
        optimizer = DKNOptimizer(curve_prior, outcomes=["loss", "size"], **goal)
        optimizer.amend(run_for(optimizer, FAIR, 10), {"size": 5.0})
        verdicts = []
        for x in (SLOW_WINNER, POOR):
            optimizer.amend(number := run_for(optimizer, x, 2), {"size": size})
            verdicts.append(optimizer.should_stop(number))
        return verdicts

    assert verdict(9.0, constraints=["size <= 6"]) == [True, True]
    assert verdict(3.0, constraints=["size <= 4"]) == [False, False]  # no other trial keeps it
    assert verdict(3.0, objective="-loss, -size") == [False, False]
    assert verdict(7.0, objective="-loss, -size") == [False, True]
    assert verdict(5.0, baseline=dict(zip("ab", POOR, strict=True))) == [False, False]


@pytest.mark.parametrize("reading", [math.nan, math.inf, 1e30])
def test_a_trial_that_diverges_should_stop_and_then_has_failed(curve_prior, reading):
    optimizer = DKNOptimizer(curve_prior)
    number, before = run_for(optimizer, FAIR, 2), DKNOptimizer(curve_prior).predict([POOR])
    optimizer.report(number, reading, progression=3)
    assert optimizer.should_stop(number)
    assert optimizer.predict([POOR]).equals(before)
    optimizer.amend(number, status="stopped")
    assert list(optimizer.trials["status"]) == ["failed"]


def test_a_stopped_trial_is_no_failure_unless_it_has_no_reading(curve_prior):
    optimizer = DKNOptimizer(curve_prior)
    run_for(optimizer, FAIR, 2, "stopped")
    optimizer.add_pending([SLOW_WINNER])
    optimizer.amend(1, 0.3, status="stopped")
    assert optimizer.predict([FAIR])["chance_within_limits"].item() == 1
    run_for(optimizer, POOR, 0, "stopped")
    table = optimizer.trials
    assert list(table["status"]) == ["stopped", "stopped", "failed"]
    assert list(table["loss"][:2]) == [losses(FAIR)[0, 1], 0.3]
    assert optimizer.Y.isnan().all()
    assert "2 stopped" in optimizer.summary()
    assert "stopped early" in plot_progress(optimizer)[0].get_legend_handles_labels()[1]


@pytest.mark.parametrize("status", [None, "stopped"])
@pytest.mark.parametrize("history", ["curves", "finals", "none"])
def test_readings_are_evidence_but_less_than_a_final_value(curve_prior, history, status):
    start = {
        "curves": {"prior": curve_prior},
        "finals": {"prior": without_curves(curve_prior)},
        "none": COLD,
    }[history]
    x, widths = [0.7, 0.05], []
    for epochs in (0, 2, 10):
        optimizer = DKNOptimizer(**start)
        for other in (FAIR, [0.9, 0.8], [0.4, 0.7]):
            run_for(optimizer, other, 10)
        run_for(optimizer, x, epochs, status if epochs else None)
        median, lower, upper, _ = optimizer.predict([x], noise=False).iloc[0]
        assert not epochs or median == pytest.approx(losses(x)[0, -1].item(), rel=0.15)
        widths.append(upper - lower)
    assert widths[0] > widths[1] > widths[2]
    assert not optimizer._run.models.outcomes[0].noisy


@pytest.mark.parametrize("cold", [False, True])
def test_a_search_in_which_every_trial_is_stopped_finds_the_optimum(prior, cold):
    optimizer = DKNOptimizer(None, space=SQUARE) if cold else DKNOptimizer(prior)
    for number in range(12 if cold else 4):
        y = bowl(optimizer.ask())
        for epoch in (3, 1, 2):
            optimizer.report(number, y, progression=epoch)
        optimizer.amend(number, status="stopped")
    with pytest.warns(DKNWarning, match="was stopped early"):
        x, forecast = optimizer.recommend()
    assert bowl(x).item() > 0.95
    assert forecast == pytest.approx(bowl(x).item(), abs=0.15)
    assert "was stopped early" in optimizer.advice(0.1).message
    optimizer.tell(far := points(1), bowl(far))
    assert torch.equal(optimizer.recommend()[0], far[0])
    assert torch.equal(optimizer.best[0], far[0])


def test_reports_of_completed_trials_change_no_suggestion(curve_prior):
    plain, reporting = DKNOptimizer(curve_prior), DKNOptimizer(curve_prior)
    for x in (FAIR, POOR):
        plain.tell(x, losses(x)[0, -1])
        run_for(reporting, x, 10)
    assert torch.equal(plain.ask(2), reporting.ask(2))


def test_readings_are_levelled_for_the_conditions():
    space = [*SQUARE, Real("load", 0, 1)]
    optimizer = DKNOptimizer(**COLD | {"space": space}, conditions=["load"], drift=True)

    def trial(x, load, epochs):
        optimizer.add_pending([[*x, load]])
        number, curve = len(optimizer.trials) - 1, losses(x)[0] + 3 * load
        for epoch in range(epochs):
            optimizer.report(number, curve[epoch], progression=epoch)
        return optimizer.amend(number, curve[-1]) if epochs == 10 else number

    for i, x in enumerate(([0.8, 0.5], [0.8, 0.5], [0.7, 0.4], [0.7, 0.4], [0.9, 0.7], [0.9, 0.7])):
        trial(x, i % 2, 10)
    assert not optimizer.should_stop(trial([0.4, 0.6], 1, 6))
    assert optimizer.should_stop(trial([0.9, 0.1], 0, 6))


def test_a_run_file_keeps_readings_and_a_report_can_be_corrected(curve_prior, tmp_path):
    optimizer = DKNOptimizer(curve_prior)
    run_for(optimizer, FAIR, 10)
    run_for(optimizer, POOR, 2, "stopped")
    number = run_for(optimizer, SLOW_WINNER, 4)
    optimizer.report(number, math.inf, progression=4)
    assert optimizer.should_stop(number)
    optimizer.report(number, losses(SLOW_WINNER)[0, 3], progression=4)
    assert not optimizer.should_stop(number)
    optimizer.save(tmp_path / "run")
    resumed = DKNOptimizer.load(tmp_path / "run")
    assert resumed.trials.equals(optimizer.trials)
    assert torch.equal(resumed.ask(), optimizer.ask())


@pytest.mark.parametrize(
    ("trial", "Y", "progression", "message"),
    [
        (1, 0.5, 1, "No trial has the number"),
        (0, 0.5, -1, "negative"),
        (0, 0.5, math.nan, "Give one number"),
        (0, [0.5, 0.4], 2, "one reading at a time"),
        (0, {"loss": 0.5, "a": 0.1}, 2, "'a' is no outcome"),
    ],
)
def test_a_report_is_checked(trial, Y, progression, message):
    optimizer = DKNOptimizer(**COLD)
    optimizer.ask()
    with pytest.raises(ValueError, match=message):
        optimizer.report(trial, Y, progression=progression)
