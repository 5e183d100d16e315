"""The problem of a `Sampled` model, which is seen only at the record's times."""
