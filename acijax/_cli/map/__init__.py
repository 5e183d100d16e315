"""`acijax map`."""
