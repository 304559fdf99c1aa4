"""Objectives as people write them: with branches, odd choices, and values from elsewhere."""

import warnings

import numpy as np
import optuna
import pytest
from optuna.samplers import PartialFixedSampler, RandomSampler

from botorch_dkn import DKNWarning, Integer, meta_train, read_tasks
from botorch_dkn.history.sources import prepare
from botorch_dkn.optuna import DKNSampler, tasks_from_studies

pytestmark = pytest.mark.filterwarnings(
    "ignore::optuna.exceptions.ExperimentalWarning", "ignore:Choices for a categorical"
)
lenient = pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")


def past(objective, n_trials=30, **options):
    studies = [optuna.create_study(sampler=RandomSampler(seed), **options) for seed in range(3)]
    for study, shift in zip(studies, (-0.1, 0.0, 0.1), strict=True):
        study.optimize(lambda trial, shift=shift: objective(trial, shift), n_trials)
    return studies


def prior_of(objective, exported=False, n_trials=30):
    studies = past(objective, n_trials)
    if exported:
        tasks = read_tasks([s.trials_dataframe() for s in studies], outcome="value", minimize=True)
    else:
        tasks = tasks_from_studies(studies)
    return meta_train(tasks, hidden=(16, 16), members=2, steps=80)


def tuned(objective, sampler, n_trials, first=()):
    study = optuna.create_study(sampler=sampler)
    for setting in first:
        study.enqueue_trial(setting)
    study.optimize(objective, n_trials)
    return [trial.params for trial in study.trials]


def network(trial, shift=0.0):
    layers = trial.suggest_int("layers", 1, 3)
    units = [trial.suggest_int(f"units_{i}", 1, 4) for i in range(layers)]
    return layers + sum((each - 2.2 - 2 * shift) ** 2 for each in units) / 5


def both_of_two(trial, shift=0.0):
    a, b = (trial.suggest_categorical(name, [False, True]) for name in "ab")
    return 1 + trial.suggest_int("n", 0, 20) / 20 if a and b else shift + (a + 2 * b) / 10


def one_of_two(trial, shift=0.0):
    a, b = (trial.suggest_categorical(name, [False, True]) for name in "ab")
    return 1 + trial.suggest_int("n", 0, 20) / 20 if a != b else shift + a / 10


@lenient
@pytest.mark.parametrize("history", [None, "studies", "exports"])
@pytest.mark.parametrize("objective", [network, both_of_two, one_of_two])
def test_no_trial_is_run_twice_for_the_sake_of_what_it_never_asks_for(objective, history):
    prior = history and prior_of(objective, history == "exports")
    trials = tuned(objective, DKNSampler(prior), 9)
    assert len({str(trial) for trial in trials}) == 9


@lenient
def test_a_choice_that_the_history_lacks_has_its_child_tuned():
    def objective(trial, shift=0.0, methods=("adam", "sgd")):
        if trial.suggest_categorical("method", methods) == "adam":
            return 0.5 + shift
        return (trial.suggest_float("momentum", 0, 1) - 0.85 - shift) ** 2

    sampler, first = DKNSampler(prior_of(objective)), [{"method": "rms"}] * 3
    trials = tuned(lambda trial: objective(trial, 0, ("adam", "sgd", "rms")), sampler, 3, first)
    assert len({trial["momentum"] for trial in trials}) == 3
    assert trials[0]["momentum"] > 0.65


def tree(trial, shift=0.0):
    growth = trial.suggest_categorical("growth", ["level", "leaf"])
    depth = trial.suggest_int("depth", 1, 8 if growth == "level" else 16)
    return abs(depth - 14 - 10 * shift) / 10 + 0.3 * (growth == "leaf")


@lenient
@pytest.mark.parametrize("exported", [False, True])
def test_a_name_may_have_another_range_in_each_branch(exported):
    first = [{"growth": "level", "depth": 6}]
    trials = tuned(tree, DKNSampler(prior_of(tree, exported)), 4, first)
    assert any(trial["depth"] > 11 for trial in trials)


@lenient
def test_both_ranges_are_used_without_a_history_and_a_step_is_a_share_of_its_own():
    first = [{"growth": "leaf", "depth": 4}, {"growth": "level", "depth": 3}, {"growth": "level"}]
    assert abs(tuned(tree, DKNSampler(None, max_step=0.15), 3, first)[2]["depth"] - 3) == 1
    assert any(trial["depth"] > 8 for trial in tuned(tree, DKNSampler(None), 7, first))


@lenient
@pytest.mark.parametrize(
    "choices", [[16, 16, 32], ["sqrt", 1, 1.0, True], [None, "None", "none"], [[8], [8, 8], []]]
)
def test_every_choice_is_handed_out_as_itself_and_read_back(choices, tmp_path):
    got, expected = [], {repr(choice) for choice in choices}

    def objective(trial):
        got.append(trial.suggest_categorical("c", choices))
        return len(repr(got[-1]))

    (study := optuna.create_study(sampler=DKNSampler(None))).optimize(objective, len(expected))
    assert set(map(repr, got)) == expected
    optuna.create_study(storage=f"sqlite:///{tmp_path}/past.db").add_trials(study.trials)
    (task,) = tasks_from_studies(tmp_path / "past.db")
    assert len(task.X.unique()) == len(expected)


