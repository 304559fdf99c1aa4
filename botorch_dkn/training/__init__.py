"""`meta_train`: the warp, batches, the loop, the sources' curves, context, and calibration."""
