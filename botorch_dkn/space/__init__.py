"""Parameters, their encoding and constraints, and matching two spaces by name."""

from botorch_dkn.space.space import Space, resolve_space

__all__ = ["Space", "resolve_space"]
