"""Stated chances about the baseline, rare conditions and a crowded history, against the truth."""

import json
import math
import warnings

import numpy as np
import pytest
import torch

from botorch_dkn import DKNOptimizer, DKNWarning, Real, SourceTask, meta_train
from botorch_dkn.cli import main
from botorch_dkn.decision.feasibility import Feasibility
from botorch_dkn.plots import plot_progress
from tests.helpers import SQUARE, bowl, in_weather, machine, points

RELATIVE = {"constraints": ["load <= 1.2 * baseline"], "baseline": {"a": 0.3, "b": 0.3}}


def said_by(call):
    with warnings.catch_warnings(record=True, action="always") as said:
        found = call()
    return found, " ".join(str(each.message) for each in said)


def test_a_relative_constraint_is_the_difference_of_a_joint_normal(rich_prior):
    optimizer = DKNOptimizer(rich_prior, **RELATIVE)
    optimizer.tell(X := points(3, 4), machine(X))
    run, x = optimizer._run, torch.tensor([[0.37, 0.8]]).double()
    bound = Feasibility(run.models, run.goal).bounds[0]
    (means, deviations), weights = bound.forecaster(x), bound.forecaster.log_weights.exp()
    mean = means @ weights
    variance = (deviations**2 + (means - mean) ** 2) @ weights
    model = run.models.outcomes[1]
    normal = model.dkn.posterior(torch.cat([x, run.goal.baseline[None]])).distribution
    difference, units = torch.tensor([1, -1.2]).double(), bound.forecaster.units
    assert not units.warp.sign
    excess = (mean - bound.level) * units.scale
    assert excess.item() == pytest.approx((difference @ normal.mean).item(), abs=1e-4)
    expected = difference @ normal.covariance_matrix @ difference / model.mixture.width**2
    assert (variance * units.scale**2).item() == pytest.approx(expected.item(), rel=0.02)


@pytest.mark.parametrize(
    ("constraint", "certain"),
    [
        ("load <= baseline", True),
        ("load < 1.001 * baseline", True),
        ("load >= 0.999 * baseline", True),
        ("load <= 0.999 * baseline", False),
        ("load <= 1.001 * baseline - 0.01", False),
    ],
)
def test_the_baseline_is_sure_to_keep_a_constraint_that_allows_as_much(
    weather_prior, constraint, certain
):
    optimizer = DKNOptimizer(weather_prior, constraints=[constraint], baseline=RELATIVE["baseline"])
    X = points(4, 2, d=len(weather_prior.space))
    X[0, :2] = 0.3
    optimizer.tell(X, in_weather(X))
    run = optimizer._run
    kept = Feasibility(run.models, run.goal)(run.goal.baseline[None]).kept
    beside = Feasibility(run.models, run.goal)(run.goal.baseline[None] + 1e-3).kept
    assert kept.item() == 1 if certain else kept.item() < 0.9
    assert beside.item() < 1


def test_a_baseline_that_a_constraint_needs_is_suggested_once(rich_prior):
    optimizer = DKNOptimizer(rich_prior, **RELATIVE)
    with pytest.warns(DKNWarning, match="baseline has no result"):
        X = optimizer.ask(2)
    assert X[0].tolist() == [0.3, 0.3] != X[1].tolist()
    assert optimizer.origins[0] == "baseline"
    optimizer.tell(X[:1], [math.nan, math.nan])
    with pytest.warns(DKNWarning, match="baseline has failed"):
        assert optimizer.ask()[0].tolist() != [0.3, 0.3]


def test_a_baseline_far_from_every_trial_is_not_known():
    goal = RELATIVE | {"constraints": ["load <= 1.05 * baseline"]}
    optimizer = DKNOptimizer(None, space=SQUARE, objective="y", **goal)
    X = 0.85 + 0.05 * points(5)
    optimizer.tell(X, {"y": X[:, 0], "load": 2 + X[:, 0]})
    assert optimizer.predict(X[:1])["chance_within_limits"].item() < 0.9
    alone, interval = (
        optimizer.predict(X[:1]).iloc[0, 1:3].diff().iloc[-1],
        optimizer.compare_to_baseline().iloc[0, -2:].diff().iloc[-1],
    )
    assert interval > 10 * alone


