"""A log that has a row for each reading, as one row for each trial."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_dkn._util import cached_property, exclusive
from botorch_dkn.history.learning_curves import LearningCurves

NEARLY_WHOLE = 0.9  # of a log's longest progression: a trial that got as far was not stopped


@dataclass(frozen=True, eq=False)
class TrialRows:
    """The trial and the progression of each row. A row without a progression has final values.

    Trials are numbered in the order in which they first appear.
    """

    trial: Tensor
    progression: Tensor

    @classmethod
    @exclusive()
    def by_settings(cls, X: Tensor, progression: Tensor) -> "TrialRows":
        """Rows with equal settings belong to one trial."""
        table = pd.DataFrame(X.numpy())
        numbers = table.groupby(list(table.columns), sort=False, dropna=False).ngroup()
        return cls(torch.from_numpy(pd.factorize(numbers)[0]).long(), progression)

    @cached_property
    def first(self) -> Tensor:
        """Each trial's first row."""
        return torch.from_numpy(np.unique(self.trial.numpy(), return_index=True)[1])

    def any(self, marked: Tensor) -> Tensor:
        """Marks the trials that have a marked row."""
        return torch.bincount(self.trial[marked], minlength=len(self.first)) > 0

    def last(self, values: Tensor, known: Tensor) -> Tensor:
        """For each trial and column, the mean at the last progression where `known` is not NaN."""
        trial, shape = self.trial[:, None].expand_as(values), (len(self.first), values.shape[1])
        at = self.progression.nan_to_num(torch.inf)[:, None].where(~known.isnan(), -1.0)
        latest = at.new_zeros(shape).scatter_reduce(0, trial, at, "amax")
        counted = at == latest.gather(0, trial)
        total = at.new_zeros(shape).scatter_add(0, trial, values.where(counted, 0.0))
        return total / at.new_zeros(shape).scatter_add(0, trial, counted.double())

    def curves(self, values: Tensor) -> LearningCurves:
        """The learning curves of one outcome."""
        return LearningCurves.of(self.trial, self.progression, values, len(self.first))

    def short(self, Y: Tensor) -> Tensor:
        """Marks the trials that have no outcome near the longest progression, and no final one."""
        measured = ~Y.isnan().all(-1)
        longest = max(self.progression[measured].nan_to_num().tolist(), default=0.0)
        return ~self.any(measured & ~(self.progression < NEARLY_WHOLE * longest))
