"""The parts of meta-training: cleaning the tasks, batches, the loop, and the sources' curves."""
