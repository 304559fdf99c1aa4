"""Meta-training: cleaning the tasks, batches, the loop, and the prior that comes out."""

from botorch_dkn.training.train import meta_train

__all__ = ["meta_train"]
