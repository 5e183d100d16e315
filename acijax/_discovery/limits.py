"""The searches that are refused before any work is done."""

import numpy as np

from .candidates import Candidates
from .table import Table

SAMPLES_EACH = 5  # for each candidate of an equation
_MOST_CANDIDATES = 2_000  # in an equation
_HIGHEST_DEGREE = 7


class TooLarge(ValueError):
    """A search in continuous time is past its limits, though one in discrete time may not be."""


def ways_to_shrink(candidates: Candidates) -> str:
    """Only those that are open."""
    lower = [
        name
        for name, can in (("`degree`", candidates.degree > 1), ("`seasonal`", candidates.seasonal))
        if can
    ]
    return f"fewer series, or a lower {' or '.join(lower)}" if lower else "fewer series"


def obstacle_to(candidates: Candidates, table: Table) -> str | None:
    """Why these candidates cannot be tried. It never lists them, since they may be billions."""
    seasonal = candidates.seasonal
    if seasonal and table.frame.year is None:
        return (
            "`seasonal` needs a record with dates or decimal years, but this one has plain times. "
            "Give it dates, or leave that out and state the period in `cycles`."
        )
    if seasonal and not 2 * seasonal * table.spacings.max() < table.year - 0.01:
        return (
            f"`seasonal={seasonal}` needs more than {2 * seasonal} samples a year, but a series "
            f"has {table.year / table.spacings.max():.3g}. Lower it."
        )
    if seasonal and table.span < 1.9 * table.year:
        return "The record is too short for `seasonal`, which needs two years. Leave that out."
    if candidates.degree > 100 * _HIGHEST_DEGREE:
        return f"This search is too large. Use a `degree` of at most {_HIGHEST_DEGREE}."
    count = candidates.count
    if count > _MOST_CANDIDATES or candidates.degree > _HIGHEST_DEGREE:
        return (
            f"This search is too large: each equation has {count:,} candidates. The limits are "
            f"{_MOST_CANDIDATES:,}, and a degree of {_HIGHEST_DEGREE}. Use "
            f"{ways_to_shrink(candidates)}."
        )
    if table.counts.min() < SAMPLES_EACH * count:
        return (
            f"The record is too short for {count} candidates in each equation: "
            f"{table.names[np.argmin(table.counts)]!r} has {table.counts.min()} samples, and needs "
            f"{SAMPLES_EACH * count}. Supply a longer record, or use {ways_to_shrink(candidates)}."
        )
    return None
