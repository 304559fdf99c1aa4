"""Maps a target's parameters to the prior's, and measures how new a setting is to the prior."""

import difflib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress

import torch
from torch import Tensor

from botorch_dkn import assumptions
from botorch_dkn._util import listing, shown
from botorch_dkn.space.parameters import Categorical, Integer, Parameter, Real, spacing
from botorch_dkn.space.space import Space
from botorch_dkn.space.values import number_in, places_of
from botorch_dkn.wording import option

OVERHANG = 0.05  # a log never quite reaches its bounds, so a target this much wider is no news
UNKNOWN = "Its effect is unknown, and will be learned from the new trials."
UNKNOWN_REST = "The effect of other values is unknown, and will be learned from the new trials."
# A block maps a column of the target to encoded columns of the prior, and their novelty.
Block = Callable[[Tensor], tuple[Tensor, Tensor]]


class SpaceMap:
    """Matches parameters by name, or by position where either side has no names.

    Args:
        known: The prior's space.
        space: The target's space.
        usual: The history's usual setting, for the parameters that the target lacks.
        conditions: The prior's parameters whose values the world sets, so that they have no bounds.

    Attributes:
        columns: The target's column for each of the prior's parameters.
        unknown: The target's columns that the prior never saw.
        notes: What is new to the prior, in words.
        novel: Whether any setting can be new to the prior.
    """

    def __init__(
        self,
        known: Space,
        space: Space,
        usual: Tensor | None = None,
        conditions: Sequence[str] = (),
    ) -> None:
        self.known, self.space, self.notes = known, space, list[str]()
        self.columns, self.conditions = _columns(known, space, usual is not None), conditions
        blocks = {
            p.name: (i, self._block(p, space[i]))
            for p in known
            if (i := self.columns.get(p.name)) is not None
        }
        varied = [i for i, p in enumerate(space) if p.lower < p.upper]
        self.unknown = [i for i in varied if i not in self.columns.values()]
        if self.unknown:
            names = listing(space.names[i] for i in self.unknown)
            self.notes.append(f"The prior never saw {names}. {UNKNOWN}")
        self.novel = bool(self.notes or conditions)
        for place, p in enumerate(known):
            if usual is not None and p.name not in self.columns:
                blocks[p.name] = 0, self._held(p, usual[place].view(1, 1))
        self._blocks = [blocks[name] for name in known.names]

    def _held(self, p: Parameter, value: Tensor) -> Block:
        own = Space([p])
        (usual,) = own.to_dicts(value)[0].values()
        self.notes.append(
            f"The target lacks {p.name!r}, so the prior takes it to be at the history's usual "
            f"value, {listing([usual]) if isinstance(usual, str) else shown(usual)}."
        )
        return partial(_constant, own.encode(value))

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`n x d` settings as the prior encodes them, and their `n x 1` novelty, 0 or more."""
        if self.space is self.known:
            return self.known.encode(X), self._beyond_the_history(X)
        U, novelty = zip(*(block(X[:, i, None]) for i, block in self._blocks), strict=True)
        return torch.cat(U, dim=-1), torch.stack(novelty).sum(0) + bool(self.unknown)

    def _beyond_the_history(self, X: Tensor) -> Tensor:
        """The novelty of settings in the prior's own space, which only a condition can have."""
        if not self.conditions:
            return X.new_zeros(len(X), 1)
        U = self.known.to_unit(X)[:, [self.columns[name] for name in self.conditions]]
        return _novelty(U).sum(-1, keepdim=True)

    def _block(self, p: Parameter, own: Parameter) -> Block:
        if isinstance(own, Categorical):
            return partial(_by_index, Space([own]), *self._table(p, own))
        if isinstance(p, Categorical):
            if (numbers := _numbers_of(p)).isnan().all():
                raise ValueError(_mismatch(p, own))
            if own.lower < own.upper and not spacing(own) and len(p.choices) > 1:
                self.notes.append(
                    f"The prior knows {own.name!r} only at {listing(p.choices)}. {UNKNOWN_REST}"
                )
            return partial(_by_value, numbers)
        if p.name in self.conditions:
            return partial(_extrapolated, Space([p]))
        self._note_range(p, own.name, own.lower, own.upper)
        return partial(_numeric, Space([p]))

    def _table(self, p: Parameter, own: Categorical) -> tuple[Tensor, Tensor]:
        if isinstance(p, Categorical):
            places = places_of(own.choices, p.choices)
            matches = torch.tensor([[i == at for i in range(p.upper + 1)] for at in places])
            self._note_unseen(own, ~matches.any(-1))
            return _one_hot(matches)
        values = _numbers_of(own)[:, None]
        if (words := values.isnan()).all():
            raise ValueError(_mismatch(p, own))
        self._note_range(p, own.name, float(values[~words].min()), float(values[~words].max()))
        self._note_unseen(own, words[:, 0])
        encoded, novelty = _numeric(Space([p]), values)
        return encoded.where(~words, 0.5), novelty.where(~words, assumptions.UNSEEN)

    def _note_unseen(self, own: Categorical, marked: Tensor) -> None:
        if unseen := list(compress(own.choices, marked)):
            self.notes.append(f"The prior never saw {listing(unseen)} for {own.name!r}. {UNKNOWN}")

    def _note_range(self, p: Real | Integer, name: str, lower: float, upper: float) -> None:
        ends = Space([p]).to_unit(torch.tensor([[lower], [upper]], dtype=torch.float64))
        if (ends - 0.5).abs().max() > 0.5 + OVERHANG:
            self.notes.append(
                f"{name!r} runs from {lower:g} to {upper:g}, and the prior knows {p.lower:g} to "
                f"{p.upper:g}. {UNKNOWN_REST}"
            )


