"""Settings and outcomes from DataFrames, Series and dictionaries, matched by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_dkn._util import as_tensor, exclusive, listing, unknown_name, warn
from botorch_dkn.space.parameters import Categorical, Parameter, Real
from botorch_dkn.space.reading import column_of
from botorch_dkn.space.space import Space
from botorch_dkn.space.values import Value, as_value, distinct, is_nan, is_number

Columns = dict[str, list[Any]]


@exclusive()
def named_columns(values: Any, what: str, space: Sequence[Parameter] = ()) -> Columns | None:
    """The columns of anything that has names, and None for plain arrays.

    A list is several values, unless it is one of the choices of that parameter in `space`.
    """
    if isinstance(values, list | tuple) and values and isinstance(values[0], Mapping | pd.Series):
        keys = dict.fromkeys(name for row in values for name in dict(row))
        values = {
            key: pd.Series([row.get(key, np.nan) for row in values], dtype=object) for key in keys
        }
    if not isinstance(values, pd.DataFrame | pd.Series | Mapping):
        return None
    names = list(values.keys())
    if not any(isinstance(name, str) for name in names):
        return None
    if len(set(names)) < len(names):
        raise ValueError(f"{what} repeats a name in {listing(names, 30)}. Give each once.")
    categories = {p.name: p for p in space if isinstance(p, Categorical)}
    columns = {str(name): _cells(values[name], categories.get(name)) for name in names}
    rows = max(map(len, columns.values()))
    if any(len(cells) not in (1, rows) for cells in columns.values()):
        raise ValueError(f"The columns of {what} differ in length. Give each one value a row.")
    return {name: cells * (rows // max(len(cells), 1)) for name, cells in columns.items()}


def _cells(values: Any, p: Categorical | None) -> list[Value]:
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":  # they would become integers
        return [as_value(cell) for cell in values.ravel()]
    if isinstance(values, Tensor | np.ndarray):
        values = values.flatten().tolist()
    elif p is not None and isinstance(values, list | tuple):
        if p.index(values) is not None:
            values = [values]
        elif all(p.index(cell) is None for cell in values[:1]):
            values = np.asarray(values, dtype=object).ravel()
    else:
        values = np.asarray(values, dtype=object).ravel()
    return [as_value(cell) for cell in values]


def one_setting(values: Any, what: str, space: Sequence[Parameter] = ()) -> dict[str, Any]:
    """One plain value for each of some names. None gives no names."""
    if values is None or not len(values):
        return {}
    columns = named_columns(values, what, space)
    if columns is None or any(len(cells) != 1 for cells in columns.values()):
        raise ValueError(f"Give {what} as one value for each name, such as {{'kd': 0.1}}.")
    return {name: cell for name, (cell,) in columns.items()}


def by_position(given: Sequence[str], wanted: Sequence[str], what: str) -> None:
    """Says that columns whose names are all unknown are taken in the order in which they stand."""
    note = f"{listing(given)} were taken for {listing(wanted)}, in that order. Use those names."
    warn(f"The names in {what} are unknown:", [note])


def as_settings(space: Space, X: Any, what: str, optional: Sequence[int] = ()) -> Tensor:
    """Settings as a float64 tensor in the order of `space`. Further named columns are ignored.

    A parameter may be left out where it does not apply. So may the `optional` columns, which are
    then NaN.
    """
    X = as_given(space, X, what, optional)
    return space.at_rest(X) if X.shape[-1:] == (len(space),) else X


def as_given(space: Space, X: Any, what: str, optional: Sequence[int] = ()) -> Tensor:
    """The same, with whatever was given for a parameter that does not apply."""
    if (columns := named_columns(X, what, space)) is None:
        return _widened(space, as_tensor(X, what), optional)
    if not columns.keys() & set(space.names) and len(columns) == len(space):
        if not space.positional:
            by_position(list(columns), space.names, what)
        columns = dict(zip(space.names, columns.values(), strict=True))
    rows = len(next(iter(columns.values())))
    for i, p in enumerate(space):
        if p.name not in columns and (i in optional or p.active_when):
            columns[p.name] = [np.nan] * rows
        elif p.name not in columns and p.lower == p.upper:
            columns[p.name] = [p.choices[0] if isinstance(p, Categorical) else p.lower] * rows
    if lacking := [name for name in space.names if name not in columns]:
        raise ValueError(
            f"{what} lacks {listing(lacking)}: it has {listing(columns, 30)}. Give each of "
            f"{listing(space.names, 30)}."
        )
    return torch.stack([column_of(p, columns[p.name]) for p in space], dim=1)


def _widened(space: Space, X: Tensor, optional: Sequence[int]) -> Tensor:
    """An array with a column for each parameter, if it lacks just the optional ones."""
    if optional and torch.atleast_1d(X).shape[-1] == len(space) - len(optional):
        given, X = X, X.new_full((*X.shape[:-1], len(space)), torch.nan)
        X[..., [i for i in range(len(space)) if i not in optional]] = given
    return X


def setting_rows(space: Space, X: Any, what: str, optional: Sequence[int] = ()) -> Tensor:
    """`as_settings` for one setting or several, checked and shaped `n x d`."""
    X = as_settings(space, X, what, optional)
    X = X.view(1, -1) if X.dim() < 2 and X.numel() == len(space) else X
    checked = X
    if optional and X.shape[-1:] == (len(space),):
        checked = X.clone()
        checked[..., optional] = X[..., optional].where(
            ~X[..., optional].isnan(), space.bounds[0, optional]
        )
    space.check(checked, what)
    if X.dim() > 2:
        raise ValueError(f"{what} has shape {tuple(X.shape)}. Give n x d, without batches.")
    return X


def space_around(columns: Columns) -> Space:
    """The least space that holds named settings: texts are categories, and numbers are real."""

    def parameter(name: str, cells: list[Any]) -> Parameter:
        given = [cell for cell in map(as_value, cells) if cell is not None and not is_nan(cell)]
        if not all(map(is_number, given)):
            return Categorical(name, sorted(distinct(given), key=str))
        values = as_tensor(given, f"The values of {name!r}")
        finite = values[values.isfinite()].tolist() or [0.0]
        return Real(name, min(finite), max(finite))

    return Space(parameter(name, cells) for name, cells in columns.items())


def as_outcomes(names: Sequence[str | None], values: Any, rows: int, what: str) -> Tensor:
    """Outcomes or their variances as `rows x m`, NaN for one that named values leave out.

    Args:
        names: The `m` outcomes. A lone one may have no name.
        values: An array in that order, or anything with names. One NaN, or one for each trial,
            stands for all outcomes.
        rows: The number of trials.
        what: What messages call the values.
    """
    if (columns := _outcome_columns(names, values, what)) is not None:
        blank = [None] * len(next(iter(columns.values())))
        values = as_tensor([columns.get(name, blank) for name in names], what).T
    table, shape = as_tensor(values, what), (rows, len(names))
    if table.numel() in (1, rows) and table.shape != shape and not table.isfinite().any():
        return table.reshape(-1, 1).expand(shape).clone()
    flat = table.dim() < 2 and 1 in shape and table.numel() == rows * len(names)
    if table.shape != shape and not flat:
        each = "one number" if len(names) == 1 else f"the outcomes {listing(names, 20)}"
        raise ValueError(
            f"{what} has shape {tuple(table.shape)}, but X has {rows} rows. Give it as {rows} x "
            f"{len(names)}: {each} for each row of X."
            + " Several outcomes each need a name."
            * (len(names) == 1 and table.dim() > 1)
        )
    return table.reshape(shape)


def outcomes_given(names: Sequence[str | None], values: Any) -> list[int]:
    """The places of the outcomes that `values` has. An array without names has them all."""
    columns = _outcome_columns(names, values, "Y")
    return [i for i, name in enumerate(names) if columns is None or name in columns]


def _outcome_columns(
    names: Sequence[str | None], values: Any, what: str
) -> dict[str | None, list[Any]] | None:
    """A table may have further columns. In a dictionary, an unknown name is taken for a slip."""
    if (columns := named_columns(values, what)) is None:
        return None
    unknown = [name for name in columns if name not in names]
    if len(unknown) == len(columns):
        if isinstance(values, pd.Series):
            return None  # its index labels the trials
        if len(names) == len(columns) == 1 and (not names[0] or isinstance(values, pd.DataFrame)):
            return {names[0]: columns[unknown[0]]}
    slip = isinstance(values, Mapping) and set(names) - columns.keys()
    if unknown and (len(unknown) == len(columns) or slip):
        raise unknown_name("outcome", unknown[0], [name for name in names if name])
    return {name: cells for name, cells in columns.items() if name in names}


def bounds_by_name(space: Space, bounds: Any) -> Tensor:
    """`2 x d` bounds from a pair for each of some names. The others keep those of `space`."""
    box, columns = space.bounds, named_columns(bounds, "bounds")
    if columns is None or (space.positional and not columns.keys() & set(space.names)):
        return as_tensor(bounds, "bounds")
    for name, pair in columns.items():
        if name not in space.names:
            raise unknown_name("parameter", name, space.names)
        if len(pair) != 2:
            raise ValueError(
                f"bounds has {len(pair)} values for {name!r}. Give a lower and an upper."
            )
        box[:, space.names.index(name)] = as_tensor(pair, f"The bounds of {name!r}")
    return box
