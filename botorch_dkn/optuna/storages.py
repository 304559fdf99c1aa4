"""Opens past studies wherever they are kept, and changes nothing there."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import optuna
import pandas as pd
from optuna.storages import BaseStorage, JournalStorage, RDBStorage
from optuna.storages.journal import JournalFileBackend
from optuna.study import Study
from sqlalchemy.engine import URL, make_url
from sqlalchemy.exc import ArgumentError
from sqlalchemy.pool import NullPool

from botorch_dkn._util import warn
from botorch_dkn.tables.files import SQLITE

JOURNAL = b'{"op_code"'  # how a journal file begins
EXPORTS = "Read an export from trials_dataframe with read_tasks."
WRITE_AHEAD = 18, 2  # the byte of an SQLite file that says it has a write-ahead log, and its value


class _OtherVersion(Exception):
    """A database has the tables of another version of Optuna."""


def studies_in(source: Any) -> list[Study]:
    """The studies of a storage, a URL or a file, or of a list of those and of studies."""
    if isinstance(source, Study):
        return [source]
    if isinstance(source, str | os.PathLike):
        return _studies_at(str(source))
    if isinstance(source, BaseStorage):
        return _studies_of(source)
    if isinstance(source, Iterable) and not isinstance(source, pd.DataFrame):
        return [study for each in source for study in studies_in(each)]
    raise TypeError(
        f"A {type(source).__name__} holds no studies. Give studies, a storage, its URL or its "
        f"file. {EXPORTS}"
    )


def _studies_of(storage: BaseStorage) -> list[Study]:
    """The studies, once all of each has been read, so that any damage shows here."""
    names = optuna.get_all_study_names(storage)
    studies = [optuna.load_study(study_name=name, storage=storage) for name in names]
    for study in studies:
        study.get_trials(deepcopy=False)
        if not study.directions:
            raise ValueError(f"the study {study.study_name!r} has no direction")
    return studies


def _studies_at(place: str) -> list[Study]:
    """Optuna would create a missing file, and add its tables to any database that lacks them."""
    url = _url(place)
    if url is not None and url.get_backend_name() != "sqlite":
        with _reading(url.render_as_string(hide_password=True), "Check that it is Optuna's."):
            return _studies_of(_database(place))
    path = Path(place).expanduser() if url is None else _file_of(url, place)
    if not path.is_file():
        raise FileNotFoundError(f"There is no database {path}. Give the path of your studies.")
    with path.open("rb") as file:
        start = file.read(32)
    with _reading(path, "It is damaged: use a complete copy, or a backup."):
        if start.startswith(JOURNAL):
            if not _ends_a_line(path):
                note = "It was cut short, or is being written. Its latest trials may be missing."
                warn(f"{path} ends within a line:", [note])
            return _studies_of(JournalStorage(JournalFileBackend(str(path))))
        if start.startswith(SQLITE) and (storage := _sqlite(path, start)) is not None:
            return _studies_of(storage)
    raise ValueError(f"{path} is neither a database nor a journal of Optuna's. {EXPORTS}")


def _ends_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\n"


def _url(place: str) -> URL | None:
    if "://" not in place:
        return None
    try:
        return make_url(place)
    except ArgumentError:
        raise ValueError(f"{place!r:.80} is no URL. Write it as 'sqlite:///past.db'.") from None


def _file_of(url: URL, place: str) -> Path:
    """The file that an SQLite URL names, whether as a path or as a `file:` address."""
    if url.database in (None, "", ":memory:"):
        raise ValueError(f"{place} names no file. Write it as 'sqlite:///past.db'.")
    name = str(url.database)
    if name.startswith("file:") and "uri" in url.query:
        return Path(url2pathname(urlsplit(name).path))
    spellings = [Path(each).expanduser() for each in (name, unquote(name), place.split(":///")[-1])]
    return next((path for path in spellings if path.is_file()), spellings[0])


def _sqlite(path: Path, start: bytes) -> RDBStorage | None:
    """The file as a storage that can only be read, or None if it lacks Optuna's tables."""
    # Even a reader would leave the files of a write-ahead log behind, if there were none.
    place, value = WRITE_AHEAD
    at_rest = start[place : place + 1] == bytes([value]) and not Path(f"{path}-wal").exists()
    address = f"{path.resolve().as_uri()}?mode=ro{'&immutable=1' * at_rest}"

    def connect() -> sqlite3.Connection:
        return sqlite3.connect(address, uri=True)

    with closing(connect()) as database:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        if not {"studies", "trials", "version_info"} <= tables:
            return None
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
        if "alembic_version" not in tables:
            raise _OtherVersion
    return _database("sqlite://", creator=connect, poolclass=NullPool)


def _database(url: str, **options: Any) -> RDBStorage:
    storage = RDBStorage(url, options, skip_compatibility_check=True, skip_table_creation=True)
    if storage.get_current_version() != storage.get_head_version():
        raise _OtherVersion
    return storage


@contextmanager
def _reading(where: object, remedy: str) -> Iterator[None]:
    """Gives any failure a message that names the storage and the remedy."""
    try:
        yield
    except _OtherVersion:
        raise ValueError(
            f"{where} is from another version of Optuna than this one. If it is older, run "
            "`optuna storage upgrade --storage URL` on a copy. If it is newer, upgrade Optuna."
        ) from None
    except (PermissionError, ImportError, Warning):
        raise
    except Exception as error:  # a damaged file may provoke anything
        cause = " ".join(str(error).split())
        raise ValueError(f"{where} cannot be read ({cause:.120}). {remedy}") from error
