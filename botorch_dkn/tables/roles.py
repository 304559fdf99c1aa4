"""Tells the settings that were tuned from the rest of a log: times, counters, notes, results."""

import re

import numpy as np
import pandas as pd

from botorch_dkn.tables.columns import Column
from botorch_dkn.tables.header import NOTES

_WHEN = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(\W.*|T.*)?|\d{1,2}:\d\d(:\d\d\S*)?( ?[ap]m)?|\d{8}T\d{4}.*"
    r"|(\w+,? )?(\d{1,2}\W+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d.*",
    re.IGNORECASE,
)
_TIME = r"(.* )?(date|timestamp|time stamp|datetime|created|started|finished|updated)( \w+)?"
_COUNTER = r"(run|trial|test|experiment|exp|row|sample|iteration|iter|step|record|shot|level 0)"
_LABEL = r"(.* )?(id|uuid|index|idx|no|nr|serial|seed)|(run|trial|test|arm) (number|num|name)|"
_REMARK = rf"(.* )?({NOTES}|operator|engineer|technician|user|author|status|file|generation node)"
_RESULT = (
    r"(.* )?(cost|loss|error|err|accuracy|acc|score|reward|yield|objective|result|outcome|regret"
    r"|overshoot|undershoot|settling( time)?|rise time|iae|ise|itae|r?mse|mae|rms|auc|f ?1|r ?2"
    r"|precision|recall|energy|consumption|effort|latency|throughput|efficiency|discomfort"
    r"|runtime|(run|wall|train|training|fit|cpu) time|duration|elapsed|sem|std|stderr)"
    r"( (pct|percent|s|sec|ms|kwh|j|mean|avg|std|sem))?"
)
_KNOB = r"\b(weight|gain|limit|max|min|target|setpoint|penalty|tolerance|threshold|budget)\b"


def _words(name: str) -> str:
    plain = re.sub(r"[(\[].*", "", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return " ".join(re.findall(r"[^\W_]+", plain.casefold()))


def _is_varied(column: Column) -> bool:
    """Whether the values look measured, and not picked from a short list."""
    values = column.numbers.values[np.isfinite(column.numbers.values)]
    return column.is_numeric and len(np.unique(values)) > min(len(values) / 2, 40)


def _why_not(column: Column, tasks: np.ndarray) -> str | None:
    """Why a column cannot be a tuned parameter, judged by itself. `tasks` numbers each row's."""
    words = _words(column.name)
    values = pd.Series(column.numbers.values if column.is_numeric else column.labels, dtype=None)
    filled = values.dropna()
    if filled.nunique() < 2:
        sparse = 2 * len(filled) < len(values)
        return "empty" if filled.empty else "a note" if sparse else "constant"
    if re.fullmatch(_TIME, words):
        return "a date or time"
    groups = filled.groupby(tasks[filled.index])
    if groups.nunique().max() == 1 and groups.size().max() > 1 < groups.ngroups:
        return "constant within each task"
    if not column.is_numeric:
        if np.mean([bool(_WHEN.fullmatch(str(text)[:80])) for text in filled[:200]]) > 0.8:
            return "a date or time"
        rare = filled.nunique() > max(len(filled) / 2, 8)
        sparse = len(filled) < 0.5 * np.isin(tasks, tasks[filled.index]).sum()
        named = re.fullmatch(f"{_REMARK}|{_LABEL}|{_COUNTER}", words) and words
        return "notes or labels" if named or rare or sparse else None
    whole, once = (filled % 1 == 0).all(), (groups.nunique() == groups.size()).all()
    if whole and (re.fullmatch(_LABEL, words) or (once and re.fullmatch(_COUNTER, words))):
        return "a run number" if words or once else None
    steps = filled.diff().dropna()
    rising = len(filled) >= 12 and ((steps > 0).all() or (steps < 0).all())
    epoch = filled.between(1e9, 3e12).all() and once and "time" in words
    if epoch or (rising and groups.ngroups > 1):
        return "a run number or a time"
    if _is_varied(column) and re.fullmatch(_RESULT, words) and not re.search(_KNOB, words):
        return "another outcome"
    return None


def _counts_rows(column: Column, tasks: np.ndarray) -> bool:
    """Whether a column goes up by one a row, or is a time that only goes up, within each task."""
    steps = pd.Series(column.numbers.values).groupby(tasks).diff().dropna()
    timed = re.fullmatch(r"time( \w{1,3})?|t|when|ts", _words(column.name)) and (steps > 0).all()
    return len(steps) >= 6 and bool(timed or (steps == 1).mean() > 0.9)


def choose(
    columns: dict[str, Column], outcome: str, tasks: np.ndarray
) -> tuple[list[str], dict[str, str], list[str]]:
    """The parameters, the reason for leaving out each other column, and doubtful parameters."""
    names = list(columns)
    reasons = {n: why for n in names if n != outcome and (why := _why_not(columns[n], tasks))}

    def left() -> list[str]:
        return [name for name in names if name != outcome and name not in reasons]

    # A lone parameter that is swept in order looks like a counter too.
    counters = [name for name in left() if _counts_rows(columns[name], tasks)]
    if len(counters) < len(left()):
        reasons |= dict.fromkeys(counters, "a run number or a time")
    after = [name for name in left() if names.index(name) > names.index(outcome)]
    in_order = names in (sorted(names), sorted(names, key=str.casefold))
    if len(after) == len(left()) or in_order:
        after = []
    reasons |= {
        n: "after the outcome, so taken for another" for n in after if _is_varied(columns[n])
    }
    chosen = left()
    doubtful = [n for n in chosen if n in after or _follows(columns, chosen, n, tasks)]
    return chosen, {name: reasons[name] for name in names if name in reasons}, doubtful


def _follows(columns: dict[str, Column], chosen: list[str], name: str, tasks: np.ndarray) -> bool:
    """Whether one of the last columns can be predicted from those before it, as a result can."""
    before = chosen[: chosen.index(name)]
    if not before or name not in chosen[-3:] or len(tasks) < 20 or not _is_varied(columns[name]):
        return False
    from sklearn.ensemble import ExtraTreesRegressor  # slow to import

    rows = np.random.default_rng(0).permutation(len(tasks))[:600]
    ranks = [
        pd.Series(c.numbers.values if c.is_numeric else c.text).rank().fillna(0).to_numpy()
        for c in (columns[each].rows(rows) for each in [*before, name])
    ]
    X, y, half = np.column_stack(ranks[:-1]), ranks[-1], len(rows) // 2
    trees = ExtraTreesRegressor(20, min_samples_leaf=3, random_state=0).fit(X[:half], y[:half])
    return bool(trees.score(X[half:], y[half:]) > 0.6)
