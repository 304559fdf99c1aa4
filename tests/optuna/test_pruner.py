"""Pruning in Optuna, and pruned trials as evidence and as history."""

import optuna
import pytest

from botorch_dkn.optuna import DKNPruner, DKNSampler, tasks_from_studies
from tests.helpers import losses

FAIR, SLOW_WINNER, POOR = [0.6, 0.6], [0.2, 0.6], [0.9, 0.1]


def objective(trial):
    x = [trial.suggest_float(name, 0, 1) for name in "ab"]
    trial.set_user_attr("size", x[0])
    for step, loss in enumerate(losses(x)[0].tolist()):
        trial.report(loss, step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return loss


def steps_of(study, *settings):
    for x in settings:
        study.enqueue_trial(dict(zip("ab", x, strict=True)))
    study.optimize(objective, len(settings))
    return [len(trial.intermediate_values) for trial in study.trials[-len(settings) :]]


def test_it_finds_the_samplers_prior_and_keeps_nothing_outside_the_storage(curve_prior, tmp_path):
    def opened(**options):
        parts = {"sampler": DKNSampler(curve_prior), "pruner": DKNPruner(**options)}
        storage = f"sqlite:///{tmp_path}/study.db"
        return optuna.create_study(storage=storage, study_name="s", load_if_exists=True, **parts)

    assert steps_of(opened(), FAIR, POOR) == [10, 2]
    assert steps_of(study := opened(n_warmup_steps=2), [0.9, 0.2], SLOW_WINNER) == [3, 10]
    (task,) = tasks_from_studies(study)
    assert task.stopped.tolist() == [False, True, True, False]
    assert task.Y[:, 0].tolist() == [trial.value for trial in study.trials]
    assert task.curves[0].reached.tolist() == [9, 1, 2, 9]


def test_it_heeds_the_samplers_constraints(curve_prior):
    sampler = DKNSampler(curve_prior, constraints=["size >= 0.5"])
    study = optuna.create_study(sampler=sampler, pruner=DKNPruner())
    assert steps_of(study, FAIR, SLOW_WINNER) == [10, 1]


def test_it_works_under_another_sampler():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0), pruner=DKNPruner())
    first, second, poor, winner = steps_of(study, FAIR, [0.4, 0.5], POOR, SLOW_WINNER)
    assert (first, second, winner) == (10, 10, 10)
    assert poor <= 3
    with pytest.raises(ValueError, match="n_warmup_steps is -1"):
        DKNPruner(n_warmup_steps=-1)
