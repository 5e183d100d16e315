"""CIR: from δ at every lag to the ranges."""
