"""Where `tasks_from_studies` finds studies, and what it refuses."""

import sqlite3
from contextlib import closing
from urllib.parse import quote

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


@pytest.mark.parametrize("name", ["past.db", "50% done #2?.db", "läufe 1.db"])
@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_a_database_is_found_by_any_address_and_no_other_file_is_made(name, mode, tmp_path):
    study_in(f"sqlite:///{tmp_path}/made.db")
    (folder := tmp_path / "folder").mkdir()
    (path := folder / name).write_bytes((tmp_path / "made.db").read_bytes())
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA journal_mode={mode}")
    addresses = [f"sqlite:///{path}", f"sqlite+pysqlite:///{quote(str(path))}?timeout=5"]
    for place in [path, *addresses, f"sqlite:///file:{quote(quote(str(path)))}?mode=ro&uri=true"]:
        assert [len(task) for task in tasks_from_studies(place)] == [3]
    with pytest.raises(FileNotFoundError, match="no database"):
        tasks_from_studies(f"sqlite:///{folder}/absent.db")
    assert list(folder.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE alembic_version SET version_num = 'v2.6.0.a'", "optuna storage upgrade"),
        ("DROP TABLE alembic_version", "optuna storage upgrade"),
        ("UPDATE trial_params SET distribution_json = '{'", "damaged"),
        ("DROP TABLE trial_values", "damaged"),
        ("a page", "damaged"),
    ],
)
def test_an_old_or_damaged_database_is_refused_by_name(change, message, tmp_path):
    study_in(f"sqlite:///{tmp_path}/made.db")
    content, path = (tmp_path / "made.db").read_bytes(), tmp_path / "copy.db"
    if change == "a page":
        path.write_bytes(content[:-8192] + bytes(8192))
    else:
        path.write_bytes(content)
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(change)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"copy\.db.*{message}"):
        tasks_from_studies(path)
    assert path.read_bytes() == before


def test_a_damaged_journal_is_refused_by_name(tmp_path):
    study_in(optuna.storages.JournalStorage(JournalFileBackend(str(path := tmp_path / "a.log"))))
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join([*lines[:3], lines[3][:20] + b"\n", *lines[4:]]))
    with pytest.raises(ValueError, match=r"a\.log.*damaged"):
        tasks_from_studies(path)
