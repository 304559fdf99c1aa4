"""Covers the space while there is too little data for a plain Gaussian process."""

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import ModelList
from torch import Tensor

from botorch_dkn.space import Space

REFERENCES = 512


class Coverage(AcquisitionFunction):
    """How much nearer a new trial brings the average setting to its nearest trial.

    Unlike the distance from the other trials, this does not favour corners.
    """

    def __init__(self, space: Space, visited: Tensor, references: Tensor) -> None:
        super().__init__(ModelList())
        self.space, self.references = space, space.encode(references)
        gaps = torch.cdist(self.references, space.encode(visited)).square()
        self.gaps = gaps.amin(-1) if len(visited) else torch.full_like(references[:, 0], 1e3)

    def forward(self, X: Tensor) -> Tensor:
        """Maps `batch_shape x 1 x d` settings to `batch_shape` scores."""
        gaps = torch.cdist(self.space.encode(X).squeeze(-2), self.references).square()
        return -gaps.minimum(self.gaps).mean(-1)
