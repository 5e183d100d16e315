"""A sparse model, learned from a record."""