def test_each_trial_is_compared_with_the_baseline_on_its_own_day(weather_prior):
    optimizer = DKNOptimizer(weather_prior, **RELATIVE)
    rows = [[0.3, 0.3, 5], [0.3, 0.3, 19], [0.33, 0.5, 20], [0.3, 0.3, -9], [0.39, 0.5, -8]]
    optimizer.tell(X := torch.tensor(rows).double(), Y := in_weather(X))
    at_baseline = in_weather(torch.cat([X[:1, :2].expand(5, -1), X[:, 2:]], dim=1))[:, 1]
    assert optimizer.trials["feasible"].tolist() == (Y[:, 1] <= 1.2 * at_baseline).tolist()
    ax = plot_progress(optimizer)[1]
    drawn = [segment[0, 1] for segment in ax.collections[0].get_segments()]
    assert drawn == pytest.approx((1.2 * at_baseline).tolist(), abs=0.02)
    assert sorted(y for line in ax.lines for y in line.get_ydata()) == sorted(Y[:, 1].tolist())


@pytest.mark.parametrize(("shift", "noise"), [(-1, 1e-4), (-1, 1), (0, 1e-4)])
def test_a_baseline_that_moves_by_more_than_its_noise_is_pointed_out(prior, shift, noise):
    optimizer = DKNOptimizer(prior, baseline=(baseline := points(1, 9)))
    first, second = (torch.cat([baseline, points(3, seed)]) for seed in (1, 2))
    optimizer.tell(first, bowl(first), Yvar := torch.full((4, 1), noise))
    _, text = said_by(lambda: optimizer.tell(second, bowl(second) + shift, Yvar))
    assert ("The baseline's" in text) == (abs(shift) > 10 * noise**0.5)
    assert ("The baseline's" in optimizer.advice(0.1).message) == ("The baseline's" in text)


@pytest.mark.parametrize("risk", [0.01, 0.05, 0.2])
def test_the_risk_counts_the_rare_days(weather_prior, risk):
    days = np.random.default_rng(0).normal(5, 5, 400).clip(-10, 20)
    optimizer = DKNOptimizer(
        weather_prior, constraints=["load <= 0.5"], risk=risk, expected_conditions={"outdoor": days}
    )
    X = points(20, 3, 3) * torch.tensor([0.6, 1, 30]) - torch.tensor([0, 0, 10])
    optimizer.tell(X, in_weather(X))
    x, text = said_by(optimizer.ask)
    assert "risk" not in text
    assert (x[0, 0].item() + 0.01 * (days - 5) > 0.5).mean() <= 1.3 * risk


@pytest.mark.parametrize("days", [9, 200])
def test_a_suggestion_keeps_the_risk_by_the_chance_that_is_shown_for_it(days):
    optimizer = DKNOptimizer(
        None,
        space=[Real("speed", 0, 10), Real("outdoor", -4, 4)],
        objective="output",
        constraints=["heat <= 7"],
        risk=0.05,
        conditions=["outdoor"],
        expected_conditions={"outdoor": np.linspace(-3, 3, days)},
    )
    X = points(6, 3) * torch.tensor([5, 6]) - torch.tensor([0, 3])
    noise = 0.1 * torch.randn(6, 2, generator=torch.Generator().manual_seed(0))
    optimizer.tell(X, torch.stack([X[:, 0], X.sum(1)], dim=1) + noise)
    X = optimizer.ask()
    X[:, 1] = math.nan
    assert 0.95 <= optimizer.predict(X)["chance_within_limits"].min() < 0.96


def test_without_a_prior_a_risk_is_judged_more_cautiously_than_an_answer():
    chances = []
    for risk in (None, 0.05):
        optimizer = DKNOptimizer(
            None, space=SQUARE, objective="y", constraints=["load <= 0.8"], risk=risk
        )
        optimizer.tell(X := 0.5 * points(8), machine(X))
        chances.append(optimizer.predict(points(20, 1))["chance_within_limits"].to_numpy())
    plain, cautious = (each[chances[0] > 0.9] for each in chances)
    assert len(plain) > 5
    assert (1 - cautious > 2 * (1 - plain)).all()


