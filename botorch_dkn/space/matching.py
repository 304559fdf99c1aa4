"""Maps a target's parameters to the prior's, and measures how new a setting is to the prior."""

from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from botorch_dkn._util import listing
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real, Value
from botorch_dkn.space.space import Space

REACH = 0.15  # how far beyond the prior's bounds, as a share of their range, its trends carry on

# A block maps a column of the target to encoded columns of the prior, and their novelty.
Block = Callable[[Tensor], tuple[Tensor, Tensor]]


class Bridge:
    """Matches parameters by name, or by position where either side has no names.

    Args:
        known: The prior's space.
        space: The target's space.
        fixed: Values of parameters that the target holds constant, so has no column for.

    Attributes:
        unknown: The target's columns that the prior never saw.
        notes: What had to be bridged, in words.
    """

    def __init__(
        self, known: Space, space: Space, fixed: Mapping[str, Value] | None = None
    ) -> None:
        self.known, self.space, self.notes = known, space, list[str]()
        fixed = fixed or {}
        by_name = all(name in space.names or name in fixed for name in known.names)
        if not by_name and not (
            (known.positional or space.positional) and len(known) == len(space)
        ):
            lacking = [name for name in known.names if name not in [*space.names, *fixed]]
            remedy = (
                f"The prior has no names, so it needs exactly {len(known)} parameters, in order."
                if known.positional
                else f"Add {listing(lacking)}, fixed if need be, or train a prior without."
            )
            raise ValueError(
                f"The prior has the parameters {listing(known.names, 50)}, but the target has "
                f"{listing([*space.names, *fixed], 50)}. {remedy}"
            )
        self._blocks: list[tuple[int, Block]] = []
        used = set()
        for i, p in enumerate(known):
            if by_name and p.name in fixed:
                table, novelty = self._table(p, Categorical(p.name, [fixed[p.name]]))
                self._blocks.append((0, partial(_constant, table, novelty)))
            else:
                used.add(column := space.names.index(p.name) if by_name else i)
                self._blocks.append((column, self._block(p, space[column])))
        self.unknown = [i for i in range(len(space)) if i not in used]
        if self.unknown:
            names = listing(space.names[i] for i in self.unknown)
            self.notes.append(f"The prior never saw {names}: its effect is modelled as unknown.")

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`n x d` settings as the prior encodes them, and their `n x 1` novelty, 0 or more."""
        if self.space is self.known:
            return self.known.encode(X), X.new_zeros(len(X), 1)
        U, novelty = zip(*(block(X[:, i, None]) for i, block in self._blocks), strict=True)
        return torch.cat(U, dim=-1), torch.stack(novelty).sum(0) + bool(self.unknown)

    def _block(self, p: Parameter, own: Parameter) -> Block:
        if isinstance(own, Categorical):
            return partial(_by_index, Space([own]), *self._table(p, own))
        if isinstance(p, Categorical):
            if any(isinstance(choice, str) for choice in p.choices):
                raise ValueError(_mismatch(p, own))
            return partial(_by_value, torch.tensor(p.choices, dtype=torch.float64))
        self._note_range(p, own.name, own.lower, own.upper)
        return partial(_numeric, Space([p]))

    def _table(self, p: Parameter, own: Categorical) -> tuple[Tensor, Tensor]:
        if isinstance(p, Categorical):
            matches = torch.tensor([[_same(a, b) for b in p.choices] for a in own.choices])
            if unseen := [c for c, row in zip(own.choices, matches, strict=True) if not row.any()]:
                self.notes.append(
                    f"The prior never saw {listing(unseen)} for {own.name!r}: modelled as unknown."
                )
            return _one_hot(matches)
        if any(isinstance(choice, str) for choice in own.choices):
            raise ValueError(_mismatch(p, own))
        values = torch.tensor(own.choices, dtype=torch.float64)[:, None]
        self._note_range(p, own.name, float(values.min()), float(values.max()))
        return _numeric(Space([p]), values)

    def _note_range(self, p: Real | Integer, name: str, lower: float, upper: float) -> None:
        ends = Space([p]).to_unit(torch.tensor([[lower], [upper]], dtype=torch.float64))
        # A log never quite reaches its bounds, so a slightly wider target is no news.
        if (ends - 0.5).abs().max() > 0.55:
            self.notes.append(
                f"{name!r} runs from {lower:g} to {upper:g}, and the prior knows {p.lower:g} to "
                f"{p.upper:g}: the rest is modelled as unknown."
            )


def _same(a: Value, b: Value) -> bool:
    """Equality, allowing for a table that spelled a number or a boolean as text."""
    return a == b or (isinstance(a, str) != isinstance(b, str) and str(a).lower() == str(b).lower())


def _mismatch(p: Parameter, own: Parameter) -> str:
    return f"The prior has {p}, but the target has {own}. Declare it the same way in both."


def _numeric(known: Space, x: Tensor) -> tuple[Tensor, Tensor]:
    u = known.to_unit(x)
    inside = u.clamp(0, 1)
    excess = u - inside
    return inside + REACH * torch.tanh(excess / REACH), 2 * torch.tanh(2 * excess.abs())


def _one_hot(matches: Tensor) -> tuple[Tensor, Tensor]:
    """An unseen category is the average of the known ones."""
    unseen = ~matches.any(-1, keepdim=True)
    weights = (matches | unseen).double()
    return weights / weights.sum(-1, keepdim=True), 1.5 * unseen.double()


def _by_value(values: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    return _one_hot(torch.isclose(x, values.to(x), atol=0))


def _by_index(own: Space, table: Tensor, novelty: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    chosen = own.encode(x)
    return chosen @ table.to(x), chosen @ novelty.to(x)


def _constant(table: Tensor, novelty: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    return table.to(x).expand(len(x), -1), novelty.to(x).expand(len(x), -1)
