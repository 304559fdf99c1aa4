"""The learned networks and kernel, and their file."""

from botorch_dkn.prior.prior import DKNPrior, learned_by

__all__ = ["DKNPrior", "learned_by"]
