"""`meta_train`: the warp, batches, the loop, the sources' curves, facts, and calibration."""