def test_choices_that_optuna_confuses_are_named():
    studies = past(lambda trial, shift: len(str(trial.suggest_categorical("c", [1, 1.0, "a"]))), 5)
    with pytest.warns(DKNWarning, match="records the choice 1.0 of 'c' as 1"):
        tasks_from_studies(studies)


@lenient
def test_an_export_keeps_a_parameter_that_is_none_or_one_value():
    def objective(trial, shift):
        weighted = trial.suggest_categorical("class_weight", [None, "balanced"])
        return trial.suggest_float("x", 0, 1) + bool(weighted)

    space = read_tasks([s.trials_dataframe() for s in past(objective)], outcome="value").space
    assert space[0].choices == ("None", "balanced")


def dotted(trial, shift=0.0):
    a, b = trial.suggest_float("model.drop", 0, 1), trial.suggest_float("data.mix", 0, 1)
    return (a - 0.8 - shift) ** 2 + (b - 0.8) ** 2


@pytest.fixture(scope="module", params=[None, "studies", "exports"])
def dotted_prior(request):
    with warnings.catch_warnings(action="ignore"):
        return request.param and prior_of(dotted, request.param == "exports", 12)


@lenient
@pytest.mark.filterwarnings("ignore:Fixed parameter")
@pytest.mark.parametrize("held", [np.float32(0.75), 1.25])
@pytest.mark.parametrize("how", ["enqueued", "partly fixed"])
def test_a_constraint_is_kept_around_a_value_from_elsewhere(dotted_prior, held, how):
    sampler = DKNSampler(dotted_prior, constraints=["model.drop + data.mix <= 1.3"])
    value = {"data.mix": held}
    if how == "enqueued":
        trials = tuned(dotted, sampler, 2, [value] * 2)
    else:
        trials = tuned(dotted, PartialFixedSampler(value, sampler), 2)
    assert all(trial["model.drop"] <= 1.3 - held + 1e-6 for trial in trials)


def test_shares_that_add_up_by_their_ranges_bring_no_warning_and_free_ones_do(recwarn):
    def objective(trial, shift=0.0):
        a = trial.suggest_float("a", 0, 1)
        b = trial.suggest_float("b", 0, 1 - a)
        trial.suggest_float("c", 1 - a - b, 1 - a - b)
        return (a - 0.3 - shift) ** 2 + (b - 0.5) ** 2

    prior = prior_of(objective)
    assert (
        min(abs(t["a"] - 0.3) + abs(t["b"] - 0.5) for t in tuned(objective, DKNSampler(prior), 4))
        < 0.15
    )
    assert not any("adds up" in str(each.message) for each in recwarn)
    tuned(lambda trial: sum(trial.suggest_float(n, 0.5, 0.7) for n in "abc"), DKNSampler(prior), 1)
    assert any("adds up" in str(each.message) for each in recwarn)


def test_a_past_study_keeps_numpy_conditions_and_each_direction():
    def objective(trial, shift):
        trial.set_user_attr("outdoor", np.int64(3 * trial.number))
        return (x := trial.suggest_float("x", 0, 1)), x**2

    studies = past(objective, 3, directions=["minimize", "maximize"])
    task, *_ = tasks_from_studies(studies, conditions=["outdoor"])
    assert task.X[:, 1].tolist() == [0, 3, 6]
    assert [task.direction(name) for name in task.outcomes] == [True, False]


@lenient
def test_a_combination_that_the_objective_prunes_at_once_is_not_tried_again():
    def objective(trial):
        if (a := trial.suggest_int("a", 1, 3)) == 2:
            raise optuna.TrialPruned
        return trial.suggest_float("b", 0, 1) + a / 100

    assert tuned(objective, DKNSampler(None), 8, [{"a": 2}]).count({"a": 2}) == 1


@lenient
def test_integers_in_different_steps_stay_integers():
    def stepped(step):
        return past(lambda t, shift: t.suggest_int("units", step, 4 * step, step=step), 6)

    space = prepare(tasks_from_studies(stepped(32) + stepped(50)), None, None).space
    assert space == (Integer("units", 32, 200, values=[32, 50, 64, 96, 100, 128, 150, 200]),)


@lenient
def test_an_export_shows_a_child_of_the_choice_none():
    def objective(trial, shift):
        if trial.suggest_categorical("schedule", [None, "cosine"]) is None:
            return trial.suggest_int("patience", 1, 5) + shift
        return shift

    space = read_tasks([s.trials_dataframe() for s in past(objective)], outcome="value").space
    assert (space[0].upper, space[0].active_when) == (5, {"params_schedule": ["None"]})


@pytest.mark.filterwarnings("ignore:The source tasks", "ignore:The target differs")
def test_a_prior_from_a_list_with_none_and_a_range_fits_either():
    def listed(trial, shift=0.0):
        return abs((trial.suggest_categorical("depth", [None, 3, 5]) or 12) - 5 - shift)

    def ranged(trial, shift=0.0):
        return abs(trial.suggest_int("depth", 2, 12) - 5 - shift)

    tiny = {"hidden": (16, 16), "members": 2, "steps": 80}
    both = meta_train(tasks_from_studies(past(listed, 8) + past(ranged)), **tiny)
    for prior, objective in [(both, listed), (both, ranged), (prior_of(ranged), listed)]:
        assert tuned(objective, DKNSampler(prior), 1) == [{"depth": 5}]
