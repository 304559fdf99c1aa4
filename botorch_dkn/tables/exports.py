"""The conventions of other tools' exports: their parameters, their bookkeeping, their states."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from botorch_dkn.tables.header import PARAMETER_PREFIX, key
from botorch_dkn.written.numbers import BLANK

COMPLETE, FAILED, RUNNING, CANCELLED = "completed", "failed", "running", "cancelled"
STOPPED = "stopped"  # it ran, and was ended early
UNKNOWN = "unknown"  # an unfamiliar word
_STATES = {
    word: state
    for state, words in {
        COMPLETE: "complete completed finished terminated success succeeded successful ok done",
        FAILED: "fail failed failure error errored crashed",
        RUNNING: "running inprogress waiting pending queued scheduled candidate staged paused "
        "planned",
        STOPPED: "pruned killed earlystopped stopped aborted",
        CANCELLED: "cancelled canceled abandoned stale preempted skipped withdrawn notrun",
    }.items()
    for word in words.split()
}
# Tools that give parameters no prefix: columns that identify the tool, and its other columns.
_UNPREFIXED = {
    "Ax": (
        {"trialindex", "armname"},
        "trialstatus generationnode generationmethod statusreason failreason reason isfeasible",
    ),
    "MLflow": (
        {"runid", "sourcetype"},
        "starttime duration name sourcename user status mlflow.*",
    ),
    "Weights & Biases": (
        {"name", "state", "runtime"},
        "id notes user tags created updated endtime sweep group jobtype hostname description "
        "commit github gpucount gputype wandb.*",
    ),
}
# Xopt and Syne Tune mark their own columns.
_OWN = re.compile(r"xopt_\w+|st_(decision|status|checkpoint_dir|(tuner|worker|instance)_\w+)")


def is_syne_tune(names: Collection[str]) -> bool:
    """Whether these are the columns of Syne Tune, whose parameters begin with `config_`."""
    return any(name.startswith("st_") and _OWN.fullmatch(name) for name in names)


def states(name: str, cells: pd.Series, notes: list[str]) -> np.ndarray | None:
    """Each row's state, or '' where blank, if this is a column of trials' states."""
    if name == "xopt_error":
        return np.where(cells.map(key) == "true", FAILED, "").astype(object)
    if not re.fullmatch(r"(trial|run|job)?(state|status)", key(name)):
        return None
    counts = cells[[not BLANK.fullmatch(text) or bool(state_of(text)) for text in cells]]
    found = {text: state_of(text) or UNKNOWN for text in counts.value_counts().index}
    if not set(found.values()) - {UNKNOWN}:
        return None
    usual = next(iter(found))
    if found[usual] == UNKNOWN and COMPLETE not in found.values() and (cells == usual).sum() > 2:
        notes.append(f"Took {usual!r:.40}, the commonest word in {name!r}, to mean completed.")
        found[usual] = COMPLETE
    return cells.map(lambda text: found.get(text, "")).to_numpy(object)


def state_of(cell: str) -> str:
    """The state that a cell names, or '' if it names none."""
    return _STATES.get(key(cell.removeprefix("TrialState.")), "")


def tool_of(names: Collection[str]) -> str | None:
    """The tool without prefixes that these columns come from, if any."""
    keys = {key(name) for name in names}
    return next((tool for tool, (marks, _) in _UNPREFIXED.items() if marks <= keys), None)


def marked_parameters(names: Collection[str]) -> list[str]:
    """The columns that an export marks as its parameters by a prefix, if it is such an export."""
    if is_syne_tune(names):
        return [name for name in names if name.startswith("config_")]
    prefixed = [name for name in names if PARAMETER_PREFIX.match(name)]
    signs = (
        r"number|state|params|status|runid|trialid|logdir|trainingiteration|value\w*|metrics\..*"
    )
    signs += r"|(mean|std|rank|split\d+)(test|train|fit|score)\w+|summary\..*"
    return prefixed if any(re.fullmatch(signs, key(name)) for name in names) else []


def our_own(names: Collection[str]) -> list[str]:
    """The columns that this library adds to its own tables of trials, if this is one of them."""
    if {"status", "origin", "feasible"} <= set(names):
        columns = ("trial", "status", "origin", "progression", "feasible")
        return [name for name in names if name in columns]
    own = r"(.+_)?(predicted|lower_90|upper_90)|chosen_by|chance_(within_limits|of_running)"
    return [name for name in names if re.fullmatch(own, name)] if "chosen_by" in names else []


def bookkeeping(names: Collection[str]) -> list[str]:
    """The columns of an export that are certainly no parameters."""
    if prefixed := marked_parameters(names):
        return [name for name in names if name not in prefixed]
    found = [name for name in names if _OWN.fullmatch(name)]
    if (tool := tool_of(names)) is None:
        return found
    marks, others = _UNPREFIXED[tool]
    pattern = "|".join([*marks, *others.split()])
    return [n for n in names if n in found or n[0] == "_" or re.fullmatch(pattern, key(n))]
