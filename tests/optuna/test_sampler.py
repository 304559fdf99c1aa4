"""The sampler on real studies. The last three classes are Optuna's own test cases."""

import subprocess
import sys
from functools import partial

import optuna
import pytest
import torch
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.testing import pytest_samplers as cases

from botorch_dkn import (
    Categorical,
    DKNOptimizer,
    DKNWarning,
    Real,
    SourceTask,
    meta_train,
    read_tasks,
)
from botorch_dkn.optuna import DKNSampler, tasks_from_studies
from tests.helpers import MODES, facts_of, in_weather, machine, mixed_cost

lenient = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")


def square(trial):
    x = [trial.suggest_float(name, 0, 1) for name in "ab"]
    y, load = machine(torch.tensor(x, dtype=torch.float64)).tolist()
    trial.set_user_attr("load", load)
    return y


def study_with(prior, directions=("maximize",), storage=None, **options):
    sampler = DKNSampler(prior, **options)
    about = {"study_name": "rig", "storage": storage, "load_if_exists": True}
    return optuna.create_study(sampler=sampler, directions=directions, **about)


def test_a_resumed_study_makes_the_trials_of_ask_and_tell(rich_prior, tmp_path):
    options = {"constraints": ["load <= 0.5"], "risk": 0.05, "max_step": 0.3}
    options["context"] = facts_of(0)
    for _ in range(2):
        study = study_with(rich_prior, storage=f"sqlite:///{tmp_path}/rig.db", **options)
        study.optimize(square, 2)
    optimizer = DKNOptimizer(rich_prior, **options)
    for trial in study.trials:
        assert optimizer.ask()[0].tolist() == pytest.approx([*trial.params.values()], abs=0.01)
        optimizer.tell(trial.params, {"y": trial.value, **trial.user_attrs})


def test_trial_0_keeps_a_constraint_in_narrower_and_stepped_ranges(rich_prior):
    trial = study_with(rich_prior, constraints=["a * b <= 0.2"]).ask()
    b, a = trial.suggest_float("b", 0.5, 1, step=0.25), trial.suggest_float("a", 0, 0.6)
    assert (b, a) == (0.5, pytest.approx(0.4, abs=0.01))


def test_a_value_that_optuna_replaces_is_said(rich_prior):
    study = study_with(rich_prior, max_step=0.1)
    with pytest.warns(DKNWarning, match="Trial 0 ran at other values of 'b'"):
        study.optimize(lambda t: t.suggest_float("a", 0, 1) + t.suggest_float("b", 1, 1), 1)


def test_enqueued_running_and_pruned_trials(rich_prior):
    study = study_with(rich_prior, constraints=["a + b <= 1.2"])
    study.enqueue_trial({"b": 0.9})
    trials = [study.ask() for _ in range(3)]
    firsts = [trial.suggest_float("a", 0, 1) for trial in trials]
    assert firsts[0] == pytest.approx(0.3, abs=0.01)
    study.tell(trials[1], state=optuna.trial.TrialState.PRUNED)
    study.optimize(square, 2, n_jobs=2)
    assert len({*firsts, *(trial.params["a"] for trial in study.trials)}) == 5


@lenient
def test_optunas_constraints_and_several_objectives(rich_prior):
    def limited(trial):
        y = square(trial)
        trial.set_constraint("the load", trial.user_attrs["load"] - 0.5)
        return y

    (study := study_with(rich_prior)).optimize(limited, 10)
    assert study.best_trial.params["a"] <= 0.5 and study.best_value > 0.7
    study = study_with(rich_prior, ["maximize", "minimize"])
    study.optimize(lambda trial: (square(trial), trial.user_attrs["load"]), 5)
    assert len(study.best_trials) >= 4


def test_a_user_attribute_carries_a_condition(weather_prior):
    def day(trial):
        trial.set_user_attr("outdoor", outdoor := 7.0 * trial.number - 8)
        x = [trial.suggest_float(name, 0, 1) for name in "ab"]
        return float(in_weather(torch.tensor([*x, outdoor]))[0])

    (study := study_with(weather_prior, expected_conditions={"outdoor": 18.0})).optimize(day, 3)
    assert study.trials[0].params["b"] == pytest.approx(0.59, abs=0.12)
    (task,) = tasks_from_studies(study, conditions=["outdoor"])
    assert task.X[:, 2].tolist() == [-8, -1, 6]


def branching(trial):
    gain = trial.suggest_float("gain", 0.01, 100, log=True)
    mode = trial.suggest_categorical("mode", MODES)
    horizon = trial.suggest_int("horizon", 2, 30, step=2) if mode != "fast" else 12
    extra = {None: 0, "sqrt": 1, "log2": 2}[
        trial.suggest_categorical("cut", [None, "sqrt", "log2"])
    ]
    return mixed_cost(gain, horizon, mode) + extra


