"""From the tables that people keep to source tasks."""

from botorch_dkn.tables.read import read_tasks

__all__ = ["read_tasks"]
