"""The largest inputs accepted. docs/data.md lists the same figures."""

MAX_PARAMETERS = 200
MAX_CATEGORIES = 1_000  # of all categorical parameters together
MAX_TASKS = 100_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 50_000_000
MAX_CELL_TEXT = 131_072  # characters, as in Python's csv module
MAX_TABLE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 2**30  # a workbook or Parquet file once decompressed
MAX_PRIOR_BYTES = 256 * 2**20
MAX_OBSERVATIONS = 10_000  # on one target, running ones too: the posterior is cubic in this
MAX_READINGS = 100_000  # that one trial of a run reports
MAX_BATCH = 1_000
MAX_OUTCOMES = 20
MAX_CONTEXT = 200
MAX_CONSTRAINTS = 100
MAX_EXPRESSION = 1_000  # characters
MAX_NOTE = 100_000  # characters
MAX_NESTING = 32  # brackets, signs and powers within each other


class TooLarge(ValueError):
    """An input is past one of these limits."""


def check_limit(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuses `size` of `what` if that is more than `limit`."""
    if size > limit:
        raise TooLarge(f"Too many {what}: {size:,}, and the limit is {limit:,}. {remedy}")
