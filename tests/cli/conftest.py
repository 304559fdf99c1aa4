"""`suggest` on a prior in a folder of its own."""

import pytest

from botorch_dkn.cli import main


@pytest.fixture
def suggest(rich_prior, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rich_prior.save("prior")

    def call(*words, status=0):
        found, said = main(["suggest", "prior", *words]), capsys.readouterr()
        assert found == status, said.err
        return said

    return call


@pytest.fixture
def command(rich_prior, capsys, tmp_path, monkeypatch):
    """Runs one line of any command there."""
    monkeypatch.chdir(tmp_path)
    rich_prior.save("prior")

    def call(line, code=0):
        found, said = main(line.split()), capsys.readouterr()
        assert found == code, said.err
        return said

    return call
