"""A log that has a row for each reading, as one row for each trial."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_dkn._util import cached_property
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
        """For each trial and column, the value in the latest row in which `known` is not NaN."""
        order = self.progression.nan_to_num(torch.inf).argsort(stable=True)
        ranks = torch.arange(len(order))[:, None].where(~known[order].isnan(), -1)
        latest = ranks.new_full((len(self.first), ranks.shape[1]), -1)
        latest.scatter_reduce_(0, self.trial[order, None].expand_as(ranks), ranks, "amax")
        return values[order].gather(0, latest.clamp_min(0)).where(latest >= 0, torch.nan)

    def curves(self, values: Tensor) -> LearningCurves:
        """The learning curves of one outcome."""
        return LearningCurves.of(self.trial, self.progression, values, len(self.first))

    @property
    def short(self) -> Tensor:
        """Marks the trials that have neither got near the longest progression, nor final values."""
        if not len(self.trial):
            return self.any(self.trial > 0)
        longest = self.progression.nan_to_num().max()
        return ~self.any(~(self.progression < NEARLY_WHOLE * longest))
