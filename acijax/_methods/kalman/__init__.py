"""Exact Bayes for conditional Gaussian systems."""