@lenient
@pytest.mark.parametrize("source", ["database", "export"])
def test_past_studies_make_a_good_trial_0(source, tmp_path):
    url, past = f"sqlite:///{tmp_path}/past.db", []
    for seed in range(4):
        sampler = optuna.samplers.RandomSampler(seed)
        past.append(optuna.create_study(sampler=sampler))
        past[-1].optimize(branching, 40)
    if source == "export":
        tasks = read_tasks([s.trials_dataframe() for s in past], outcome="value", minimize=True)
    else:
        for study in past:
            optuna.create_study(storage=url).add_trials(study.trials)
        with pytest.raises(ValueError, match="tasks_from_studies"):
            read_tasks(tmp_path / "past.db", outcome="value")
        tasks = tasks_from_studies(tmp_path / "past.db")
    rules = [p.active_when for p in tasks[0].space if p.active_when]
    assert [sorted(*rule.values()) for rule in rules] == [["eco", "normal"]]
    (study := study_with(meta_train(tasks, steps=200), ["minimize"])).optimize(branching, 3)
    assert (study.trials[0].params["cut"], study.trials[0].params["mode"]) == (None, "normal")
    assert study.best_value < 1.3


def test_a_choice_of_none_can_be_told_to_an_optimizer():
    optimizer = DKNOptimizer(None, space=[Categorical("cut", ["sqrt", "None"]), Real("a", 0, 1)])
    optimizer.tell({"cut": None, "a": 0.5}, 1.0)
    assert optimizer.X.tolist() == [[1, 0.5]]


def test_a_prior_without_names_goes_by_the_order_of_asking(prior):
    (study := study_with(prior)).optimize(square, 2)
    assert min(trial.value for trial in study.trials) > 0.8


def test_a_hyperband_study_keeps_max_step_across_its_brackets(rich_prior):
    def reported(trial):
        y = square(trial)
        trial.report(y, 0)
        trial.should_prune()
        return y

    about = {"sampler": DKNSampler(rich_prior, max_step=0.05), "study_name": "rig"}
    pruner = optuna.pruners.HyperbandPruner(1, 16, 2)
    study = optuna.create_study(direction="maximize", pruner=pruner, **about)
    study.optimize(reported, 5)
    (plain := study_with(rich_prior, max_step=0.05)).optimize(square, 5)
    assert [t.params for t in study.trials] == [t.params for t in plain.trials]


def test_without_a_seed_two_studies_differ():
    firsts = {study_with(None, seed=None).ask().suggest_float("a", 0, 1) for _ in range(3)}
    assert len(firsts) > 1


def test_nothing_else_imports_optuna():
    code = "import sys, botorch_dkn.cli.commands; sys.exit('optuna' in sys.modules)"
    assert not subprocess.run([sys.executable, "-c", code]).returncode


@pytest.fixture(scope="module")
def prior_on_x_and_y():
    X = torch.quasirandom.SobolEngine(2).draw(20).double()
    space = [Real("x", 0, 1), Real("y", 0, 1)]
    tasks = [SourceTask(X, (X - center).square().sum(1)) for center in (0.3, 0.5, 0.6)]
    return meta_train(tasks, space=space, minimize=True, steps=20)


@pytest.fixture
def fewer_draws(monkeypatch):
    """Some cases draw 100 values, and here each is a search. 12 still use up the small spaces."""
    monkeypatch.setattr(cases, "range", lambda *ends: range(*ends)[:12], raising=False)


@lenient
@pytest.mark.usefixtures("fewer_draws")
class Unrelated:
    """Most cases have parameters called x and y, with ranges and kinds of their own."""

    @pytest.fixture(params=["a prior", "no prior"])
    def sampler(self, request, prior_on_x_and_y):
        return lambda: DKNSampler(prior_on_x_and_y if request.param == "a prior" else None)


class TestBasic(Unrelated, cases.BasicSamplerTestCase):
    pass


class TestRelative(Unrelated, cases.RelativeSamplerTestCase):
    pass


@lenient
@pytest.mark.usefixtures("fewer_draws")
class TestSeveralObjectives(cases.MultiObjectiveSamplerTestCase):
    @pytest.fixture
    def sampler(self):
        return lambda: DKNSampler(None)

    @pytest.mark.parametrize(
        "distribution",
        [FloatDistribution(-10, 10, step=0.1), CategoricalDistribution((1, "a"))],
    )
    def test_with_a_prior(self, prior_on_x_and_y, distribution):
        """The case makes many searches, so a prior meets only two of its distributions."""
        sampler = partial(DKNSampler, prior_on_x_and_y)
        self.test_multi_objective_sample_independent(sampler, distribution)


@lenient
@pytest.mark.parametrize("informed", [True, False])
def test_a_constraint_may_be_relative_to_a_baseline(rich_prior, informed):
    goal = {"constraints": ["load <= 1.2 * baseline"], "risk": 0.05, "max_step": 0.1}
    study = study_with(rich_prior if informed else None, baseline={"a": 0.3, "b": 0.6}, **goal)
    study.optimize(square, 6)
    assert study.trials[0].params == pytest.approx({"a": 0.3, "b": 0.6})
    assert max(trial.user_attrs["load"] for trial in study.trials) <= 1.25 * 0.3


def test_a_misspelt_name_in_the_baseline_is_said(rich_prior):
    study = study_with(rich_prior, baseline={"a": 0.3, "b": 0.6, "c": 1})
    with pytest.warns(DKNWarning, match="The baseline has 'c'"):
        study.optimize(square, 2)
