"""Ask and tell, and the policy against misleading history."""

from botorch_dkn.optimizer.optimizer import DKNOptimizer

__all__ = ["DKNOptimizer"]
