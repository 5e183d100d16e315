"""Densities of one unobserved variable on a grid."""
