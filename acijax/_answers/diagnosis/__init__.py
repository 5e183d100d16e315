"""Whether a model fits a record, and so whether its ACI can be believed."""
