"""Records from files and tables. pandas and xarray load only when they are needed."""
