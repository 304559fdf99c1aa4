"""Finds logs that were given twice, as a run file and its own table of trials may be."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from botorch_dkn._util import exclusive
from botorch_dkn.history.logs import Log

NEARLY_ALL, FEWEST_VALUES = 0.95, 3  # of the shorter log's rows; and outcomes that differ in them


@exclusive()  # pandas swaps the warning filters
def remarks_on_duplicates(logs: Sequence[Log]) -> list[str]:
    """A note on each log whose trials are those of an earlier one, or include them."""
    values = torch.cat([torch.cat([log.X, log.Y[:, :1]], dim=1) for log in logs]).numpy()
    with np.errstate(over="ignore"):
        table = pd.DataFrame(values.astype(np.float32))  # a file may have dropped some digits
    rows = pd.DataFrame({"row": pd.util.hash_pandas_object(table, index=False), "y": values[:, -1]})
    rows["log"] = np.repeat(np.arange(len(logs)), [len(log) for log in logs])
    rows = rows.dropna().drop_duplicates(["row", "log"])
    rows["first"] = rows.groupby("row")["log"].transform("first")
    sizes = rows["log"].value_counts()
    shared = (
        rows[rows["first"] != rows["log"]].groupby(["first", "log"])["y"].agg(["size", "nunique"])
    )
    return [
        f"{_both(logs[a].name, logs[b].name)} have the same trials in {size} rows, which then "
        "count twice. If they are one log, keep only the longer."
        for (a, b), (size, _) in shared[shared["nunique"] >= FEWEST_VALUES].iterrows()
        if size >= NEARLY_ALL * min(sizes[a], sizes[b])
    ]


def _both(first: str, second: str) -> str:
    return f"Two logs named {first!r}" if first == second else f"{first!r} and {second!r}"
