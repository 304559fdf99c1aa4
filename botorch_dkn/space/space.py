"""An ordered set of parameters, and the maps between users' units and the unit cube."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from decimal import Decimal
from itertools import compress
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_dkn._util import as_tensor, cached_property, listing
from botorch_dkn.capacity import MAX_CATEGORIES, MAX_PARAMETERS, check_limit
from botorch_dkn.space.conditionals import (
    Conditional,
    at_rest,
    check_parents,
    conditionals_of,
    idle_marks,
)
from botorch_dkn.space.constraints import ROUNDING
from botorch_dkn.space.parameters import (
    Categorical,
    Integer,
    Parameter,
    Real,
    idle_number,
    listed_numbers,
    rule_in_words,
    spacing,
    value_of,
)
from botorch_dkn.space.reading import column_of
from botorch_dkn.space.values import Value, as_cell, is_number


class Space(tuple[Parameter, ...]):
    """A tuple of parameters, one for each column of `X`. Priors and tasks have one as `.space`.

    Args:
        parameters: `Real`, `Integer` and `Categorical` parameters with different names.
    """

    def __new__(cls, parameters: Iterable[Parameter]) -> "Space":
        """Checks that the parameters can stand together."""
        items = tuple(parameters) if isinstance(parameters, Iterable) else ()
        if not items or not all(isinstance(p, Parameter) for p in items):
            raise ValueError(
                "A space is a list of one or more Real, Integer and Categorical parameters. "
                "For a 2 x d tensor, use bounds= instead."
            )
        check_limit(len(items), MAX_PARAMETERS, "parameters", "Keep those that you tune.")
        categories = sum(len(p.choices) for p in items if isinstance(p, Categorical))
        check_limit(categories, MAX_CATEGORIES, "categories", "Group or drop the rare ones.")
        names = [p.name for p in items]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"Two parameters are named {listing(repeated)}. Rename one.")
        return super().__new__(cls, items)

    @classmethod
    def from_bounds(cls, bounds: Any) -> "Space":
        """Real parameters `x0`, `x1`, ... from BoTorch's `2 x d` bounds."""
        box = as_tensor(bounds, "bounds")
        if box.dim() != 2 or len(box) != 2:
            raise ValueError(
                f"bounds has shape {tuple(box.shape)}. Give it as 2 x d: a row of lower bounds, "
                "then a row of upper bounds."
            )
        return cls(Real(f"x{i}", lower, upper) for i, (lower, upper) in enumerate(box.T.tolist()))

    @property
    def names(self) -> list[str]:
        """The parameters' names, in column order."""
        return [p.name for p in self]

    @property
    def bounds(self) -> Tensor:
        """`2 x d` bounds in your units, as `optimize_acqf` takes them."""
        return torch.tensor([[p.lower for p in self], [p.upper for p in self]], dtype=torch.float64)

    def to_dicts(self, X: Tensor) -> list[dict[str, Value]]:
        """Spells out settings.

        Args:
            X: `n x d` settings, with a category as its index.

        Returns:
            A dictionary by name for each row, with a category as its choice.
        """
        self.check(X, "X")
        return [
            {p.name: value_of(p, x) for p, x in zip(self, row, strict=True)} for row in X.tolist()
        ]

    def from_dicts(self, settings: Iterable[Mapping[str, Any]]) -> Tensor:
        """The inverse of `to_dicts`.

        Args:
            settings: Dictionaries by name. A parameter that does not apply may be left out.

        Returns:
            `n x d` settings.
        """
        rows = list(settings)
        for p in self:
            if not p.active_when and any(p.name not in row for row in rows):
                raise ValueError(f"A setting lacks {p.name!r}. Give each of {listing(self.names)}.")
        cells = ([row.get(p.name, torch.nan) for row in rows] for p in self)
        columns = [column_of(p, own, indices=False) for p, own in zip(self, cells, strict=True)]
        X = self.at_rest(torch.stack(columns, dim=1))
        for p, blank in zip(self, X.isnan().any(0), strict=True):
            if blank and (p.active_when or isinstance(p, Categorical)):
                raise ValueError(f"A setting lacks {p.name!r}, which applies there.")
        return X

    def sample(self, n: int, seed: int) -> Tensor:
        """Spreads settings evenly over the space.

        Args:
            n: How many.
            seed: The same seed gives the same settings.

        Returns:
            `n x d` settings, in which each whole value and each category has its fair share.
        """
        U = torch.quasirandom.SobolEngine(len(self), True, seed).draw(n, dtype=torch.float64)
        X, (lower, upper) = self.from_unit(U), self.bounds
        for i, p in enumerate(self):
            if isinstance(p, Categorical) or (isinstance(p, Integer) and not p.log):
                X[:, i] = (lower[i] + U[:, i] * (upper[i] - lower[i] + 1)).floor()
            if (levels := self.levels.get(i)) is not None:
                X[:, i] = levels[(U[:, i] * len(levels)).long()]
        return self.at_rest(self.snap(X))

    # What follows is used inside the package and is not part of its public API.

    @property
    def positional(self) -> bool:
        """Whether the names are only the placeholders that `from_bounds` makes up."""
        return self.names == [f"x{i}" for i in range(len(self))]

    @property
    def width(self) -> int:
        """The number of columns after one-hot encoding."""
        return len(self.column_of)

    def within(self, box: "Space") -> "Space":
        """These parameters with the bounds of `box`, column by column."""
        if len(box) != len(self):
            raise ValueError(
                f"bounds has {len(box)} columns. Give one for each of {listing(self.names)}."
            )
        for p, b in zip(self, box, strict=True):
            if isinstance(p, Categorical) and (b.lower, b.upper) != (p.lower, p.upper):
                raise ValueError(f"bounds cannot change the categories of {p.name!r}. Use space=.")
        return Space(
            p if isinstance(p, Categorical) else p.between(b.lower, b.upper)
            for p, b in zip(self, box, strict=True)
        )

    @cached_property
    def levels(self) -> dict[int, Tensor]:
        """The listed values of each column that has any."""
        listed = dict(enumerate(map(listed_numbers, self)))
        with torch.inference_mode(False):
            return {i: torch.tensor(v, dtype=torch.float64) for i, v in listed.items() if v}

    @cached_property
    def conditionals(self) -> tuple[Conditional, ...]:
        """The rules by which some parameters apply."""
        return conditionals_of(self)

    def usual(self, X: Tensor) -> Tensor:
        """Each column's median among `n x d` settings, or its commonest category. NaN is none."""
        values = X.nanmedian(0).values
        for i, p in enumerate(self):
            if isinstance(p, Categorical) and len(known := X[~X[:, i].isnan(), i]):
                values[i] = known.mode().values
        return values

    def at_rest(self, X: Tensor) -> Tensor:
        """The settings with every parameter that does not apply at its idle value."""
        return at_rest(self.conditionals, X)

    def idling_as(self, known: "Space") -> "Space":
        """With the idle values of `known`, since those are the ones that its prior has seen."""
        theirs = {p.name: p for p in known if p.active_when}

        def adopted(p: Parameter) -> Parameter:
            if not p.active_when or p.idle is not None or (other := theirs.get(p.name)) is None:
                return p
            value = value_of(other, idle_number(other))
            if not isinstance(p, Categorical):
                return replace(p, idle=value) if is_number(value) else p
            return replace(p, idle=as_cell(value))

        return self if self == known or not theirs else Space(map(adopted, self))

    @property
    def units(self) -> dict[str, str]:
        """The unit of each parameter that has one."""
        return {p.name: p.unit for p in self if not isinstance(p, Categorical) and p.unit}

    def in_units(self, units: Mapping[str, str]) -> "Space":
        """With these units for the numeric parameters that have none."""
        numeric = (p for p in self if not isinstance(p, Categorical) and p.unit is None)
        new = {p.name: replace(p, unit=units[p.name]) for p in numeric if units.get(p.name)}
        return Space(new.get(p.name, p) for p in self) if new else self

    def overruled(self, X: Tensor) -> list[str]:
        """The parameters for which `at_rest` would replace a value, and not just a rounding."""
        gaps = (self.to_unit(X) - self.to_unit(self.at_rest(X))).abs()
        return list(compress(self.names, (gaps > ROUNDING).any(0)))

    def idle(self, X: Tensor) -> Tensor:
        """Marks the entries of `... x d` settings that do not apply."""
        return idle_marks(self.conditionals, X)

    @cached_property
    def column_of(self) -> list[int]:
        """For each encoded column, the parameter that it comes from."""
        sizes = [len(p.choices) if isinstance(p, Categorical) else 1 for p in self]
        return [i for i, size in enumerate(sizes) for _ in range(size)]

    @cached_property
    def _scaling(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Which columns are on a log scale, their offsets, and each column's start and span."""
        ranges = [None if isinstance(p, Categorical) else p for p in self]
        with torch.inference_mode(False):  # or the cache could never take part in a gradient
            log = torch.tensor([bool(p and p.log) for p in ranges])
            offsets = self.bounds.new_tensor([(p and p.offset) or 0.0 for p in ranges])
            lower, upper = torch.where(log, (self.bounds + offsets).log(), self.bounds)
            return log, offsets, lower, torch.where(upper > lower, upper - lower, 1.0)

    def to_unit(self, X: Tensor) -> Tensor:
        """Maps the bounds to 0 and 1, column by column."""
        scaling = self._scaling if X.is_cpu else (t.to(X.device) for t in self._scaling)
        log, offsets, lower, span = scaling
        if log.any():
            X = torch.where(log, (X + offsets).clamp_min(1e-300).log(), X)
        return (X - lower) / span

    def from_unit(self, U: Tensor) -> Tensor:
        """The inverse of `to_unit`."""
        log, offsets, lower, span = (t.to(U.device) for t in self._scaling)
        X = lower + span * U
        return torch.where(log, (X * log).exp() - offsets, X) if log.any() else X

    def encode(self, X: Tensor) -> Tensor:
        """`... x d` in users' units to `... x width` in the unit cube, categories one-hot.

        An index between two categories blends them, so gradient-based optimisers can run.
        """
        U = self.to_unit(X)
        if not any(isinstance(p, Categorical) for p in self):
            return U
        columns = [
            (1 - (X[..., i, None] - torch.arange(len(p.choices), device=X.device)).abs()).relu()
            if isinstance(p, Categorical)
            else U[..., i, None]
            for i, p in enumerate(self)
        ]
        return torch.cat(columns, dim=-1)

    def snap(self, X: Tensor) -> Tensor:
        """The nearest settings within the bounds that are whole, listed or on a step as needed."""
        X = X.clamp(*self.bounds)
        for i, p in enumerate(self):
            if (levels := self.levels.get(i)) is not None:
                X[..., i] = levels[(X[..., i, None] - levels).abs().argmin(-1)]
            elif not isinstance(p, Real):
                X[..., i] = X[..., i].round()
            elif p.offset and not p.step:  # its logarithm misses 0 by a rounding error
                X[..., i] = X[..., i].masked_fill(X[..., i] < p.lower + 1e-12 * p.offset, p.lower)
            elif p.step:
                last = (p.upper - p.lower) / p.step * (1 + 1e-12) // 1
                steps = ((X[..., i] - p.lower) / p.step).round().clamp_max(last)
                # Three steps of 0.1 should read 0.3, and not 0.30000000000000004.
                digits = max(-int(Decimal(repr(v)).as_tuple().exponent) for v in (p.lower, p.step))
                value = (p.lower + steps * p.step).round(decimals=min(max(digits, 0), 300))
                X[..., i] = value.clamp(p.lower, p.upper)
        return X

    @property
    def spacings(self) -> Tensor:
        """For each parameter, the distance between neighbouring values: 0 if it is continuous."""
        return torch.tensor([spacing(p) for p in self], dtype=torch.float64)

    def distances(self, A: Tensor, B: Tensor) -> Tensor:
        """Between each two rows, the largest difference in any parameter, over its range."""
        return torch.cdist(self.encode(A), self.encode(B), p=torch.inf)

    def among(self, pool: Tensor, X: Tensor) -> Tensor:
        """Marks the rows of `pool` that `X` has too, up to float32's rounding."""
        if not len(X) or not len(pool):
            return torch.zeros(len(pool), dtype=torch.bool)
        tree = KDTree(self.to_unit(X).detach().numpy())
        gaps, _ = tree.query(self.to_unit(pool).detach(), p=torch.inf, distance_upper_bound=2e-7)
        return torch.from_numpy(gaps).isfinite()

    def check(self, X: Tensor, what: str) -> None:
        """Refuses settings that cannot be encoded. Values beyond the bounds can be."""
        if X.dim() < 2 or X.shape[-1] != len(self):
            raise ValueError(
                f"{what} has shape {tuple(X.shape)}. Give it as n x {len(self)}: a row for each "
                f"trial and a column for each of {listing(self.names)}."
            )
        for p, x in zip(self, X.detach().flatten(0, -2).T, strict=True):
            bad, remedy = ~x.isfinite(), "Settings must be finite: fill it in or drop the row."
            if p.active_when:
                remedy = f"It applies there, since {rule_in_words(p.active_when)}: give its value."
            if not bad.any() and isinstance(p, Categorical):
                bad = (x != x.round()) | (x < 0) | (x > p.upper)
                remedy = (
                    f"That is an unknown category: give an index from 0 to {p.upper} into "
                    f"{listing(p.choices)}, or add the category to the space."
                )
            elif not bad.any() and not isinstance(p, Categorical):
                bad = x <= p.floor
                remedy = "A log scale needs positive values: drop the row, or give it an offset."
            if bad.any():
                row = int(bad.nonzero()[0])
                raise ValueError(
                    f"{what} has {float(x[row]):g} for parameter {p.name!r} in row {row}. {remedy}"
                )


def resolve_space(space: Iterable[Parameter] | None, bounds: Any) -> Space | None:
    """The space that a caller gave in either of the two ways, if in any."""
    if space is not None and bounds is not None:
        raise ValueError("Give space= or bounds=, not both.")
    if bounds is not None:
        return Space.from_bounds(bounds)
    if space is None:
        return None
    check_parents(own := Space(space))
    return own
