"""The strength of a link through time, from a record that has its cause."""