def _columns(known: Space, space: Space, may_lack: bool) -> dict[str, int]:
    """The target's column for each of the prior's parameters that it has."""
    named = {name: space.names.index(name) for name in known.names if name in space.names}
    varied = [i for i, p in enumerate(space) if p.lower < p.upper]
    if len(named) == len(known):
        return named
    if (known.positional or space.positional) and len(known) in (len(space), len(varied)):
        columns = varied if len(known) < len(space) else range(len(known))
        return dict(zip(known.names, columns, strict=True))
    lacking = [name for name in known.names if name not in named]
    others = [name.casefold() for name in space.names if name not in named]
    misspelt = any(
        difflib.get_close_matches(name.casefold(), others, cutoff=0.8) for name in lacking
    )
    if may_lack and named and not misspelt and not known.positional:
        return named
    remedy = (
        f"The prior has no names, so it needs exactly {len(known)} parameters, in order."
        if known.positional
        else f"Add {listing(lacking)}; equal bounds or {option('fixed')} hold one at a value."
    )
    raise ValueError(
        f"The prior has the parameters {listing(known.names, 50)}, but the target has "
        f"{listing(space.names, 50)}. {remedy}"
    )


def _numbers_of(p: Categorical) -> Tensor:
    return torch.tensor(list(map(number_in, p.choices)), dtype=torch.float64)


def _mismatch(p: Parameter, own: Parameter) -> str:
    return f"The prior has {p}, but the target has {own}. Declare it the same way in both."


def _numeric(known: Space, x: Tensor) -> tuple[Tensor, Tensor]:
    u = known.to_unit(x)
    inside = u.clamp(0, 1)
    length = assumptions.TREND_LENGTH
    return inside + length * torch.tanh((u - inside) / length), _novelty(u)


def _extrapolated(known: Space, x: Tensor) -> tuple[Tensor, Tensor]:
    """A condition's trend carries on in full, since no search can chase it out of the history."""
    return (u := known.to_unit(x)), _novelty(u)


def _novelty(u: Tensor) -> Tensor:
    return 2 * torch.tanh(2 * (u - u.clamp(0, 1)).abs())


def _constant(encoded: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    return encoded.to(x).expand(len(x), -1), torch.zeros_like(x)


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
