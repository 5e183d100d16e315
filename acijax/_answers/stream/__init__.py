"""ACI on data that keep arriving."""
