"""The `botorch-dkn` command: argument parsing and printing only."""

from botorch_dkn.cli.main import main

__all__ = ["main"]
