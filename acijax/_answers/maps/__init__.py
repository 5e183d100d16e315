"""The ACI of every variable at once."""
