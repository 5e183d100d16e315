"""The family of models in discrete time with lags, and the screen that is a regression on those."""
