"""The time in which a learned model is written."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._inputs.frame import Frame
from .._inputs.record import Record
from .._inputs.times import exact_times

Times = Float[np.ndarray, " time"]


def common_clock(records: list[Record]) -> tuple[list[Times], Frame]:
    """Each record's times, and their frame. Months are equal twelfths of a record's year, which
    makes days unequal, so days count toward a year of fixed length instead."""
    frame = dataclasses.replace(records[0]._frame, foreign=False)
    times = [exact_times(record.t, record._residual) for record in records]
    if frame.origin is None:
        return times, frame
    dates = [record._frame.dates(t) for record, t in zip(records, times, strict=True)]
    for i, record in enumerate(records):
        if (record._frame.duration(), record._frame.origin) != (frame.duration(), frame.origin):
            times[i] = frame.times(dates[i])
    if frame.duration() == (1, "year"):
        first = int(min(frame.years(t[:1])[0] for t in times))
        elapsed = dataclasses.replace(frame, time_unit="365.2425 days", origin=first)
        others = [elapsed.times(x) for x in dates]
        # Within one month the two are equally even, and rows that are under a month apart are days.
        margin = 1e-4 if np.median(_steps(times)) < 1 / 15 else -1e-4
        if _steps(others).min() > 0 and _unevenness(others) < _unevenness(times) + margin:
            return others, elapsed
    return times, frame


def end_to_end(times: list[Times], frame: Frame, step: float) -> Times:
    """In steps, with each record after the one before, and in its own season."""
    period, end, shifted = frame.year or step, -step, []
    for t in times:
        start = t[0] if frame.year is None else t[0] // period * period
        shifted.append(t - start + period * np.ceil((end + step) / period))
        end = shifted[-1][-1]
    return np.concatenate(shifted) / step


def _steps(times: list[Times]) -> Float[np.ndarray, " steps"]:
    return np.concatenate([np.diff(t) for t in times])


def _unevenness(times: list[Times]) -> float:
    """How far the steps are from whole multiples of the usual one."""
    ratios = _steps(times) / np.median(_steps(times))
    return float(np.abs(ratios - np.round(ratios)).mean())
