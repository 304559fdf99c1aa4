"""Gives the columns of some tables their new names, before anything else is read from them."""

from botorch_dkn.history.renaming import Renaming
from botorch_dkn.tables.files import Table
from botorch_dkn.tables.header import find
from botorch_dkn.written.text import tidy
from botorch_dkn.written.units import split_header


def renamed(table: Table, renaming: Renaming) -> Table:
    """The table under the new names. A column keeps the unit in its header.

    A table that has both names gets one column, if no row has a value under both.
    """
    found = {column: new for old, new in renaming.items() if (column := find(old, table.cells))}
    cells = table.cells.drop(columns=list(found))
    for column, new in found.items():
        values, other = table.cells[column], find(new, cells)
        if other is None:
            place = min(table.cells.columns.get_loc(column), cells.shape[1])
            cells.insert(place, _with_unit(new, column), values)
            continue
        blank = cells[other].map(tidy) == ""
        if (~blank & (values.map(tidy) != "")).any():
            raise ValueError(
                f"{table.label} has values in both {column!r} and {other!r} in one row, so they "
                "cannot get one name. Delete one of the two columns, or do not rename it."
            )
        cells[other] = cells[other].astype(object).where(~blank, values)
    return table._replace(cells=cells)


def used_names(tables: list[Table], renaming: Renaming) -> list[str]:
    """The tables' columns, and the old names that stand for any of them."""
    old = [name for name in renaming if any(find(name, table.cells) for table in tables)]
    return [*dict.fromkeys(name for table in tables for name in table.cells), *old]


def _with_unit(name: str, column: str) -> str:
    unit = split_header(column)[1]
    return f"{name} ({unit})" if unit and not split_header(name)[1] else name
