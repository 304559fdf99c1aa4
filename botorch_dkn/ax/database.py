"""Whether a strategy fits the column that Ax's SQL storage has for it."""

import json
from collections.abc import Sequence

from ax.exceptions.storage import JSONEncodeError
from ax.generation_strategy.generation_node import GenerationNode
from ax.storage.json_store.encoder import object_to_json

from botorch_dkn._util import warn

COLUMN = 4096  # characters, for all the nodes of a strategy as JSON


def check_size(nodes: Sequence[GenerationNode]) -> None:
    """Warns if a database other than SQLite would refuse the nodes, or cut them short."""
    try:
        size = len(json.dumps(object_to_json(list(nodes))))
    except (JSONEncodeError, TypeError):  # then Ax cannot store them at all, and will say so
        return
    if size > COLUMN:
        notes = [
            f"It takes {size:,} characters, and Ax's column for it holds {COLUMN:,}. SQLite and "
            "JSON snapshots have no such limit, but any other database would lose the strategy.",
            "Give each prior as a PriorFile, and give expected_conditions fewer rows or digits.",
        ]
        warn("The strategy is too long for Ax's SQL storage:", notes)
