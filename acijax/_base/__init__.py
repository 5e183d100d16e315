"""Arrays, names, trees, progress, and checks as data."""
