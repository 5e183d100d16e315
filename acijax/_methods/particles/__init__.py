"""A particle filter and fixed-lag smoother, for any model."""
