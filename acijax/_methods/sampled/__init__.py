"""Assimilation for a `Sampled` model: sparse, noisy, averaged and missing samples."""
