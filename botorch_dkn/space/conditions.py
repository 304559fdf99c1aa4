"""Conditions: the columns of a space that the world sets anew for each trial."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, ward
from torch import Tensor

from botorch_dkn._util import as_list, cached_property, count, listing, unknown_name
from botorch_dkn.capacity import MAX_ROWS, check_limit
from botorch_dkn.space.named import named_columns
from botorch_dkn.space.parameters import Categorical, Parameter
from botorch_dkn.space.reading import column_of
from botorch_dkn.space.space import Space
from botorch_dkn.space.values import Value

Table = dict[str, list[Value]]  # equally long columns by name
KEPT = 512  # rows of a longer table, which bounds the size of files
FEW, MANY = 6, 32  # rows that stand for all: where many settings are judged, and where few are


def condition_names(names: str | Iterable[str] | None, space: Space) -> tuple[str, ...]:
    """The names of some columns of a space, checked and in its order."""
    given = as_list(names)
    if unknown := [name for name in given if name not in space.names]:
        raise unknown_name("column for the condition", unknown[0], space.names)
    if set(given) == set(space.names):
        raise ValueError("Every column is a condition. Leave at least one parameter to tune.")
    return tuple(name for name in space.names if name in given)


def described(space: Space, conditions: Sequence[str]) -> list[str]:
    """Lines that list the parameters, and then the conditions."""
    lines = []
    for noun, wanted in (("parameter", False), ("condition", True)):
        if own := [f"  {p}" for p in space if (p.name in conditions) == wanted]:
            lines += [f"{count(len(own), noun)}:", *own]
    return lines


def as_table(frame: Any, space: Sequence[Parameter] = ()) -> Table:
    """A user's expected conditions as plain values. Of many rows, a fair sample is kept."""
    if frame is None or (isinstance(frame, Mapping) and not frame):
        return {}
    columns = named_columns(frame, "expected_conditions", space)
    if not columns or not (rows := len(next(iter(columns.values())))):
        raise ValueError("Give expected_conditions as a table with a column for each condition.")
    check_limit(rows, MAX_ROWS, "expected conditions", "Use a sample.")
    kept = np.sort(np.random.default_rng(0).permutation(rows)[:KEPT])
    return {name: [cells[row] for row in kept] for name, cells in columns.items()}


def remarks_on_table(table: Table, conditions: Sequence[Parameter]) -> list[str]:
    """Notes on the columns and the rows of expected conditions that are not used."""
    names = [p.name for p in conditions]
    notes = [
        f"{name!r} is left out. {unknown_name('condition', name, names)}"
        for name in table
        if name not in names
    ][:5]
    if used := [column_of(p, table[p.name]) for p in conditions if p.name in table]:
        blank = torch.stack(used).isnan().any(0)
        if blank.any():
            notes.append(f"{int(blank.sum())} of {len(blank)} rows have a blank, and are left out.")
    return notes


def table_of(space: Space, X: Tensor, names: Sequence[str]) -> Table:
    """Some columns of settings, in the same form."""
    if not names or not len(X):
        return {}
    settings = space.to_dicts(X[np.random.default_rng(0).permutation(len(X))[:KEPT]])
    return {name: [setting[name] for setting in settings] for name in names}


