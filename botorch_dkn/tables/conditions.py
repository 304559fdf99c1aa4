"""Reads a table of the conditions to expect."""

from typing import Any

import numpy as np

from botorch_dkn._util import exclusive, listing, warn
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Categorical
from botorch_dkn.tables import kinds
from botorch_dkn.tables.files import Opener
from botorch_dkn.tables.header import find
from botorch_dkn.tables.records import Records


@exclusive()
def read_conditions(source: Any, conditions: Space | None) -> dict[str, list[Any]]:
    """The rows that have a value of each of those `conditions` that the table has."""
    if conditions is None:
        raise ValueError(
            "This run has no conditions. Train with --conditions, or leave out "
            "--expected-conditions."
        )
    opener = Opener(conditions.names, None, None, lone=True)
    records = Records.of(opener.open(source), None, None, opener.notes)
    if not (found := [p for p in conditions if find(p.name, records.columns)]):
        raise ValueError(
            f"{records.where} has none of the columns {listing(conditions.names)}. Name one so."
        )
    X = np.column_stack([kinds.values_of(records.column(p.name), p, records.place) for p in found])
    if (gaps := np.isnan(X).any(1)).any():
        records.notes.append(f"A condition is blank, so left out: {records.named(gaps)}.")
    if gaps.all():
        raise ValueError(f"{records.where} has no row with all its conditions. Add some.")
    warn("Reading the expected conditions took some judgement:", records.notes)
    return {
        p.name: [p.choices[int(v)] if isinstance(p, Categorical) else v for v in x.tolist()]
        for p, x in zip(found, X[~gaps].T, strict=True)
    }
