"""Files in a folder that several users share."""

import contextlib
import errno
import os
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from botorch_dkn.files import locked, write_atomically

TEAM = 4321
as_root = pytest.mark.skipif(
    not hasattr(os, "setresuid") or os.geteuid() != 0, reason="It plays two users."
)


@contextlib.contextmanager
def user(uid):
    groups, mask = os.getgroups(), os.umask(0o022)
    os.setgroups([TEAM]), os.setresgid(uid, uid, 0), os.setresuid(uid, uid, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0), os.setresgid(0, 0, 0), os.setgroups(groups), os.umask(mask)


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:
        os.chown(name, 0, TEAM)
        os.chmod(name, 0o2775)
        yield Path(name)


@as_root
def test_colleagues_take_turns_and_the_file_stays_its_owners(folder):
    for uid, content in ((2001, b"a long one"), (2002, b"short"), (0, b"last")):
        with user(uid), locked(file := folder / "run"):
            write_atomically(file, content)
        about = file.stat()
        assert file.read_bytes() == content
        assert (about.st_uid, about.st_gid, about.st_mode & 0o777) == (2001, TEAM, 0o664)


@as_root
def test_an_error_names_the_users_file(folder):
    folder.chmod(0o755)
    with user(2001), pytest.raises(PermissionError, match="Cannot write .*run: .*its folder"):
        write_atomically(folder / "run", b"")


def test_a_read_only_file_is_refused(tmp_path):
    (file := tmp_path / "run").write_bytes(b"old")
    file.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        write_atomically(file, b"new")


def test_a_failed_write_in_place_is_undone(tmp_path, monkeypatch):
    (file := tmp_path / "run").write_bytes(b"old")
    os.link(file, tmp_path / "other name")
    calls = []

    def fsync(_):
        calls.append(1)
        if len(calls) == 2:
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        write_atomically(file, b"something new")
    assert file.read_bytes() == b"old"
    write_atomically(file, b"new")
    assert (tmp_path / "other name").read_bytes() == b"new"


def refusing(code):
    def refuse(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return refuse


@pytest.mark.parametrize("code", [errno.ENOTSUP, errno.ENOSYS, errno.EPERM, errno.EINVAL])
def test_a_file_system_without_modes_or_owners_takes_files(tmp_path, monkeypatch, code):
    tmp_path.chmod(0o2775)
    (theirs := tmp_path / "theirs").write_bytes(b"old")
    with contextlib.suppress(PermissionError):
        os.chown(theirs, 2001, TEAM)
    for name in ("chmod", "fchmod", "chown", "utime"):
        monkeypatch.setattr(os, name, refusing(code))
    for file in (tmp_path / "new", tmp_path / "new", theirs):
        with locked(file):
            write_atomically(file, content := os.urandom(8))
        assert file.read_bytes() == content


def test_a_file_that_is_open_elsewhere_gets_the_advice_to_close_it(tmp_path, monkeypatch):
    (file := tmp_path / "trials.csv").write_bytes(b"old")
    monkeypatch.setattr(os, "replace", refusing(errno.EACCES))
    with pytest.raises(PermissionError, match="trials.csv: .*Close it"):
        write_atomically(file, b"new")
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == {file: b"old"}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It kills a copy of this process.")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_next_save_clears_what_a_kill_left_and_nothing_else(tmp_path):
    for name in ("run", "other"):
        if not (child := os.fork()):
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
            write_atomically(tmp_path / name, b"never finished")
        os.waitpid(child, 0)
    (earlier := tmp_path / f".{'0' * 32}.tmp").touch()
    os.utime(earlier, (0, 0))
    (tmp_path / ".run.notes.tmp").touch()
    assert len(list(tmp_path.iterdir())) == 4
    write_atomically(tmp_path / "run", b"new")
    assert sorted(file.name[:10] for file in tmp_path.iterdir())[1:] == [".run.notes", "run"]
    assert len(list(tmp_path.glob(".other.*"))) == 1


def test_saves_of_one_file_side_by_side_all_succeed(tmp_path):
    contents = [bytes([i]) * 10_000 for i in range(40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(partial(write_atomically, tmp_path / "run"), contents))
    (file,) = tmp_path.iterdir()
    assert file.read_bytes() in contents
