"""Files in a folder that several users share."""

import contextlib
import os
import tempfile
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
