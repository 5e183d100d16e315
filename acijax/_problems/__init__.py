"""A model, a record and their roles, as a state-space problem."""
