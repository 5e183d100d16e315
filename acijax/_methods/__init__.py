"""The ways to assimilate a record."""
