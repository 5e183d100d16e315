"""Atomic writes, archives, and the versions of stored formats."""
