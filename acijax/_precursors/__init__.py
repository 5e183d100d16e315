"""From a gridded record and an index to a map of precursors, with no model given."""
