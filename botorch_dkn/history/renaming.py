"""Parameters and outcomes that had other names in some past systems."""

import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from botorch_dkn._util import listing, unknown_name
from botorch_dkn.history.task import SourceTask
from botorch_dkn.space import Space
from botorch_dkn.space.parameters import Parameter


class Renaming(dict[str, str]):
    """New names by old ones. Any other name stays as it is.

    The `optional` old names are known to occur elsewhere than in the sources at hand.
    """

    def __init__(self, names: Mapping[str, str], optional: Collection[str] = ()) -> None:
        super().__init__(names)
        self.optional = optional

    @classmethod
    def of(cls, rename: Any) -> "Renaming":
        """From a reader's `rename`, which may be None."""
        if isinstance(rename, Renaming):
            return rename
        pairs: Any = (rename or {}).items() if isinstance(rename or {}, Mapping) else [(None, None)]
        if not all(isinstance(name, str) for pair in pairs for name in pair):
            raise ValueError(
                f"rename is {rename!r:.60}. Give each old name with its new one, as "
                "{'lr': 'rate'}."
            )
        return cls(dict(pairs))

    def new(self, name: str) -> str:
        """What a name is now."""
        return self.get(name, name)

    def old(self, name: str, own: Iterable[str]) -> str:
        """What a source that has some names of its `own` calls a new name."""
        return next((each for each in own if self.new(each) == name), name)

    def check_used(self, known: Collection[str]) -> None:
        """Refuses an old name that no source has, since that is a slip."""
        if unused := [name for name in self if name not in known and name not in self.optional]:
            raise unknown_name("old name", unused[0], known)

    def parameter(self, p: Parameter) -> Parameter:
        """A parameter, and the parents that it depends on, under their new names."""
        rules = p.active_when and {self.new(name): when for name, when in p.active_when.items()}
        return replace(p, name=self.new(p.name), active_when=rules)

    def task(self, task: SourceTask) -> SourceTask:
        """A task under the new names."""
        if not self:
            return task
        for names in (task.space.names if task.space else [], task.outcomes):
            if both := [n for n in names if sum(self.new(m) == self.new(n) for m in names) > 1]:
                raise ValueError(
                    f"Task {task.name!r} has both {listing(both)}, so they cannot get one name. "
                    "Read that task by itself, without renaming them."
                )
        renamed = copy.copy(task)
        renamed.space = task.space and Space(map(self.parameter, task.space))
        renamed.outcomes = list(map(self.new, task.outcomes))
        renamed.conditions = list(map(self.new, task.conditions))
        renamed.context, renamed.constants = self._keys(task.context), self._keys(task.constants)
        renamed.minimizes = self._keys(task.minimizes)
        units, idle = self._keys(task.conventions.units), self._keys(task.conventions.idle)
        renamed.conventions = replace(task.conventions, units=units, idle=idle)
        return renamed

    def _keys(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {self.new(name): value for name, value in values.items()}
