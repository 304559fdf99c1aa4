"""A message names its remedy as the user would type it: in Python, or on the command line."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_ON_THE_COMMAND_LINE = ContextVar("on_the_command_line", default=False)
RUN_AS_TASK = "In Python, DKNOptimizer.load(path).to_task(name) makes a task of it."


@contextmanager
def on_the_command_line() -> Iterator[None]:
    """Makes this thread's messages speak of flags and tables, and of no Python calls."""
    token = _ON_THE_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_THE_COMMAND_LINE.reset(token)


def worded(python: str, command_line: str) -> str:
    """Whichever of two texts is for the user at hand."""
    return command_line if _ON_THE_COMMAND_LINE.get() else python


def option(keyword: str, value: object = "") -> str:
    """An option that has a flag of the same name: `max_step=0.2`, or `--max-step 0.2`."""
    return worded(f"{keyword}={value}", f"--{keyword.replace('_', '-')} {value}".strip())


def space_option() -> str:
    """The option that declares parameters."""
    return worded("space=", "--bounds")


def add_the_category() -> str:
    """The remedy for a category that the space lacks."""
    return worded("add it to the space", "add it with --bounds")


def no_success_yet() -> str:
    """Why there is no answer before the first result."""
    remedy = worded("Tell at least one finite outcome", "Fill in the outcome of a trial")
    return f"No trial has succeeded yet. {remedy} first."


def with_unit(name: str, units: Mapping[str, str]) -> str:
    """The name of a parameter or an outcome, and its unit if the name does not have it already."""
    unit = units.get(name)
    return name if unit is None or name.rstrip().endswith((")", "]")) else f"{name} ({unit})"
