"""The conventions of other tools' exports: their parameters, their bookkeeping, their states."""

import ast
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from botorch_dkn.tables.header import PARAMETER_PREFIX, key, tidy

COMPLETE, FAILED, RUNNING, CANCELLED = "completed", "failed", "running", "cancelled"
STOPPED = "stopped"  # it ran, and was ended before it had a result
_STATES = {
    word: state
    for state, words in {
        COMPLETE: "complete completed finished terminated success succeeded successful ok done",
        FAILED: "fail failed failure error errored crashed",
        RUNNING: "running waiting pending queued scheduled candidate staged paused planned",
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


def states(name: str, cells: pd.Series) -> np.ndarray | None:
    """Each row's state, or '' where blank, if this is a column of trials' states."""
    if not re.fullmatch(r"(trial|run|job)?(state|status)", key(name)):
        return None
    words = {text: key(str(text).removeprefix("TrialState.")) for text in cells.unique() if text}
    if not words or not all(word in _STATES for word in words.values()):
        return None
    return cells.map(lambda text: _STATES[words[text]] if text else "").to_numpy(object)


def state_of(cell: str) -> str:
    """The state that a cell names, or '' if it names none."""
    return _STATES.get(key(cell.removeprefix("TrialState.")), "")


def tool_of(names: Collection[str]) -> str | None:
    """The tool without prefixes that these columns come from, if any."""
    keys = {key(name) for name in names}
    return next((tool for tool, (marks, _) in _UNPREFIXED.items() if marks <= keys), None)


def bookkeeping(names: Collection[str]) -> list[str]:
    """The columns of an export that are certainly no parameters."""
    prefixed = [name for name in names if PARAMETER_PREFIX.match(name)]
    signs = (
        r"number|state|params|status|runid|trialid|logdir|trainingiteration|value\w*|metrics\..*"
    )
    signs += r"|(mean|std|rank|split\d+)(test|train|fit|score)\w+|summary\..*"
    if prefixed and any(re.fullmatch(signs, key(name)) for name in names):
        return [name for name in names if name not in prefixed]
    if (tool := tool_of(names)) is None:
        return []
    marks, others = _UNPREFIXED[tool]
    pattern = "|".join([*marks, *others.split()])
    return [name for name in names if name[0] == "_" or re.fullmatch(pattern, key(name))]


def unpacked(cells: pd.DataFrame) -> pd.DataFrame:
    """Spells out the dictionaries that some exports keep in one column.

    Weights & Biases' script writes `config` and `summary` so. In scikit-learn's `params` they are
    the only record that a blank stands for None.
    """
    for name, prefix in (("params", "param_"), ("config", "config."), ("summary", "summary.")):
        if name not in cells or not any(found := [_dictionary(cell) for cell in cells[name]]):
            continue
        rows = [{f"{prefix}{k}": "None" if v is None else v for k, v in d.items()} for d in found]
        spread = pd.DataFrame(rows, cells.index, dtype=object)
        kept = {n: spread[n] for n in spread.columns[:500] if not n.startswith(f"{prefix}_")}
        if name == "params":
            kept = {
                n: cells[n].astype(object).mask(c == "None", "None")
                for n, c in kept.items()
                if n in cells
            }
        cells = cells.assign(**kept)
    return cells


def _dictionary(cell: Any) -> dict[Any, Any]:
    if isinstance(cell, dict):
        return cell
    if not (text := tidy(cell)).startswith("{") or len(text) > 20_000:
        return {}
    try:  # this reads literals alone, and runs nothing
        found = ast.literal_eval(re.sub(r"(?<=: )(nan|NaN)\b", "''", text))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return {}
    return found if isinstance(found, dict) else {}
