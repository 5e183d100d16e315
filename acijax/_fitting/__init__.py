"""Parameters: estimating them, and what their uncertainty does to ACI."""
