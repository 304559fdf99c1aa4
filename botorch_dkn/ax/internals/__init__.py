"""Every use of an underscored Ax name is in this folder. Check it first against a new Ax."""
