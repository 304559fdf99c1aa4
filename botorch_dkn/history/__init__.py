"""Validated logs: past tasks, facts about them, a target's trials, and what counts as failed."""
