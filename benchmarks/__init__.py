"""Timings beside peers, and slow checks of accuracy. Run `python -m benchmarks`."""
