"""A record whose means have periods of several rows, brought onto the longest of those."""

import numpy as np
from jaxtyping import Float

from .._base.checks import warn_user
from .._base.names import listing
from .._inputs.record import Record, framed, spans_of
from .._inputs.times import exact_times

_COVERED = 0.8  # the share of a period that a series must have values for


def on_longest_periods(
    records: list[Record], averaged: tuple[str, ...]
) -> tuple[list[Record], tuple[str, ...]]:
    """The records, and the series that are then means. The search compares series row by row, so
    where some have periods of their own, all are averaged over those."""
    if not any(spans_of(record, averaged) for record in records):
        return records, averaged
    names = sorted({name for record in records for name in spans_of(record, averaged)})
    warn_user(
        f"The means of {listing(names)} are over several rows, so the search averages every series "
        "over the longest of those periods. What is faster than that will not be found."
    )
    return [_coarsened(record, averaged) for record in records], records[0].variables


def _coarsened(record: Record, averaged: tuple[str, ...]) -> Record:
    t = exact_times(record.t, record._residual)
    values = {name: np.asarray(x, float) for name, x in record.values.items()}
    starts = {name: np.flatnonzero(~np.isnan(x)) for name, x in values.items()}
    spans = {name: np.ones(len(t)) for name in averaged} | spans_of(record, averaged)
    ends = {name: starts[name] + np.asarray(spans[name], int)[starts[name]] for name in averaged}
    longest = max(averaged, key=lambda name: np.median(ends[name] - starts[name]))
    edges = np.union1d(starts[longest], ends[longest])
    edges = edges[edges < len(t)]

    def mean_of(name: str) -> Float[np.ndarray, " edges"]:
        x, own = values[name], starts[name]
        last = np.maximum(np.searchsorted(own, np.arange(len(t) - 1), "right") - 1, 0)
        if name in averaged:
            heights, covered = x[own][last], np.arange(len(t) - 1) < ends[name][last]
        else:
            heights = np.interp((t[1:] + t[:-1]) / 2, t[own], x[own])
            steps = np.diff(t[own], append=np.inf)
            covered = steps[last] < 1.5 * np.median(steps)
        weights = np.diff(t) * (covered & (np.arange(len(t) - 1) >= own[0]))
        total, length = (np.diff(np.r_[0, y.cumsum()][edges]) for y in (weights * heights, weights))
        enough = length >= _COVERED * np.diff(t[edges])
        return np.append(total / np.where(enough, length, np.nan), np.nan)

    means = {name: mean_of(name) if len(starts[name]) else x[edges] for name, x in values.items()}
    means[longest] = values[longest][edges]
    return framed(Record(t[edges][:-1], {name: x[:-1] for name, x in means.items()}), record._frame)
