"""The problem of a plain model, whose record is a fine, exact path."""
