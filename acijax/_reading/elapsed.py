"""Times that count from a start with no date."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .clocks import part_of
from .dates import ELAPSED, OTHER_TIMES
from .numbers import tidy
from .series import Column, Options, Times

_DAY = 86_400  # seconds


def counts_hours(column: Column) -> bool:
    return bool(re.fullmatch(r"(?i)(elapsed[ _]?)?(hours?|hrs?|hh?)", column.name))


def counts_from_the_start(columns: Sequence[Column]) -> bool:
    """Whether the first counts days or hours, and none is a year or a month."""
    first = columns[0]
    if not first.numeric or any(part_of(x.name) in ("year", "month") for x in columns):
        return False
    days = part_of(first.name) == "day" or re.search(r"(?i)day", first.name)
    return bool(days and np.nanmax(first.values) < 1e5) or counts_hours(first)


def from_clock(column: Column, options: Options, clocks: np.ndarray | None) -> Times:
    """From hours and minutes, as in 42:15, with or without seconds. Rows with different numbers in
    `clocks` were timed separately."""
    codes, distinct = pd.factorize(column.values.astype(str))
    parts = pd.Series([tidy(x) for x in distinct]).str.extract(f"^{ELAPSED.pattern}").astype(float)
    column.require(parts[0].notna().to_numpy()[codes], "hours and minutes", OTHER_TIMES)
    seconds = parts.fillna(0).to_numpy() @ [3600, 60, 1]
    heading = f"{column.name} {column.unit}"
    if parts[2].isna().all():
        if re.search(r"(?i)mm:ss|\bmin", heading) or re.search(
            r":\d\d\.\d", " ".join(distinct[:99])
        ):
            seconds = seconds / 60
        elif not re.search(r"(?i)hh?:mm|hour", heading):
            options.note(
                f"took {distinct[0]} for hours and minutes (if not, head it 'time (mm:ss)')"
            )
    seconds = seconds[codes]
    rows = pd.Series(seconds).groupby(np.zeros(len(seconds)) if clocks is None else clocks).indices
    for own in rows.values():
        seconds[own] = _past_midnight(seconds[own], column.lines[own], options)
    return in_a_fitting_unit(seconds, options)


def _past_midnight(seconds: np.ndarray, lines: np.ndarray, options: Options) -> np.ndarray:
    """A clock that goes back by nearly a day has gone on to the next."""
    steps = np.diff(seconds)
    if not (steps > 0).any():
        return seconds
    usual = np.median(steps[steps > 0])

    def turns(period: float) -> np.ndarray:
        return (steps < 0) & (steps + period > 0) & (steps + period <= min(3 * usual, period / 2))

    for period in (3600, _DAY / 2, 60 * 3600):
        if seconds.max() < 13 / 12 * period and turns(period).any() and not turns(_DAY).any():
            if len(np.unique(seconds)) == len(seconds):  # or else they are refused as repeats
                line = lines[turns(period).argmax() + 1]
                raise ValueError(
                    f"Its clock starts again on line {line}. Write the times in full, or if the "
                    "rows are evenly spaced, pass `time='rows'`."
                )
    if seconds.max() > _DAY or not turns(_DAY).any():
        return seconds
    options.note("took the clock to run on past midnight")
    return seconds + _DAY * np.r_[0, np.cumsum(turns(_DAY))]


def in_a_fitting_unit(seconds: np.ndarray, options: Options) -> Times:
    steps = np.diff(np.unique(seconds))
    usual = np.median(steps) if len(steps) else 0
    if usual < 60:
        unit, length = "second", 1
    elif usual < _DAY:
        unit, length = "hour", 3600
    else:
        unit, length = "day", _DAY
    options.note(f"counted the elapsed time in {unit}s")
    return Times(seconds / length, False, unit=unit)