def test_without_a_prior_a_safe_run_moves_outward():
    optimizer = DKNOptimizer(
        None, space=SQUARE, objective="y", constraints=["load <= 0.8"], risk=0.05
    )
    X = torch.tensor([[0.2, 0.7]]).double()
    for _ in range(10):
        optimizer.tell(X, machine(X))
        X, _ = said_by(optimizer.ask)
    assert optimizer.best[1] > 0.7
    assert (optimizer.Y[:, 1] > 0.8).sum() <= 1


def test_a_risk_that_cannot_be_kept_names_its_cause(rich_prior):
    optimizer = DKNOptimizer(rich_prior, constraints=["y >= -2", "load <= -0.05"], risk=0.05)
    with pytest.warns(DKNWarning, match=r"(?s)breaking 'load <= -0.05'.*loosen that constraint"):
        optimizer.ask()


def test_a_crowded_history_is_unsure_elsewhere_and_says_so():
    def hidden(X):  # a second peak lies where no log has been
        return bowl(X, (0.15, 0.5)) / 4 + 2 * (-20 * (X[:, :1] - 0.85) ** 2).exp()

    logs = [points(20, i) * torch.tensor([0.3, 1]) for i in range(6)]
    prior = meta_train([SourceTask(X, hidden(X)) for X in logs], space=SQUARE, steps=80)
    with pytest.warns(DKNWarning, match=r"hardly any trial with 'a' outside 0.0\d* to 0.2"):
        optimizer = DKNOptimizer(prior)
    among, beyond = (
        optimizer.predict([[0.15, 0.5], [0.85, 0.5]]).iloc[:, 1:3].diff(axis=1).iloc[:, 1]
    )
    assert beyond > 3 * among
    assert not said_by(lambda: DKNOptimizer(prior, space=[Real("a", 0, 0.35), SQUARE[1]]))[1]
    assert not said_by(lambda: DKNOptimizer(prior, constraints=["a <= 0.35"]))[1]
    assert not said_by(lambda: DKNOptimizer(prior, fixed={"a": 0.2}))[1]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("minimize", [True, False])
def test_one_trial_tells_the_size_of_an_outcome_that_differs_by_orders_of_magnitude(sign, minimize):
    def loss(X, k):
        return sign * (3 - bowl(X, (0.6 + 0.02 * k, 0.3))) * (1 + 0.1 * (40 * X[:, :1] + k).sin())

    sizes = enumerate([1, 1e3, 1e-2, 3e2, 2, 2e-2])
    tasks = [SourceTask(X := points(25, k), size * loss(X, k)) for k, size in sizes]
    optimizer = DKNOptimizer(meta_train(tasks, space=SQUARE, minimize=minimize, steps=60))
    optimizer.tell(x := points(1, 7), measured := 0.015 * loss(x, 3))
    ends = optimizer.predict(x).iloc[0, 1:3] / measured.item()
    assert 1 / 3 < ends.min() < 1 < ends.max() < 3


def test_the_gain_left_is_the_least_tolerance_that_would_stop(weather_prior, tmp_path, capsys):
    optimizer = DKNOptimizer(weather_prior, constraints=["load <= 0.6"])
    X = torch.tensor([[0.55, 0.3, 0], [0.2, 0.6, 9], [0.4, 0.1, 14]]).double()
    optimizer.tell(X, in_weather(X))
    optimizer.save(run := tmp_path / "run.dkn")
    assert main(["status", str(run), "--format=json", "--report", str(tmp_path / "page.html")]) == 0
    found = json.loads(capsys.readouterr().out)
    amount, chance = found["possible_gain"].values()
    assert (
        optimizer.chance_near_optimum(1.001 * amount)
        >= chance
        > optimizer.chance_near_optimum(0.999 * amount)
    )
    assert chance == pytest.approx(0.9, abs=0.02)
    assert (
        f"no setting beats the answer by more than {amount:.3g}."
        in optimizer.advice(amount / 2).message
    )
    page = (tmp_path / "page.html").read_text()
    assert found["broken_under"]["load <= 0.6"] == pytest.approx(1 / 3, abs=0.15)
    for words in (
        "Written on 20",
        "keeping it on average",
        "conditions that break it",
        "A single trial",
    ):
        assert words in page


