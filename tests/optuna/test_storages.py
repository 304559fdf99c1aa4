"""Where `tasks_from_studies` finds studies, and what it refuses."""

import sqlite3
from contextlib import closing

import optuna
import pytest
from optuna.storages.journal import JournalFileBackend

from botorch_dkn.optuna import tasks_from_studies


def study_in(storage):
    def objective(trial):
        trial.set_user_attr("memory", 2.0)
        return trial.suggest_float("x", 0, 1)

    study = optuna.create_study(storage=storage, sampler=optuna.samplers.RandomSampler(0))
    study.set_user_attr("rows", 100)
    study.optimize(objective, 3)
    return study


@pytest.mark.parametrize("kind", ["database", "journal"])
def test_a_file_is_read_and_left_as_it_was(kind, tmp_path):
    path = tmp_path / "past studies"
    if kind == "journal":
        study = study_in(optuna.storages.JournalStorage(JournalFileBackend(str(path))))
    else:
        study = study_in(f"sqlite:///{path}")
    before = path.read_bytes()
    (task,) = tasks_from_studies(path, outcomes=["memory"], context=["rows"])
    assert task.Y.tolist() == [[trial.value, 2.0] for trial in study.trials]
    assert task.context == {"rows": 100}
    assert path.read_bytes() == before


@pytest.mark.parametrize("kind", ["database", "table", "empty", "cut short"])
def test_another_file_is_refused_and_left_as_it_was(kind, tmp_path):
    path = tmp_path / "other.db"
    path.write_text("x,value\n1,2\n" if kind == "table" else "")
    if kind in ("database", "cut short"):
        with closing(sqlite3.connect(path)) as database:
            database.execute("CREATE TABLE orders (price)")
    if kind == "cut short":
        path.write_bytes(path.read_bytes()[:60])
    before = path.read_bytes()
    for place in (path, f"sqlite:///{path}"):
        with pytest.raises(ValueError, match="neither a database nor a journal|complete copy"):
            tasks_from_studies(place)
    assert path.read_bytes() == before


def test_an_export_and_a_misspelt_attribute_are_refused_with_the_remedy():
    study = study_in(None)
    with pytest.raises(TypeError, match="read_tasks"):
        tasks_from_studies([study.trials_dataframe()])
    for option, meant in [("outcomes", "memory"), ("conditions", "memory"), ("context", "rows")]:
        with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
            tasks_from_studies(study, **{option: [meant[:-1]]})
