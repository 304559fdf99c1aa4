"""Tells the settings that were tuned from the rest of a log: times, counters, notes, results."""

import re
from itertools import takewhile

import numpy as np
import pandas as pd
from scipy.stats import kruskal

from botorch_dkn.tables import exports
from botorch_dkn.tables.columns import Column
from botorch_dkn.tables.header import NOTES, PARAMETER_PREFIX
from botorch_dkn.tables.redundancy import properties, twins

_WHEN = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(\W.*|T.*)?|\d{8}T\d{4}.*"
    r"|(\w+,? )?(\d{1,2}\W+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d.*",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(\d+ days? )?[012]?\d:[0-5]\d(:\d\d\S*)?( ?[ap]m)?", re.IGNORECASE)
FEWEST_ROWS = 20  # to tell if a column can be predicted
CONTEXT = "constant within each task, so perhaps context"
_TIME = r"(.* )?(date|timestamp|time stamp|datetime|created|started|finished|updated)( \w+)?"
_COUNTER = r"(run|trial|test|experiment|exp|row|sample|iteration|iter|step|record|shot|level 0)"
_LABEL = r"(.* )?(id|uuid|index|idx|no|nr|serial|seed)|(run|trial|test|arm) (number|num|name)|"
_REMARK = (
    rf"(.* )?({NOTES}|operator|engineer|technician|user|author|status|file|seed"
    r"|generation node)"
)
_RESULT = (
    r"(?P<of>.* )?(cost|loss|error|err|accuracy|acc|score|reward|yield"
    r"|objective|result|outcome|regret"
    r"|overshoot|undershoot|settling( time)?|rise time|iae|ise|itae|r?mse|mae|rms|auc|f ?1|r ?2"
    r"|precision|recall|energy|consumption|effort|latency|throughput|efficiency|discomfort"
    r"|runtime|(run|wall|train|training|fit|cpu) time|duration|elapsed|sem|std|stderr)"
    r"( (pct|percent|s|sec|ms|kwh|j|mean|avg|std|sem))?"
)
_OF_RESULTS = r"((val\w*|test|train|training|eval|mean|avg|final|best|total|peak) )*"
_KNOB = r"\b(weight|gain|limit|max|min|target|setpoint|penalty|tolerance|threshold|budget)\b"


