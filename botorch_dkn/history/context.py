"""The context: what is known about a system before its first trial."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_dkn.capacity import MAX_CONTEXT, check_limit
from botorch_dkn.space.values import as_value, is_nan, is_plain

Context = dict[str, float | str | bool]


def as_context(context: Any, what: str = "context") -> Context:
    """Values by name, each a number, a text or a boolean. None, NaN and '' are left out."""
    if context is None:
        return {}
    if isinstance(context, pd.DataFrame) and len(context) == 1:
        context = context.astype(object).iloc[0]
    if not isinstance(context, Mapping | pd.Series):
        raise ValueError(f"Give {what} as values by name, such as {{'payload': 4.0}}.")
    check_limit(len(context), MAX_CONTEXT, f"variables in {what}", "Keep those that may matter.")
    found: Context = {}
    for name, value in context.items():
        if isinstance(value, np.ndarray | Tensor) and math.prod(value.shape) == 1:
            value = value.reshape(-1)[0]
        if is_nan(plain := as_value(value)) or plain is None:
            continue
        if is_plain(value):
            value = plain
        number = isinstance(value, int | float) and abs(value) < 1e300
        if not isinstance(name, str) or not (number or isinstance(value, str)):
            raise ValueError(
                f"In {what}, {name!r:.60} is {value!r:.60}. A context variable has a text as its "
                "name, and is one finite number, text or boolean, or None if it is not known."
            )
        if value != "":
            found[name] = value if isinstance(value, str | bool) else float(value)
    return found