class Scenarios(NamedTuple):
    """`C` weighted rows of conditions that stand for all, for some `columns` of a space."""

    columns: list[int]
    rows: Tensor
    weights: Tensor

    def crossed(self, X: Tensor) -> Tensor:
        """Each of `n x d` settings under each row, as `n x C x d`. Gradients pass through."""
        values = X.new_zeros(len(self.rows), X.shape[1])
        values[:, self.columns] = self.rows
        given = torch.zeros(X.shape[1], dtype=torch.bool)
        given[self.columns] = True
        return torch.where(given, values, X.unsqueeze(1))

    def stratified(self, order: Tensor, edges: Tensor) -> "Scenarios":
        """The middle row of each part, when the rows are put in an order and cut at some shares."""
        edges = edges.unique()
        places = torch.searchsorted(self.weights[order].cumsum(0), (edges[1:] + edges[:-1]) / 2)
        rows = self.rows[order[places.clamp_max(len(order) - 1)]]
        return Scenarios(self.columns, rows, edges.diff())


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions to expect: equally likely `rows` of values for some `columns` of a space."""

    space: Space
    columns: list[int]
    rows: Tensor

    @classmethod
    def of(cls, space: Space, names: Sequence[str], tables: Iterable[Table]) -> "Conditions":
        """Takes each condition from the first table that has it, or else from all of its range."""
        columns = [space.names.index(name) for name in names]
        found: dict[int, Tensor] = {}
        for table in tables:
            new = [i for i in columns if i not in found and space.names[i] in table]
            if new and len(rows := _known_rows(space, new, table)):
                found |= zip(new, rows.T, strict=True)
        everywhere = space.sample(MANY * 4, 0) if len(found) < len(columns) else None
        values = [
            found[i] if everywhere is None or i in found else everywhere[:, i] for i in columns
        ]
        longest = max(map(len, values))
        repeated = [column[torch.arange(longest) % len(column)] for column in values]
        return cls(space, columns, torch.stack(repeated, dim=1))

    @property
    def names(self) -> list[str]:
        """In the order of the columns."""
        return [self.space.names[i] for i in self.columns]

    @cached_property
    def usual(self) -> Tensor:
        """Each one's median, or its commonest category."""
        return Space(self.space[i] for i in self.columns).usual(self.rows)

    def holding(self, values: Mapping[str, Any]) -> "Conditions":
        """With some of them at one value, which may lie beyond the space's bounds."""
        rows = self.rows.clone()
        for name, value in values.items():
            p = self.space[self.space.names.index(name)]
            Space([p]).check(number := column_of(p, [value])[:, None], "fixed")
            rows[:, self.names.index(name)] = number[0]
        return replace(self, rows=rows) if values else self

    def settled(self, X: Tensor) -> Tensor:
        """The settings under the usual conditions."""
        X = X.clone()
        X[..., self.columns] = self.usual
        return X

    @cached_property
    def every(self) -> Scenarios:
        """Each distinct row, with its share."""
        distinct, counts = self.rows.unique(dim=0, return_counts=True)
        return Scenarios(self.columns, distinct, counts.double() / counts.sum())

    @cached_property
    def few(self) -> Scenarios:
        """A handful of rows that stand for all, for searches."""
        categories = len(set(map(tuple, self.rows[:, self._unordered].tolist())))
        return self._scenarios(min(max(FEW, categories), MANY // 2))

    @cached_property
    def many(self) -> Scenarios:
        """More of them, for the figures that are reported."""
        return self._scenarios(MANY)

    @cached_property
    def _unordered(self) -> Tensor:
        return torch.tensor([isinstance(self.space[i], Categorical) for i in self.columns])

    def _scenarios(self, most: int) -> Scenarios:
        """The centres of Ward's clusters, spread out again to the variance of all rows.

        An effect that is linear or quadratic in each condition then has the right average.
        """
        if len(self.every.rows) <= most:
            return self.every
        own = Space(self.space[i] for i in self.columns)
        U, points = own.to_unit(self.rows), own.encode(self.rows)
        apart = torch.where(
            self._unordered[own.column_of], 100.0, 1 / points.std(0).clamp_min(1e-9)
        )
        labels = torch.tensor(fcluster(ward(torch.pdist(points * apart).numpy()), most, "maxclust"))
        clusters = [labels == label for label in labels.unique()]
        weights = torch.stack([cluster.double().mean() for cluster in clusters])
        offsets = torch.stack([U[cluster].mean(0) for cluster in clusters]) - U.mean(0)
        stretch = U.std(0, correction=0) / (weights @ offsets.square()).sqrt().clamp_min(1e-12)
        centers = (U.mean(0) + stretch.clamp_max(2) * offsets).clamp(*U.aminmax(dim=0))
        modes = torch.stack([self.rows[cluster].mode(0).values for cluster in clusters])
        return Scenarios(
            self.columns, modes.where(self._unordered, own.from_unit(centers)), weights
        )


def _known_rows(space: Space, columns: list[int], table: Table) -> Tensor:
    own = Space(space[i] for i in columns)
    rows = torch.stack([column_of(p, table[p.name]) for p in own], dim=1)
    rows = rows[~rows.isnan().any(-1)]
    own.check(rows, f"The expected {listing(own.names)}")
    return rows