def _words(name: str) -> str:
    plain = re.sub(r"[(\[].*", "", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return " ".join(re.findall(r"[^\W_]+", plain.casefold()))


def _is_varied(column: Column) -> bool:
    """Whether the values look measured, and not picked from a short list."""
    values = column.numbers.values[np.isfinite(column.numbers.values)]
    return column.is_numeric and len(np.unique(values)) > min(len(values) / 2, 40)


def _affects(values: pd.Series, outcome: np.ndarray) -> bool:
    """Whether the outcome differs between a few repeated values by more than chance would."""
    rows = values.index[np.isfinite(outcome[values.index])]
    groups = [y for _, y in pd.Series(outcome[rows], rows).groupby(values[rows]) if len(y) > 2]
    if not 1 < len(groups) <= 30 or np.ptp(np.concatenate(groups)) == 0:
        return False
    return bool(kruskal(*groups).pvalue < 1e-3)


def _why_not(column: Column, tasks: np.ndarray, outcome: np.ndarray, marked: bool) -> str | None:
    """Why a column cannot be a tuned parameter. `tasks` numbers each row's task.

    A name only raises a suspicion. Values that are picked again and again from a short list, as a
    setting's are, answer it, and so does an export that has `marked` the column as a parameter.
    """
    words = _words(column.name)
    values = pd.Series(column.numbers.values if column.is_numeric else column.labels, dtype=None)
    filled = values.dropna()
    if filled.nunique() < 2:
        sparse = 2 * len(filled) < len(values)
        return "empty" if filled.empty else "a note" if sparse else "constant"
    groups = filled.groupby(tasks[filled.index])
    if groups.nunique().max() == 1 and groups.size().max() > 1 < groups.ngroups:
        return "a date or time" if re.fullmatch(_TIME, words) else CONTEXT
    if marked or PARAMETER_PREFIX.match(column.name):
        return None
    runs = int((filled != filled.shift()).sum())  # a list is come back to, and a counter is not
    listed = 2 * groups.nunique().sum() <= len(filled) or runs > 1.5 * filled.nunique() < len(
        filled
    )
    if re.fullmatch(_TIME, words) and not (listed and column.is_numeric and filled.max() < 1e4):
        return "a date or time"
    if words and re.fullmatch(_REMARK, words) and not _is_varied(column):
        by_task = pd.Series(outcome).groupby(tasks).rank(pct=True).to_numpy()
        setting = listed and not re.search(f"{NOTES}|status", words) and _affects(filled, by_task)
        return None if setting else "notes or labels"
    if not column.is_numeric:
        texts = [str(text)[:80] for text in filled[:200]]
        timed = [_WHEN.fullmatch(text) or (not listed and _CLOCK.fullmatch(text)) for text in texts]
        if np.mean(list(map(bool, timed))) > 0.8:
            return "a date or time"
        rare = filled.nunique() > max(len(filled) / 2, 8)
        sparse = len(filled) < 0.5 * np.isin(tasks, tasks[filled.index]).sum()
        named = words and re.fullmatch(f"{_LABEL}|{_COUNTER}", words) and not listed
        return "notes or labels" if named or rare or (sparse and not listed) else None
    whole, once = (filled % 1 == 0).all(), (groups.nunique() == groups.size()).all()
    if whole and (re.fullmatch(_LABEL, words) or (once and re.fullmatch(_COUNTER, words))):
        chosen = listed and not once and not re.fullmatch(rf"({_COUNTER} )?\w+", words)
        return "a run number" if (words or once) and not chosen else None
    steps = filled.diff().dropna()
    rising = len(filled) >= 12 and ((steps > 0).all() or (steps < 0).all())
    epoch = filled.between(1e9, 3e12).all() and once and "time" in words
    return "a run number or a time" if epoch or (rising and groups.ngroups > 1) else None


def is_dated(column: Column) -> bool:
    """Whether a column says when each row ran, by its name or by the form of its cells."""
    if re.fullmatch(f"{_TIME}|day|week|when", _words(column.name)):
        return True
    texts = [text[:80] for text in column.text[:200] if text]
    timed = [_WHEN.fullmatch(text) or _CLOCK.fullmatch(text) for text in texts]
    return bool(texts) and not column.is_numeric and all(timed)


def _counts_rows(column: Column, tasks: np.ndarray) -> bool:
    """Whether a column goes up by one a row, or is a time that only goes up, within each task."""
    steps = pd.Series(column.numbers.values).groupby(tasks).diff().dropna()
    timed = re.fullmatch(r"time( \w{1,3})?|t|when|ts", _words(column.name)) and (steps > 0).all()
    return len(steps) >= 6 and bool(timed or (steps == 1).mean() > 0.9)


def choose(
    columns: dict[str, Column], result: Column, order: list[str], tasks: np.ndarray
) -> tuple[list[str], dict[str, str], list[str]]:
    """The parameters, the reason for leaving out each other column, and doubtful parameters.

    Args:
        columns: Those that have no role yet.
        result: The first outcome.
        order: All the table's columns.
        tasks: The number of each row's task.
    """
    y, place, tool = result.numbers.values, order.index(result.name), exports.tool_of(order)
    reasons = {
        n: "the export's bookkeeping or results" for n in exports.bookkeeping(order) if n in columns
    }
    reasons |= {n: "the table's bookkeeping" for n in exports.our_own(order) if n in columns}
    variances = (n for n in columns if n.removesuffix("_variance") in set(order) - {n})
    reasons |= dict.fromkeys(variances, "an outcome's noise variance")
    exported = bool(exports.marked_parameters(order))  # the prefixes leave no doubt

    def left() -> list[str]:
        return [name for name in columns if name not in reasons]

    reasons |= {n: why for n in left() if (why := _why_not(columns[n], tasks, y, exported))}
    if exported:
        return left(), {name: reasons[name] for name in columns if name in reasons}, []
    # A lone parameter that is swept in order looks like a counter too.
    counters = [name for name in left() if _counts_rows(columns[name], tasks)]
    if len(counters) < len(left()):
        reasons |= dict.fromkeys(counters, "a run number or a time")
    after = [name for name in left() if order.index(name) > place]
    if tool == "Ax":  # its metrics come first, and are blank while a trial has no result
        blank = np.isnan(y)
        unmeasured = [
            n for n in after[:-1] if blank.any() and columns[n].written.missing[blank].all()
        ]
        leading = [n for i, n in enumerate(after) if after[: i + 1] == unmeasured[: i + 1]]
        reasons |= dict.fromkeys([n for n in left() if n not in after] + leading, "another outcome")
    rest = [name for name in order if name in columns or name == result.name]
    in_order = rest in (sorted(rest), sorted(rest, key=str.casefold))
    results_first = all(_plain_result(columns[n]) for n in left() if n not in after)
    if tool == "Ax" or results_first or in_order:
        after = []
    reasons |= {
        n: "right of the outcome, so taken for another outcome"
        for n in after
        if _is_varied(columns[n])
    }
    reasons |= properties([columns[name] for name in left()])
    suspects = [n for n in left() if _is_varied(columns[n]) and _named_as_result(n)]
    sound = [name for name in left() if name not in suspects]
    for name in suspects:
        plainly = _plain_result(columns[name])
        if plainly or len(tasks) < FEWEST_ROWS or _explained(columns, sound, name, tasks) > 0.2:
            reasons[name] = "another outcome"
    reasons |= twins([columns[name] for name in left()])
    chosen = left()
    doubtful = [n for n in chosen if n in after or n in suspects]
    doubtful += [n for n in chosen if len(chosen) > 1 and _fixes(columns[n], y, tasks)]
    if tool == "Ax" and not np.isnan(y).any():  # no blank shows where its metrics end
        doubtful += takewhile(lambda name: _is_varied(columns[name]), chosen[:-1])
    ends = chosen[:2] if tool == "Ax" else chosen[-3:]
    for name in (n for n in ends if n not in doubtful and _is_varied(columns[n])):
        others = chosen[chosen.index(name) + 1 :] if tool == "Ax" else chosen[: chosen.index(name)]
        doubtful += [name] * bool(_explained(columns, others, name, tasks) > 0.6)
    return (
        chosen,
        {name: reasons[name] for name in columns if name in reasons},
        list(dict.fromkeys(doubtful)),
    )


def _fixes(column: Column, outcome: np.ndarray, tasks: np.ndarray) -> bool:
    """Whether the outcome only rises or only falls with a column, as a throughput with a time."""
    if not _is_varied(column):
        return False
    pairs = pd.DataFrame({"x": column.numbers.values, "y": outcome, "task": tasks}).dropna()
    ranks = pairs.groupby("task").rank()
    ranks -= ranks.groupby(pairs["task"]).transform("mean")
    spread = float(np.sqrt(ranks["x"].pow(2).sum() * ranks["y"].pow(2).sum()))
    return len(pairs) >= FEWEST_ROWS and abs(ranks["x"] @ ranks["y"]) > (1 - 1e-4) * spread > 0


def _named_as_result(name: str) -> re.Match[str] | None:
    return None if re.search(_KNOB, _words(name)) else re.fullmatch(_RESULT, _words(name))


def _plain_result(column: Column) -> bool:
    """Whether it is measured, under a name like `mean error` and not like `pulse energy`."""
    named = _named_as_result(column.name)
    return bool(named and re.fullmatch(_OF_RESULTS, named["of"] or "")) and _is_varied(column)


def _explained(
    columns: dict[str, Column], before: list[str], name: str, tasks: np.ndarray
) -> float:
    """The share of a column's variation that some others predict, as they would a result's."""
    if not before or len(tasks) < FEWEST_ROWS:
        return 0.0
    from sklearn.ensemble import ExtraTreesRegressor  # slow to import

    rows = np.random.default_rng(0).permutation(len(tasks))[:600]
    ranks = [
        pd.Series(c.numbers.values if c.is_numeric else c.text).rank().fillna(0).to_numpy()
        for c in (columns[each].rows(rows) for each in [*before, name])
    ]
    X, y, half = np.column_stack(ranks[:-1]), ranks[-1], len(rows) // 2
    trees = ExtraTreesRegressor(20, min_samples_leaf=3, random_state=0).fit(X[:half], y[:half])
    return float(trees.score(X[half:], y[half:]))
