"""The times of a field and of an index, on one even grid of rows."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from .._base.names import listing

_UNEVEN = 0.25  # of a step, which allows for a leap day in a pentad
_MONTH = 30.44  # days


def _is_dated(axis: xr.DataArray) -> bool:
    return axis.dtype.kind == "M" or (
        axis.size > 0 and hasattr(axis.to_numpy().flat[0], "calendar")
    )


def with_time_first(data: xr.DataArray, what: str) -> xr.DataArray:
    """With its times in order, along a first axis that is called "time"."""
    dims = [dim for dim in data.dims if dim in data.coords]
    found = [dim for dim in dims if _is_dated(data[dim])]
    found = found or [dim for dim in dims if str(dim).lower() in ("time", "t")]
    if len(found) != 1:
        raise ValueError(
            f"The {what} has no time, or more than one: its axes are "
            f"{listing([*map(str, data.dims)])}. It needs one axis with dates, or with numbers and "
            "the name 'time'."
        )
    if found[0] != "time":
        data = data.drop_vars("time", errors="ignore").rename({found[0]: "time"})
    if data.sizes["time"] < 2 or data["time"].isnull().any():
        raise ValueError(f"The {what} has a missing time, or only one. Give each row a time.")
    return data.transpose("time", ...).sortby("time")


class Times(NamedTuple):
    """`elapsed` is in days if they are dated. Then they also have `months` and `years`, which count
    from the year zero, and `days`, which count 31 to a month and so suit every calendar."""

    elapsed: Float[np.ndarray, " time"]
    months: Int[np.ndarray, " time"] | None = None
    years: Float[np.ndarray, " time"] | None = None
    days: Float[np.ndarray, " time"] | None = None

    @classmethod
    def of(cls, axis: xr.DataArray) -> "Times":
        if not _is_dated(axis):
            if axis.dtype.kind not in "fiu":
                raise ValueError(f"Times must be dates or numbers, not {axis.dtype}. Convert them.")
            return cls(axis.to_numpy().astype(float))
        parts: Any = axis.dt
        time = (parts.hour * 3600 + parts.minute * 60 + parts.second) / 86400
        months = 12 * parts.year + parts.month - 1
        years = parts.year + (parts.dayofyear - 1 + time) / parts.days_in_year
        since = axis.to_numpy() - axis.to_numpy()[0]
        elapsed = since.astype("timedelta64[us]") / np.timedelta64(1, "D")
        return cls(
            elapsed, *(x.to_numpy() for x in (months, years, 31 * months + parts.day + time))
        )

    @property
    def spacing(self) -> float:
        return float(np.quantile(np.diff(self.elapsed), 0.5, method="lower"))

    @property
    def months_in_step(self) -> int:
        """Zero unless the steps are whole months of the calendar."""
        count = round(self.spacing / _MONTH)
        if self.months is None or not count or abs(self.spacing / _MONTH - count) > 0.1 * count:
            return 0
        steps = np.diff(self.months)
        return count if (steps > 0).all() and not (steps % count).any() else 0

    def rows(self) -> Int[np.ndarray, " time"]:
        """Those that are missing are skipped."""
        if self.months is not None and self.months_in_step:
            return (self.months - self.months[0]) // self.months_in_step
        steps = np.diff(self.elapsed) / (self.spacing or 1)
        if (uneven := np.abs(steps - np.maximum(np.rint(steps), 1)) > _UNEVEN).any():
            raise ValueError(
                f"The field's times repeat or are uneven, at its row {uneven.argmax() + 1}. Put "
                "them on even steps first, as with xarray's `resample`. Rows may be missing."
            )
        return np.append(0, np.cumsum(np.rint(steps))).astype(int)

    def _labels(self, other: "Times") -> tuple[np.ndarray, float]:
        """What each of the other's times is matched by, and how nearly. A year, a month or a day
        is the same wherever in it the stamp is. For any other step the stamps must agree."""
        if other.months is None or other.days is None:
            return other.elapsed, 0.1 * self.spacing
        if self.months_in_step:
            return other.months // (12 if self.months_in_step == 12 else 1), 0
        if abs(self.spacing - 1) < _UNEVEN:
            return np.floor(other.days), 0
        return other.days, 0.1 * self.spacing

    def on_rows(self, index: xr.DataArray) -> Float[np.ndarray, " rows"]:
        """The index's mean in each of these rows, or NaN."""
        other, values, rows = Times.of(index["time"]), index.to_numpy(), self.rows()
        if (self.months is None) != (other.months is None):
            raise ValueError(
                "Of the field and the index, one has dates and the other has plain numbers as its "
                "times. Give both the same kind."
            )
        if other.spacing > 1.5 * self.spacing:
            raise ValueError(
                f"The index's samples are {other.spacing / self.spacing:.3g} times as far apart as "
                "the field's. Average the field to the index's times first."
            )
        (own, slack), (labels, _) = self._labels(self), self._labels(other)
        places = np.searchsorted(own, labels - slack).clip(max=len(own) - 1)
        matched = np.abs(own[places] - labels) <= slack
        # Between two neighbouring rows, a time that is of neither could belong to either.
        between = ~matched & (np.diff(rows, prepend=-2)[places] == 1) & (labels < own[-1])
        by_period = not slack and self.months_in_step in (0, 1, 12)
        if between.any() and not by_period:
            raise ValueError(
                f"The index's row {between.argmax()} lies between two of the field's, so it is not "
                "plain which rows go together. Resample both in the same way, or give them the "
                "same stamps."
            )
        used, count = matched & np.isfinite(values), rows[-1] + 1
        totals, counts = (np.bincount(rows[places[used]], x, count) for x in (values[used], None))
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)

    def cycle_and_trend(self) -> Float[np.ndarray, "rows terms"]:
        """For every row: a level, a trend, and the cycles of the year and the day that the rows
        resolve."""
        rows, step = self.rows(), self.months_in_step
        every = np.arange(rows[-1] + 1)
        columns, phases = [np.ones(len(every)), every / len(every) - 0.5], []
        if self.years is not None and np.ptp(self.years) > 1.9:
            if step:
                months = every * step % 12
                columns += [months == month for month in np.unique(months)[1:]]
            else:
                years = np.interp(every, rows, self.years)
                phases += [years * (1 + i) for i in range(min(4, int(180 / self.spacing)))]
        if self.years is not None and self.spacing < 0.6 and self.elapsed[-1] > 3:
            days = np.interp(every, rows, self.elapsed)
            phases += [days * (1 + i) for i in range(min(4, round(0.5 / self.spacing)))]
        columns += [wave(2 * np.pi * phase) for phase in phases for wave in (np.cos, np.sin)]
        return np.column_stack(columns)
