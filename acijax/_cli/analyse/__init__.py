"""`acijax analyse`: from a file to a report."""
