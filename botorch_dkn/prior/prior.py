"""The result of meta-training."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_dkn._util import FilePath, count, write_atomically
from botorch_dkn.prior.contents import Contents
from botorch_dkn.prior.file import from_bytes, read_file, to_bytes
from botorch_dkn.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class DKNPrior:
    """What `meta_train` learned about a family of systems. Get one from there or from `load`.

    A prior never changes, so any number of models, optimisers and experiments can share it.
    Printing it gives a summary.
    """

    _contents: Contents

    @property
    def space(self) -> Space:
        """The parameters, in the order of the columns of `X`."""
        return self._contents.space

    @property
    def bounds(self) -> Tensor:
        """`2 x d` bounds in your units."""
        return self.space.bounds

    @property
    def minimize(self) -> bool:
        """Whether a smaller outcome is better. Predictions are never negated."""
        return self._contents.minimize

    @property
    def outcome(self) -> str | None:
        """The outcome's name, if the tasks gave one."""
        return self._contents.outcome

    @property
    def recipe(self) -> dict[str, Any]:
        """The recipe's `name` and the value of each of its options."""
        return {"name": self._contents.training.recipe, **asdict(self._contents.recipe)}

    @property
    def training_curve(self) -> list[tuple[int, float, float]]:
        """For each check during training: the step, the batches' loss and the whole tasks' loss.

        Losses are negative log likelihoods for each row.
        """
        return list(self._contents.training.curve)

    def save(self, path: FilePath) -> None:
        """Writes the prior as a safetensors file. A failure leaves any existing file intact."""
        write_atomically(path, to_bytes(self._contents))

    @classmethod
    def load(cls, path: FilePath, *, encoder: torch.nn.Module | None = None) -> "DKNPrior":
        """Reads a file that `save` wrote. Nothing in the file is executed.

        Args:
            path: The file.
            encoder: For a prior trained with your own encoder, a module of the same architecture.
                A copy of it receives the stored weights.

        Raises:
            ValueError: If the file is damaged, too large, not a prior, or of a newer format.
        """
        return cls(from_bytes(read_file(path), str(path), encoder))

    def __deepcopy__(self, memo: dict[int, Any]) -> "DKNPrior":
        return self

    def __repr__(self) -> str:
        training = self._contents.training
        lines = [
            f"DKNPrior to {'minimise' if self.minimize else 'maximise'} "
            + (self.outcome or "the outcome"),
            f"  learned from {count(training.tasks, 'task')} and {count(training.rows, 'row')}, "
            f"with outcomes from {training.lowest:.4g} to {training.highest:.4g}",
            f"  recipe {training.recipe!r}, {count(training.steps, 'step')}"
            + (", interrupted" if training.interrupted else ""),
            f"  {count(len(self.space), 'parameter')}:",
        ]
        return "\n".join(lines + [f"    {p}" for p in self.space])


def contents_of(prior: object) -> Contents:
    """The inside of a prior, for the rest of the package."""
    if not isinstance(prior, DKNPrior):
        raise TypeError(
            f"prior is a {type(prior).__name__}. Give a DKNPrior, from meta_train(tasks) or "
            "DKNPrior.load(path)."
        )
    return prior._contents
