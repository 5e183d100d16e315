"""What a user brings: models, records, priors, and simulation."""
