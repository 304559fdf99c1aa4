"""The core behind every front: a run's setup, the run itself, its warnings and its file."""

from botorch_dkn.run.run import Run
from botorch_dkn.run.setup import Setup
from botorch_dkn.run.warner import Warner

__all__ = ["Run", "Setup", "Warner"]
