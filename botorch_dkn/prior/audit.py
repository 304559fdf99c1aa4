"""What a prior says of the tasks that it was trained on."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from botorch_dkn._util import exclusive
from botorch_dkn.history.context import Context, as_context

FIGURES = ("rows", "lowest", "highest", "agreement")


@dataclass(frozen=True)
class Roster:
    """The name and the context of each task, in the order in which they were given."""

    names: tuple[str, ...]
    contexts: tuple[Context, ...]

    @classmethod
    def of(cls, names: Iterable[str], contexts: Iterable[Context]) -> "Roster":
        """A name that comes again gets a number."""
        seen, distinct = Counter[str](), []
        for name in names:
            while seen[own := f"{name} ({seen[name]})" if seen[name] else name]:
                seen[name] += 1
            seen[own] += 1
            seen[name] += own == name
            distinct.append(own)
        return cls(tuple(distinct), tuple(contexts))

    def to_tensor(self) -> Tensor:
        """The bytes of its JSON. A file's header has no room for so many names."""
        text = json.dumps(dict(zip(self.names, self.contexts, strict=True)))
        return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)

    @classmethod
    def from_tensor(cls, stored: Tensor) -> "Roster":
        """The inverse of `to_tensor`."""
        contexts = json.loads(stored.numpy().tobytes())
        return cls(tuple(contexts), tuple(map(as_context, contexts.values())))


class Ledger(NamedTuple):
    """One outcome in each of a roster's `T` tasks.

    Attributes:
        figures: Their `T x 4` `FIGURES`, NaN for one that is not known.
        shares: Rows of a task's place, a curve's place, and that task's share of that curve.
    """

    figures: Tensor
    shares: Tensor

    def by_task(self, weights: Tensor) -> Tensor:
        """Weights of the curves as weights of the tasks."""
        task, curve, share = self.shares.T
        return weights.new_zeros(len(self.figures)).index_add(
            0, task.long(), share * weights[curve.long()]
        )

    def check(self, tasks: int, curves: int) -> None:
        """Refuses one from a file that does not fit its prior."""
        shaped = self.figures.shape == (tasks, len(FIGURES)) and self.shares.shape[1:] == (3,)
        ends = self.shares.new_tensor([tasks, curves, 1 + 1e-9])
        if not (shaped and ((self.shares >= 0) & (self.shares < ends)).all()):
            raise ValueError("its list of sources does not fit its curves")


@exclusive()
def sources_table(roster: Roster, ledger: Ledger, variables: Sequence[str]) -> pd.DataFrame:
    """The figures, and then the context. A name that is taken already gets an underscore."""
    index = pd.Index(roster.names, name="task")
    table = pd.DataFrame(ledger.figures.numpy().copy(), index, list(FIGURES))
    table["rows"] = table["rows"].astype("Int64" if table["rows"].isna().any() else int)
    stated = pd.DataFrame(list(roster.contexts), index)
    for name in dict.fromkeys([*variables, *stated]):
        table[name + "_" * (name in FIGURES)] = stated.get(name)
    return table
