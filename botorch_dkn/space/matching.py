"""Maps a target's parameters to the prior's, and measures how new a setting is to the prior."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import listing
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real, spacing
from botorch_dkn.space.space import Space

OVERHANG = 0.05  # a log never quite reaches its bounds, so a target this much wider is no news
# A block maps a column of the target to encoded columns of the prior, and their novelty.
Block = Callable[[Tensor], tuple[Tensor, Tensor]]


class SpaceMap:
    """Matches parameters by name, or by position where either side has no names.

    Args:
        known: The prior's space.
        space: The target's space.

    Attributes:
        columns: The target's column for each of the prior's parameters.
        unknown: The target's columns that the prior never saw.
        notes: What is new to the prior, in words.
    """

    def __init__(self, known: Space, space: Space) -> None:
        self.known, self.space, self.notes = known, space, list[str]()
        by_name = set(known.names) <= set(space.names)
        varied = [i for i, p in enumerate(space) if p.lower < p.upper]
        if by_name:
            columns = [space.names.index(name) for name in known.names]
        elif (known.positional or space.positional) and len(known) in (len(space), len(varied)):
            columns = varied if len(known) < len(space) else list(range(len(known)))
        else:
            lacking = [name for name in known.names if name not in space.names]
            remedy = (
                f"The prior has no names, so it needs exactly {len(known)} parameters, in order."
                if known.positional
                else f"Add {listing(lacking)}; equal bounds or fixed= hold a parameter at a value."
            )
            raise ValueError(
                f"The prior has the parameters {listing(known.names, 50)}, but the target has "
                f"{listing(space.names, 50)}. {remedy}"
            )
        self._blocks = [(i, self._block(p, space[i])) for i, p in zip(columns, known, strict=True)]
        self.columns = dict(zip(known.names, columns, strict=True))
        self.unknown = [i for i in varied if i not in columns]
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
            if own.lower < own.upper and not spacing(own) and len(p.choices) > 1:
                self.notes.append(
                    f"The prior knows {own.name!r} only at {listing(p.choices)}: the rest is "
                    "modelled as unknown."
                )
            return partial(_by_value, torch.tensor(p.choices, dtype=torch.float64))
        self._note_range(p, own.name, own.lower, own.upper)
        return partial(_numeric, Space([p]))

    def _table(self, p: Parameter, own: Categorical) -> tuple[Tensor, Tensor]:
        if isinstance(p, Categorical):
            matches = torch.tensor(
                [[i == at for i in range(p.upper + 1)] for at in map(p.index, own.choices)]
            )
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
        if (ends - 0.5).abs().max() > 0.5 + OVERHANG:
            self.notes.append(
                f"{name!r} runs from {lower:g} to {upper:g}, and the prior knows {p.lower:g} to "
                f"{p.upper:g}: the rest is modelled as unknown."
            )


def _mismatch(p: Parameter, own: Parameter) -> str:
    return f"The prior has {p}, but the target has {own}. Declare it the same way in both."


def _numeric(known: Space, x: Tensor) -> tuple[Tensor, Tensor]:
    u = known.to_unit(x)
    inside = u.clamp(0, 1)
    excess = u - inside
    reach = assumptions.TREND_REACH
    return inside + reach * torch.tanh(excess / reach), 2 * torch.tanh(2 * excess.abs())


def _one_hot(matches: Tensor) -> tuple[Tensor, Tensor]:
    """An unseen category is the average of the known ones."""
    unseen = ~matches.any(-1, keepdim=True)
    weights = (matches | unseen).double()
    return weights / weights.sum(-1, keepdim=True), assumptions.UNSEEN * unseen.double()


def _by_value(values: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    return _one_hot(torch.isclose(x, values.to(x), atol=0))


def _by_index(own: Space, table: Tensor, novelty: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    chosen = own.encode(x)
    return chosen @ table.to(x), chosen @ novelty.to(x)
