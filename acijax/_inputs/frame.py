"""What a record's numbers mean: its calendar and its physical units."""

import dataclasses
import re
import unicodedata
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from .calendars import CALENDARS, Calendar, finely
from .model import Model

# Months count as equal twelfths of a year, so that monthly data are evenly spaced and
# a seasonal cycle keeps its phase. Shorter units count elapsed time.
_MONTHS = {"year": 12, "month": 1}
_SECONDS = {"week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
_YEAR = 365.2425 * 86400  # seconds, on average
_MILLISECOND, _MONTH = np.timedelta64(1, "ms"), np.timedelta64(1, "M")


def parse_time_unit(time_unit: str) -> tuple[float, str]:
    """Split "2 months" into (2.0, "month")."""
    words = "|".join([*_MONTHS, *_SECONDS])
    match = re.fullmatch(rf"\s*(\d*\.?\d+)?\s*({words})s?\s*", str(time_unit).lower())
    if match is None or float(match[1] or 1) == 0:
        raise ValueError(
            f"Cannot read the time unit {time_unit!r}. Write a positive number and one "
            f"of {words.replace('|', ', ')}, as in '2 months'."
        )
    return float(match[1] or 1), match[2]


@dataclasses.dataclass(frozen=True)
class Frame:
    """A hashable description of a record's axes.

    One unit of t lasts `time_unit`, and t = 0 is 1 January of the year `origin`; an
    undated record has no origin. A stored value times its scale is in its unit, unless it is
    among the `logarithms`, when its exponential is. A `foreign` record comes from a file or table,
    so its names may be in any letter case. A `calendar` is one of `CALENDARS`, whose years are
    all alike, and `None` is the usual one.
    """

    time_unit: str | None = None
    origin: int | None = None
    scales: tuple[tuple[str, float], ...] = ()
    units: tuple[tuple[str, str], ...] = ()
    foreign: bool = False
    logarithms: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    calendar: str | None = dataclasses.field(default=None, repr=False)

    @classmethod
    def of(cls, model: Model, origin: int | None = None) -> "Frame":
        """The frame in which a model's equations are written. It has dates if it is given an
        `origin`, in place of which the model may have one of its own."""
        if model.time_unit is not None:
            parse_time_unit(model.time_unit)
        scales = tuple((name, float(scale)) for name, scale in model.scales.items())
        _, logarithms, epoch = model._conventions
        if origin is not None and epoch is not None:
            origin = epoch
        units = tuple(model.units.items())
        return cls(model.time_unit, origin, scales, units, logarithms=logarithms)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Frame":
        """From `dataclasses.asdict`, after JSON has made lists of its tuples."""
        scales, units = (tuple(map(tuple, fields[key])) for key in ("scales", "units"))
        logarithms = tuple(fields.get("logarithms", ()))
        time = fields["time_unit"], fields["origin"]
        return cls(*time, scales, units, logarithms=logarithms, calendar=fields.get("calendar"))

    def scale(self, name: str) -> float:
        return dict(self.scales).get(name, 1.0)

    def unit(self, name: str) -> str:
        """Of the stored value times its scale."""
        unit = dict(self.units).get(name, "")
        if name in self.logarithms:
            return f"ln({unit})" if unit else "ln"
        return unit

    def duration(self) -> tuple[float, str]:
        """One unit of t as a count and a word: (2.0, "month"), or (1.0, "")."""
        return (1.0, "") if self.time_unit is None else parse_time_unit(self.time_unit)

    def duration_for(self, spacing: float) -> tuple[float, str]:
        """The same in the word that suits samples so far apart, if t counts years, as it does for
        dates. A model's own unit of time is kept."""
        if not self.counts_years:
            return self.duration()
        counts = {
            x: Frame(x, calendar=self.calendar).year or 1
            for x in (*_MONTHS, *_SECONDS)
            if x != "week"
        }
        word = next((x for x, count in counts.items() if spacing * count > 0.9), "second")
        return counts[word], word

    @property
    def counts_years(self) -> bool:
        return abs((self.year or 0) - 1) < 1e-9

    @property
    def year(self) -> float | None:
        """The length of a year in units of t, if those are known."""
        count, word = self.duration()
        seconds = _YEAR if self.calendar is None else 86400 * sum(CALENDARS[self.calendar])
        lengths = {x: 12 / y for x, y in _MONTHS.items()}
        lengths |= {x: seconds / y for x, y in _SECONDS.items()}
        return lengths[word] / count if word else None

    def dates(self, t: Float[np.ndarray, " time"]) -> Shaped[np.ndarray, " time"]:
        """The times of a dated record as `datetime64`: in milliseconds, or if those are too coarse
        for its steps, in microseconds."""
        count, word = self.duration()
        elapsed, start = np.asarray(t, np.float64) * count, self._start()
        if self.calendar is not None:
            calendar = Calendar(self.calendar)
            if word in _SECONDS:
                days = calendar.days(12.0 * (self.origin or 0)) + elapsed * _SECONDS[word] / 86400
            else:
                days = calendar.days(12.0 * (self.origin or 0) + elapsed * _MONTHS[word])
            return calendar.dates(days)
        if word in _SECONDS:
            return finely(start, elapsed * _SECONDS[word] * 1e3)
        whole, part = np.divmod(elapsed * _MONTHS[word], 1.0)
        month = start + whole.astype("timedelta64[M]")
        return finely(month, part * _length(month))

    def times(self, dates: Shaped[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """The inverse of `dates`."""
        count, word = self.duration()
        dates, start = np.asarray(dates), self._start()
        is_fine = dates.dtype.kind == "M" and np.datetime_data(dates.dtype)[0] in ("us", "ns")
        dates = dates.astype("datetime64[us]" if is_fine else "datetime64[ms]", copy=False)
        if self.calendar is not None:
            calendar, first = Calendar(self.calendar), 12.0 * (self.origin or 0)
            days = calendar.days_at(dates)
            if word in _SECONDS:
                return (days - calendar.days(first)) * 86400 / (_SECONDS[word] * count)
            return (calendar.months(days) - first) / (_MONTHS[word] * count)
        if word in _SECONDS:
            return (dates - start) / _MILLISECOND / (1e3 * _SECONDS[word] * count)
        # A search among the months is far faster than a calendar's arithmetic on each date.
        known = dates[~np.isnat(dates)]
        first, last = np.array([known.min(), known.max()] if known.size else [start] * 2, "M8[M]")
        edges = np.arange(first, last + 2 * _MONTH).astype(dates.dtype).view(np.int64)
        month = np.searchsorted(edges, ticks := dates.view(np.int64), "right") - 1
        part = np.where(np.isnat(dates), np.nan, (ticks - edges[month]) / np.diff(edges)[month])
        return (month + (first - start).astype(np.int64) + part) / (_MONTHS[word] * count)

    def years(self, t: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """Times as decimal years, from year 0 if the record is undated."""
        return DECIMAL_YEARS.times(self.dates(t))

    def _start(self) -> np.datetime64:
        return np.datetime64(12 * ((self.origin or 0) - 1970), "M")


def same_unit(first: str, second: str) -> bool:
    """Whether two labels are spellings of one unit. Kelvins pass for degrees Celsius,
    since they are the same for an anomaly."""

    def spelled(label: str) -> str:
        label = unicodedata.normalize("NFKC", label).lower().replace("−", "-").replace("μ", "u")
        label = re.sub(r"[\s_.*^°]|deg(rees?)?", "", label)
        label = re.sub(r"sec(ond)?s?", "s", re.sub(r"met(er|re)s?", "m", label))
        label = label.replace("s-1", "/s")
        return "c" if label in ("celsius", "k", "kelvin") else label

    return spelled(first) == spelled(second)


def _length(month: Shaped[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """Milliseconds in each month."""
    return ((month + _MONTH).astype("datetime64[ms]") - month) / _MILLISECOND


DECIMAL_YEARS = Frame(time_unit="year", origin=0)