COLD = {"space": SQUARE, "objective": "y", "constraints": ["load <= 0.8"], "risk": 0.05}


@pytest.mark.parametrize("pool", [None, torch.cat([points(400), torch.tensor([[0.2, 0.7]])])])
def test_without_a_prior_a_risk_stays_beside_the_baseline_until_a_trial_completes(pool):
    optimizer = DKNOptimizer(None, baseline={"a": 0.2, "b": 0.7}, **COLD)
    first, text = said_by(lambda: optimizer.ask(candidates=pool))
    assert first[0].tolist() == pytest.approx([0.2, 0.7])
    assert not text
    batch, text = said_by(lambda: optimizer.ask(3, candidates=pool))
    assert "Nothing is known yet" in text
    optimizer.tell(first, [math.nan, math.nan])
    later, _ = said_by(lambda: optimizer.ask(candidates=pool))
    held, _ = said_by(lambda: optimizer.ask(fixed={"b": 0.1}))
    assert len(torch.cat([first, batch, later]).unique(dim=0)) == 5
    assert (torch.cat([batch, later]) - first).abs().max() <= 0.1
    assert held[0, 0].item() == pytest.approx(0.2, abs=0.1)


@pytest.mark.parametrize("asked", [True, False])
def test_a_rounded_baseline_is_the_baseline(rich_prior, asked):
    optimizer = DKNOptimizer(rich_prior, **RELATIVE | {"baseline": {"a": 1 / 3, "b": 2 / 3}})
    if asked:
        said_by(optimizer.ask)
    optimizer.tell(x := torch.tensor([[0.33, 0.675 if asked else 0.667]]).double(), y := machine(x))
    assert not said_by(optimizer.ask)[1]
    assert optimizer.origins[-1] != "baseline"
    assert optimizer._run.goal.b.item() == pytest.approx(1.2 * y[0, 1].item())


def test_a_table_gets_its_rounded_baseline_once(rich_prior, tmp_path, capsys):
    rich_prior.save(prior := tmp_path / "prior.safetensors")
    goal = ["--baseline", "a=0.3123456", "b=0.3", "--constraint", *RELATIVE["constraints"]]
    for _ in range(2):
        assert main(["suggest", str(prior), str(tmp_path / "t.csv"), "--append", "-n2", *goal]) == 0
    assert (tmp_path / "t.csv").read_text().count("0.312346,") == 1


@pytest.mark.parametrize(
    ("options", "obstacle"),
    [({"max_step": 0.1}, "more than one step"), ({"fixed": {"b": 0.9}}, "held values")],
)
def test_what_keeps_the_baseline_from_being_suggested_is_named(rich_prior, options, obstacle):
    optimizer = DKNOptimizer(rich_prior, **RELATIVE, **options)
    optimizer.tell(x := torch.tensor([[0.1, 0.9]]).double(), machine(x))
    assert obstacle in said_by(optimizer.ask)[1]
    assert "The baseline has no result" in optimizer.advice(0.1).message


def test_a_baseline_without_the_constrained_outcome_is_pointed_out(rich_prior):
    optimizer = DKNOptimizer(rich_prior, **RELATIVE)
    x, _ = said_by(optimizer.ask)
    optimizer.tell(x, {"y": 0.5})
    assert "lacks an outcome" in said_by(optimizer.ask)[1]


def test_a_baseline_that_breaks_the_risk_is_pointed_out(rich_prior):
    limits = [*RELATIVE["constraints"], "load <= 0.2"]
    optimizer = DKNOptimizer(rich_prior, **RELATIVE | {"constraints": limits}, risk=0.05)
    assert "only if you know it to be safe" in said_by(optimizer.ask)[1]


def test_running_trials_leave_the_stopping_signal_as_it_is(prior):
    optimizer = DKNOptimizer(prior)
    optimizer.tell(X := points(4), bowl(X))
    before = optimizer.advice(1e-3).message
    optimizer.ask(2)
    assert optimizer.advice(1e-3).message == before
