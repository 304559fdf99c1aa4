"""Opens past studies wherever they are kept, and changes nothing there."""

import os
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import optuna
import pandas as pd
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from optuna.study import Study

from botorch_dkn.tables.files import SQLITE

JOURNAL = b'{"op_code"'  # how a journal file begins
SQLITE_URL = "sqlite:///"
EXPORTS = "Read an export from trials_dataframe with read_tasks."


def studies_in(source: Any) -> list[Study]:
    """The studies of a storage, a URL or a file, or of a list of those and of studies."""
    if isinstance(source, Study):
        return [source]
    if isinstance(source, str | os.PathLike):
        source = _storage_at(str(source))
    if isinstance(source, BaseStorage):
        names = optuna.get_all_study_names(source)
        return [optuna.load_study(study_name=name, storage=source) for name in names]
    if isinstance(source, Iterable) and not isinstance(source, pd.DataFrame):
        return [study for each in source for study in studies_in(each)]
    raise TypeError(
        f"A {type(source).__name__} holds no studies. Give studies, a storage, its URL or its "
        f"file. {EXPORTS}"
    )


def _storage_at(place: str) -> BaseStorage:
    """Optuna would create a missing file, and add its tables to any database that lacks them."""
    if "://" in place and not place.startswith(SQLITE_URL):
        return RDBStorage(place, skip_table_creation=True)
    name = place.removeprefix(SQLITE_URL).partition("?")[0] if "://" in place else place
    path = Path(name).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no database {path}. Give the path of your studies.")
    with path.open("rb") as file:
        start = file.read(len(SQLITE))
    if start.startswith(JOURNAL):
        return JournalStorage(JournalFileBackend(str(path)))
    if start == SQLITE and _has_studies(path):
        return RDBStorage(f"{SQLITE_URL}{path}", skip_table_creation=True)
    raise ValueError(f"{path} is neither a database nor a journal of Optuna's. {EXPORTS}")


def _has_studies(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path} cannot be read: {error}. Use a complete copy.") from None
    return {"studies", "trials", "version_info"} <= tables
