"""Times and lengths of time, in the words that suit a record."""

import math

import numpy as np

from ..._inputs.record import Record
from ..wording import number

_YEAR = 365.2425  # days
_DAYS = {"Y": 360, "M": 27, "D": 0.9, "h": 0.9 / 24, "m": 0.9 / 1440, "s": 0.9 / 86400, "ms": 0}


class Clock:
    """One unit of the record's `t` is `factor` of the `unit`, which is empty for plain times."""

    def __init__(self, record: Record):
        self.t, self.frame = np.asarray(record.t, float), record._frame
        self.spacing = float(np.median(np.diff(self.t)))
        self.factor, self.unit = self.frame.duration_for(self.spacing)
        is_dated = self.frame.origin is not None and self.frame.calendar in (None, "noleap")
        if is_dated and self.unit not in ("month", "year"):
            # Where t counts equal months, its days differ in length.
            days = np.median(np.diff(self.frame.dates(self.t))) / np.timedelta64(1, "D")
            self.spacing = float(days * (self.frame.year or 1) / _YEAR)
        self._closest = float(np.diff(self.t).min())

    @property
    def units(self) -> str:
        return f"{self.unit}s" if self.unit else "units of time"

    def length(self, duration: float) -> str:
        """As in "3.2 days"."""
        count = number(duration * self.factor, 2)
        return f"{count} {self.units if count != '1' else self.unit or 'unit of time'}"

    def reach(self, duration: float) -> str:
        """The same for a range. Of one that is below the spacing, nothing more is known."""
        return "under one sample" if duration < self.spacing else self.length(duration)

    def when(self, sample: int, within: float = 0) -> str:
        """No more finely than the record needs, nor than suits a time that is only known to
        `within` so much."""
        t = self.t[sample]
        if self.frame.origin is None:
            places = 2 - math.floor(math.log10(self._closest))
            if within > 3 * self.spacing:
                places = -math.floor(math.log10(within / 3))
            return f"t = {np.format_float_positional(round(t, places), trim='-')}"
        days = max(self._closest, within / 2) / (self.frame.year or 1) * _YEAR
        resolution = next(unit for unit, least in _DAYS.items() if days >= least)
        date = self.frame.dates(t[None])[0].astype(f"datetime64[{resolution.replace('h', 'm')}]")
        return str(date).replace("T", " ")

    def between(self, first: int, last: int) -> str:
        if first == last:
            return self.when(first)
        return f"{self.when(first)} to {self.when(last).removeprefix('t = ')}"
