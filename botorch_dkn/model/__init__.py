"""A prior and a target's data make a BoTorch model."""

from botorch_dkn.model.model import DKNModel

__all__ = ["DKNModel"]
