"""The part of a space that the next trial may come from."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from scipy import optimize
from torch import Tensor

from botorch_dkn._util import cached_property, exclusive, listing, unknown_name
from botorch_dkn.space.constraints import (
    FLOAT32,
    ROUNDING,
    SLACK,
    Compound,
    Constraint,
    LinearConstraint,
    WhereApplicable,
    where_applicable,
    with_equalities,
)
from botorch_dkn.space.named import one_setting
from botorch_dkn.space.parameters import Categorical, Real
from botorch_dkn.space.reading import column_of
from botorch_dkn.space.space import Space
from botorch_dkn.wording import worded

ENUMERATED = 20_000  # a discrete region up to this size is searched whole
PROJECTIONS, NEWTON_STEPS = 60, 12
SEARCHED = 2**15  # settings among which a valid one is sought, under nonlinear constraints


class Derived(NamedTuple):
    """A column that is a linear function of the others."""

    column: int
    weights: Tensor
    constant: float


@dataclass(frozen=True, eq=False)
class Region:
    """A box within a space, cut by constraints on the parameters.

    Attributes:
        space: The parameters.
        box: `2 x d` bounds. A held parameter has equal ones.
        constraints: What every setting must keep.
        levels: The only values that some numeric columns may take.
        derived: They are computed last.
        held: Whether a caller has held parameters at values of its own.
        given: The columns that the world sets.
    """

    space: Space
    box: Tensor
    constraints: tuple[Constraint, ...] = ()
    levels: Mapping[int, Tensor] = field(default_factory=dict)
    derived: tuple[Derived, ...] = ()
    held: bool = False
    given: tuple[int, ...] = ()

    @classmethod
    def whole(cls, space: Space) -> "Region":
        """All of `space`."""
        return cls(space, space.bounds, levels=space.levels)

    def cut(self, constraints: Iterable[Constraint]) -> "Region":
        """With further constraints."""
        joined = with_equalities([*self.constraints, *constraints])
        rules = self.space.conditionals
        return replace(self, constraints=tuple(where_applicable(each, rules) for each in joined))

    def holding(self, fixed: Any, bounded: bool = True) -> "Region":
        """With some parameters held at values by name, which if `bounded` must be valid ones."""
        if not (fixed := one_setting(fixed, "fixed", self.space)):
            return self
        box = self.box.clone()
        for name, cell in fixed.items():
            if name not in self.space.names:
                raise unknown_name("parameter", name, self.space.names)
            i = self.space.names.index(name)
            p, value = self.space[i], column_of(self.space[i], [cell])[:, None]
            if bounded and not torch.allclose(Space([p]).snap(value), value, rtol=1e-7, atol=0):
                remedy = worded("declare it otherwise", f"stop holding it with --fixed {name}=")
                raise ValueError(
                    f"{name!r} cannot be held at {listing([cell])}: it is declared as {p}. Give "
                    f"such a value, or {remedy}."
                )
            box[:, i] = Space([p]).snap(value)
        return replace(self, box=box, held=True)

    def at(self, columns: list[int], values: Tensor) -> "Region":
        """With some columns at values that nobody chose, and that may lie beyond the bounds."""
        box = self.box.clone()
        box[:, columns] = values
        levels = {i: listed for i, listed in self.levels.items() if i not in columns}
        return replace(self, box=box, levels=levels, given=tuple(columns))

    def around(self, x: Tensor, step: float) -> "Region":
        """Within a share `step` of each range from the setting `x`. Categories may still change."""
        near = self.space.from_unit(self.space.to_unit(x) + x.new_tensor([[-step], [step]]))
        free = self._unordered | self.space.idle(x)  # switching a parameter on is no move of it
        free[[rule.column for rule in self.derived]] = True
        return replace(self, box=torch.where(free, self.box, near.clamp(*self.box)))

    @property
    def _unordered(self) -> Tensor:
        return torch.tensor([isinstance(p, Categorical) for p in self.space])

    @property
    def continuous(self) -> Tensor:
        """Marks the columns that can move by any small amount."""
        marked = (self.space.spacings == 0) & self.free
        marked[[*self.levels, *(rule.column for rule in self.derived)]] = False
        return marked

    @property
    def free(self) -> Tensor:
        """Marks the columns that are not held at one value."""
        return self.box[0] < self.box[1]

    @property
    def tied(self) -> Tensor:
        """Marks the columns that are part of an equality."""
        marked = torch.zeros(len(self.space), dtype=torch.bool)
        for constraint in self.constraints:
            marked |= constraint.columns & constraint.equality
        return marked

    def complete(self, X: Tensor) -> Tensor:
        """Fills in the conditional and the derived columns. Gradients pass through."""
        X = self.space.at_rest(X)
        if not self.derived:
            return X
        columns = list(X.unbind(-1))
        for column, weights, constant in self.derived:
            columns[column] = torch.stack(columns, dim=-1) @ weights + constant
        return torch.stack(columns, dim=-1)

    def contains(self, X: Tensor, bounded: bool = True, logged: bool = False) -> Tensor:
        """Marks the rows that meet the constraints and lie in the box.

        Without `bounded`, the box counts only where it is narrower than the space. Rows that
        were `logged` by the user may miss an equality by their own rounding.
        """
        lower, upper = self.box
        margin = FLOAT32 * torch.maximum(lower.abs(), upper.abs()).minimum(X.abs() + upper - lower)
        outside = torch.stack([lower - margin > X, upper + margin < X])
        if not bounded:
            outside &= ((self.box != self.space.bounds) | (lower == upper)).unsqueeze(1)
        strays = outside.any(0)
        if bounded and logged:  # the search's own settings were snapped
            strays |= self._between_values(X)
        if self.space.conditionals:
            strays &= ~self.space.idle(X)
        invalid = strays.any(-1) | X.isnan().any(-1)
        for constraint in self.constraints:
            invalid |= constraint.broken(X, logged)
        return ~invalid

    def _between_values(self, X: Tensor) -> Tensor:
        """Marks the entries that are further from a listed value or a step than rounding goes."""
        nearest = self._snap(X.nan_to_num())
        gaps = (self.space.to_unit(X) - self.space.to_unit(nearest)).abs()
        stepped = torch.tensor([isinstance(p, Real) and bool(p.step) for p in self.space])
        stepped[list(self.levels)] = True
        return stepped & (gaps > ROUNDING * ~self._unordered)

    def nearest(self, X: Tensor) -> Tensor:
        """Valid settings near the rows of `X`. A row for which none is found is dropped."""
        X = self.repaired(X)
        return X[self.contains(X)]

    def repaired(self, X: Tensor) -> Tensor:
        """The same without dropping any, so some rows may still be invalid."""
        X = X.clamp(*self.box)
        if self.constraints:
            X = self._snap(self._onto_constraints(X, self.free))
            X = self._onto_constraints(X, self.continuous)  # makes up for what snapping moved
        return self.complete(self._snap(X))

    def sample(self, n: int, seed: int) -> Tensor:
        """Up to `n` settings, spread over the region."""
        X = self._in_box(n * (8 if self.constraints else 1), seed)
        if any(
            each.equality and isinstance(each, Compound | WhereApplicable) for each in self._curved
        ):
            X = self.repaired(X)  # or the branches that need no repair would crowd out the others
        X = X[(~self.contains(self.complete(X))).argsort(stable=True)[:n]]
        return found if len(found := self.nearest(X)) else self.any_setting()

    def everything(self) -> Tensor | None:
        """Every setting of a small discrete region, or None for any other region."""
        axes, derived = [], [rule.column for rule in self.derived]
        for i, (lower, upper, step) in enumerate(zip(*self.box, self.space.spacings, strict=True)):
            if lower == upper or i in derived:
                axes.append(lower[None])
            elif i in self.levels:
                axes.append(self.levels[i])
            elif step and (upper - lower) / step < ENUMERATED:
                axes.append(lower + step * torch.arange(math.ceil((upper - lower) / step) + 1))
            else:
                return None
        if math.prod(map(len, axes)) > ENUMERATED:
            return None
        X = self.complete(self._snap(torch.cartesian_prod(*axes).view(-1, len(axes))))
        return found.unique(dim=0) if len(found := X[self.contains(X)]) else self.any_setting()

    def inhabited(self) -> bool:
        """Whether the region holds any valid setting."""
        if len(self.nearest(self.box.mean(0, keepdim=True))):
            return True
        try:
            return bool(len(self.any_setting()))
        except ValueError:
            return False

    def any_setting(self) -> Tensor:
        """One `1 x d` setting of the region, or an error.

        An integer program settles linear constraints. Any others take a search.
        """
        origin, steps = self.space.bounds[0], self.space.spacings
        unit = steps.where(steps > 0, 1.0)
        A, b = self._inequalities
        bounds = optimize.Bounds(*((self.box - origin) / unit).numpy())
        with exclusive():  # SciPy swaps the warning filters here
            rows = optimize.LinearConstraint(A * unit, ub=b - A @ origin)
            found = optimize.milp(
                0 * origin, integrality=steps > 0, bounds=bounds, constraints=rows
            ).x
        X = self.box[:0]
        if found is not None:
            X = self.nearest(origin + unit * torch.tensor(found)[None])
        if found is not None and not len(X):
            X = self._in_box(SEARCHED, 0)
            X = self.nearest(X[(~self.contains(self.complete(X))).argsort(stable=True)[:512]])[:1]
        if not len(X):
            curved = [each.text for each in self._curved]
            doubt = f", or too few keep {listing(curved)} to find one" if curved else ""
            raise ValueError(
                "No setting meets the parameter constraints, within the bounds and the fixed "
                f"values{doubt}. Loosen one of them."
            )
        return X

    def _in_box(self, n: int, seed: int) -> Tensor:
        space, (low, high) = self.space, self.space.to_unit(self.box)
        X = space.sample(n, seed)
        scaled = space.from_unit(low + (high - low) * space.to_unit(X))
        return torch.where((self.box == space.bounds).all(0), X, scaled)

    @property
    def _curved(self) -> list[Constraint]:
        return [each for each in self.constraints if not isinstance(each, LinearConstraint)]

    def _onto_constraints(self, X: Tensor, movable: Tensor) -> Tensor:
        """Moves rows onto the constraints that they break, in turn until they keep all."""
        X = self._project(X, movable)
        for _ in range(NEWTON_STEPS if self._curved and movable.any() else 0):
            whole, all_rows = self.complete(X), torch.ones(len(X), dtype=torch.bool)
            ordered = movable & ~self._unordered
            broken = [pair for c in self._curved for pair in _to_mend(c, whole, all_rows, ordered)]
            if not broken:
                break
            for constraint, rows in broken:
                X[rows] = self._newton_step(constraint, X[rows], movable)
            X = self._project(X, movable)
        return X

    def _newton_step(self, constraint: Constraint, X: Tensor, movable: Tensor) -> Tensor:
        """The nearest point in the unit cube at which the linearised excess is zero."""
        space, (lower, upper) = self.space, self.space.to_unit(self.box)
        with torch.inference_mode(False), torch.enable_grad():
            U = space.to_unit(X).clone().requires_grad_()
            excess = constraint.excess(self.complete(space.from_unit(U)))
            (slope,) = torch.autograd.grad(excess.nansum(), U)
        U, excess, slope = (
            U.detach(),
            excess.detach().nan_to_num()[:, None],
            slope.nan_to_num(0, 0, 0),
        )
        blocked = torch.where(slope * excess > 0, lower >= U, upper <= U)
        slope = slope * (movable & ~self._unordered & ~blocked)
        size = slope.norm(dim=-1, keepdim=True).clamp_min(1e-150)
        length = excess / size + (0.0 if constraint.equality else 1e-9)  # just inside
        moved = space.from_unit(U - slope / size * length.clamp(-0.5, 0.5)).clamp(*self.box)
        return moved.where(slope != 0, X)

    @cached_property
    def _inequalities(self) -> tuple[Tensor, Tensor]:
        """The linear constraints as `A @ x <= b`."""
        linear = [each for each in self.constraints if isinstance(each, LinearConstraint)]
        rows = [[*weights.tolist(), bound] for each in linear for weights, bound in each.sides()]
        table = self.box.new_tensor(rows).view(-1, len(self.space) + 1)
        return table[:, :-1], table[:, -1]

    def _snap(self, X: Tensor) -> Tensor:
        X = self.space.snap(X.clamp(*self.box))
        steps = self.space.spacings  # rounding may have left the box by less than a step
        inward = (self.box[0] - 1e-9 * steps > X).double() - (
            self.box[1] + 1e-9 * steps < X
        ).double()
        X = self.space.snap(X + steps * inward)
        X[:, self.given] = self.box[0, self.given]
        for i, levels in self.levels.items():
            inside = levels[(levels >= self.box[0, i]) & (levels <= self.box[1, i])]
            levels = inside if len(inside) else levels
            X[:, i] = levels[(X[:, i, None] - levels).abs().argmin(-1)]
        return X

    def _project(self, X: Tensor, movable: Tensor) -> Tensor:
        """Alternating projections, on which a column moves in proportion to its range."""
        squared_ranges = ((self.box[1] - self.box[0]) * movable) ** 2
        A, b = self._inequalities
        for _ in range(PROJECTIONS if len(b) else 0):
            excess, worst = (X @ A.T - b).max(-1)
            if not (excess > 0).any():
                break
            weights = A[worst]
            blocked = torch.where(weights > 0, self.box[0] >= X, self.box[1] <= X)
            direction = weights * squared_ranges * ~blocked
            length = excess.clamp_min(0) / (direction * weights).sum(-1).clamp_min(1e-300)
            X = (X - direction * (length * (1 + SLACK)).clamp_max(1e100)[:, None]).clamp(*self.box)
        return X


def _to_mend(
    constraint: Constraint, X: Tensor, rows: Tensor, movable: Tensor
) -> Iterator[tuple[Constraint, Tensor]]:
    """The comparisons that some `rows` break, each with the rows to move onto it.

    Of alternatives, the rows take turns with those that a move could mend.
    """
    rows = rows & constraint.broken(X)
    if not rows.any():
        return
    if not isinstance(constraint, Compound):
        yield constraint, rows
        return
    parts = [part for part in constraint.parts if (part.columns & movable).any()]
    for turn, part in enumerate(parts):
        own = constraint.every | (torch.arange(len(X)) % len(parts) == turn)
        yield from _to_mend(part, X, rows & own, movable)
