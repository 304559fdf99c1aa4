"""Runs the code in Markdown pages and notebooks, each in an empty folder of its own.

On a page, the `python` blocks run in order and share their variables. A line of an `sh` block
runs if it starts with `botorch-dkn`. With `--save`, notebooks keep their new outputs.
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from botorch_dkn.cli import main


def run_page(path: Path) -> None:
    """Raises if any of the page's code fails."""
    variables: dict = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", path.read_text("utf-8"), re.M | re.S):
        if language == "python":
            exec(compile(code, str(path), "exec"), variables)
        elif language == "sh":
            for arguments in re.findall(r"^botorch-dkn (.*)", code.replace("\\\n", ""), re.M):
                if main(shlex.split(arguments, comments=True)):
                    raise RuntimeError(f"botorch-dkn {arguments} failed in {path}")


def run_notebook(path: Path, save: bool) -> None:
    """Raises if any cell fails."""
    notebook = nbformat.read(path, as_version=4)
    env = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}  # plots must go inline
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    client.execute(env=env)
    if save:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    for file in [Path(name).resolve() for name in sys.argv[1:] if name != "--save"]:
        began, quiet = time.monotonic(), contextlib.redirect_stdout(io.StringIO())
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), quiet:
            if file.suffix == ".ipynb":
                run_notebook(file, "--save" in sys.argv)
            else:
                run_page(file)
        print(f"ran {file.name} in {time.monotonic() - began:.0f} s", flush=True)
