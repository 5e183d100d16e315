"""Dates for what NumPy's do not fit as they are: climate models' calendars, and fast recordings."""

from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

Dates = Shaped[np.ndarray, " time"]
Numbers = Float[np.ndarray, " time"]

CALENDARS = {  # the days in each month
    "360_day": (30,) * 12,
    "noleap": (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31),
    "all_leap": (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31),
}
_YEAR_ZERO, _DAY = np.datetime64("0000-01"), np.timedelta64(1, "D")
_BLUR = 0.02  # milliseconds, which is more than a decimal year in float64 may be off by


class Calendar:
    """Its days and its months both count from the start of year 0.

    Each day of "noleap" is a real date. The others have days that are not, so each of their years
    is spread evenly over a real one. That keeps the days equal and the seasons in place.
    """

    def __init__(self, name: str):
        self._edges = np.cumsum([0, *CALENDARS[name]])
        self._year = int(self._edges[-1])

    def days(self, months: Any) -> Numbers:
        years, month = np.divmod(months, 12)
        return years * self._year + np.interp(month, np.arange(13), self._edges)

    def months(self, days: Numbers) -> Numbers:
        years, day = np.divmod(days, self._year)
        return 12 * years + np.interp(day, self._edges, np.arange(13))

    def dates(self, days: Numbers) -> Dates:
        if self._year != 365:
            return finely(_YEAR_ZERO, days * (365.2425 / self._year * 864e5))
        month = np.floor(self.months(days + _BLUR / 864e5))
        return finely(
            _YEAR_ZERO + month.astype("timedelta64[M]"), (days - self.days(month)) * 864e5
        )

    def days_at(self, dates: Dates) -> Numbers:
        if self._year != 365:
            return (dates - _YEAR_ZERO) / _DAY * (self._year / 365.2425)
        month = dates.astype("datetime64[M]")
        return self.days((month - _YEAR_ZERO).astype(float)) + (dates - month) / _DAY


def finely(starts: Any, milliseconds: Numbers) -> Dates:
    """The dates so long after the starts.

    They are rounded to milliseconds unless that would spoil steps of under a second. A decimal year
    is then too blurred itself, so times that are even but for that blur are made even again.
    """
    whole = np.rint(milliseconds)
    dates = starts + whole * np.timedelta64(1, "ms")
    if dates.ndim != 1 or len(dates) < 3 or np.isnat(dates).any():
        return dates
    rest = milliseconds - whole
    if np.abs(np.diff(dates[:99])).min() >= np.timedelta64(1, "s") or np.abs(rest).max() < _BLUR:
        return dates
    elapsed = (dates - dates[0]).astype(float) + rest
    steps = np.diff(elapsed)
    if (usual := np.median(steps)) > 4 * _BLUR:
        counts = np.r_[0, np.cumsum(np.rint(steps / usual))]
        even = np.polyval(np.polyfit(counts, elapsed, 1), counts)
        elapsed = even if np.abs(even - elapsed).max() < _BLUR else elapsed
    return dates[0] + np.rint(1e3 * elapsed) * np.timedelta64(1, "us")
