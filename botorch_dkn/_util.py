"""Helpers with no knowledge of the method: conversion, warnings, and seeding."""

import difflib
import functools
import math
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

FilePath = str | os.PathLike[str]
"""The path of a file."""
Z90 = NormalDist().inv_cdf(0.95)  # standard deviations from the mean to the end of a 90% interval
_SINK: ContextVar[Callable[[str], None] | None] = ContextVar("sink", default=None)
_LOCK = threading.RLock()
_OURS = ("botorch_dkn", "contextlib")


class DKNWarning(UserWarning):
    """Input was repaired or bridged. The message says how."""


def warn(heading: str, notes: list[str]) -> None:
    """Raises one warning for all of `notes`, or none if there are none."""
    if not notes:
        return None
    message = "\n- ".join([heading, *notes])
    if (sink := _SINK.get()) is not None:
        return sink(message)
    frame, level = sys._getframe(), 1  # the warning should point at the user's own line
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    with exclusive():  # or another thread's `quiet` would catch it
        return warnings.warn(message, DKNWarning, stacklevel=level)


@contextmanager
def redirected(sink: Callable[[str], None]) -> Iterator[None]:
    """Hands this thread's warnings of our own to `sink`, without touching the warning filters."""
    token = _SINK.set(sink)
    try:
        yield
    finally:
        _SINK.reset(token)


def silenced() -> AbstractContextManager[None]:
    """Holds back this thread's warnings of our own."""
    return redirected(lambda message: None)


@contextmanager
def exclusive() -> Iterator[None]:
    """One thread at a time, for calls into libraries that change global state and put it back.

    Two such calls that overlap leave each other's warning filters, settings or seeds behind. It is
    the library's only lock, so no two threads can wait for each other.
    """
    with _LOCK:
        yield


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Without the lock that Python 3.11 shares among all objects of a class.

        A thread that held that lock and waited for ours would deadlock with one that did the
        opposite. Two threads may now compute one value twice, and both get the first.
        """

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


@contextmanager
def quiet() -> Iterator[None]:
    """Hides BoTorch's notes on jitter and line searches, for work that the user did not set up."""
    hidden = (BotorchWarning, NumericalWarning, RuntimeWarning)
    with exclusive():
        with warnings.catch_warnings(record=True) as caught:  # BoTorch sets filters of its own
            for category in hidden:
                warnings.simplefilter("ignore", category)
            yield
        for each in caught:
            if not issubclass(each.category, hidden):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def as_tensor(values: Any, what: str) -> Tensor:
    """A float64 copy on the CPU, so that the caller's data is never shared or changed."""
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float64, copy=True)
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be a rectangular array of numbers ({error}). Give plain numbers, "
            "with a category as its index, or read tables with read_tasks."
        ) from None


def plain(value: Any) -> Any:
    """A NumPy number or array as Python's own, within a list or a tuple too."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    texts = [text if len(text := repr(item)) <= 60 else text[:57] + "..." for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def unknown_name(what: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among those `known`, with the nearest one."""
    known = {text.casefold(): text for text in known}
    close = difflib.get_close_matches(str(name)[:200].casefold(), known, n=1, cutoff=0.5)
    hint = f" Did you mean {known[close[0]]!r}?" if close else ""
    choices = f"Use one of {listing(known.values(), 30)}." if known else "There are none."
    return ValueError(f"There is no {what} {listing([name])}.{hint} {choices}")


def as_list(given: str | Iterable[str] | None) -> list[str]:
    """An option that may be one text, several, or None for none."""
    return [given] if isinstance(given, str) else list(() if given is None else given)


def printable(text: object) -> str:
    """Text without the control characters that a terminal or a browser would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "\ufffd", str(text))


def count(number: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds code that draws from torch's global generator, then puts its state back."""
    with exclusive(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def shown(value: object, digits: int = 6) -> str:
    """A value as a table shows it."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return "unknown" if value is None else str(value)


def percent(chance: float | None) -> str:
    """A chance, rounded down, and never as a certainty."""
    return "unknown" if chance is None else f"{min(math.floor(100 * chance + 1e-9), 99)}%"
