"""Repeatable measurements of botorch_dkn. Run `python -m benchmarks --help`."""
