"""Whether a history will help. The plots are in `botorch_dkn.plots`, as they need Matplotlib."""

from botorch_dkn.diagnostics.crossvalidation import diagnose

__all__ = ["diagnose"]
