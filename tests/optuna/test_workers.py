"""Workers in processes of their own, which share nothing but a storage."""

import multiprocessing
import warnings

import numpy as np
import optuna
import pytest
from optuna.storages.journal import JournalFileBackend
from scipy.spatial.distance import pdist

from botorch_dkn import DKNOptimizer, DKNPrior
from botorch_dkn.optuna import DKNSampler, plans

ROUNDS, WORKERS = 2, 3


def storage_at(path):
    if path.suffix == ".db":
        return f"sqlite:///{path}"
    return optuna.storages.JournalStorage(JournalFileBackend(str(path)))


def work(folder, barrier):
    """In each round, all workers start to plan at the same moment."""
    warnings.simplefilter("ignore")
    for name, prior in [("a.db", DKNPrior.load(folder / "prior")), ("b.log", None)]:
        study = optuna.load_study(
            study_name="rig", storage=storage_at(folder / name), sampler=DKNSampler(prior)
        )
        for _ in range(ROUNDS):
            trial = study.ask()
            barrier.wait(120)
            a, b = (trial.suggest_float(name, 0, 1) for name in "ab")
            barrier.wait(120)
            study.tell(trial, -((a - 0.7) ** 2) - (b - 0.3) ** 2)


def test_workers_never_run_the_same_plan(rich_prior, tmp_path):
    rich_prior.save(tmp_path / "prior")
    studies = [
        optuna.create_study(
            study_name="rig", storage=storage_at(tmp_path / name), direction="maximize"
        )
        for name in ("a.db", "b.log")
    ]
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(WORKERS)
    workers = [context.Process(target=work, args=(tmp_path, barrier)) for _ in range(WORKERS)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(240)
    assert [worker.exitcode for worker in workers] == [0] * WORKERS
    settings = [np.array([[*trial.params.values()] for trial in study.trials]) for study in studies]
    for X in settings:
        assert min(pdist(batch).min() for batch in X.reshape(ROUNDS, WORKERS, 2)) > 0.005
    best = DKNOptimizer(rich_prior).ask()[0].tolist()
    assert any(x.tolist() == pytest.approx(best, abs=0.01) for x in settings[0][:WORKERS])


def test_a_worker_that_died_while_it_planned_is_not_waited_for_long(monkeypatch):
    monkeypatch.setattr(plans, "PATIENCE", 0.05)
    study = optuna.create_study()
    for _ in range(2):
        study.ask()
    first, second = study.trials
    study._storage.set_trial_system_attr(second._trial_id, plans.PLAN, {"a": 1})
    assert not plans.claim(study, first, {"a": 1}, {"a": 1}, lambda other: True)
    assert plans.attributes_of(study, first) == {plans.PLAN: {}}
