"""What a method finds, and the lags and ranges that follow from it."""
