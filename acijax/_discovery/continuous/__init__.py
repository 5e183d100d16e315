"""The family of stochastic differential equations, with and without hidden drivers."""
