"""Validated logs: past tasks, their context, a target's trials, and what counts as failed."""
