"""The causal influence range."""
