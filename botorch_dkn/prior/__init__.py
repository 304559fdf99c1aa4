"""The learned networks and kernel, and their file."""

from botorch_dkn.prior.prior import DKNPrior, contents_of

__all__ = ["DKNPrior", "contents_of"]
