"""One run as its user states it, and its file."""
