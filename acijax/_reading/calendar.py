"""The times that one or several columns make up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.frame import DECIMAL_YEARS
from .clocks import PARTS, part_of
from .dates import MONTHS, Dates, after, from_dates, from_text, holds_dates, times_of_day
from .numbers import refusal, tidy, typed
from .serials import from_numbers
from .series import Options, Times

_SEASONS = "djf jfm fma mam amj mjj jja jas aso son ond ndj".split()  # by their middle month
_NUMBERS = {x: i % 12 + 1 for i, x in enumerate([*MONTHS, *_SEASONS])}


def times_of(
    names: Sequence[str], columns: Sequence[np.ndarray], options: Options, lines: np.ndarray
) -> Times:
    """From no column, one of times, dates and hours, or year, month, day and so on."""
    if not columns:
        return Times(np.arange(len(lines), dtype=float), False)
    first, *rest = columns
    if options.direction == "backward" and (rest or holds_dates(first)):
        raise ValueError("Its times are dates, which run forward. Leave `direction` out.")
    if hasattr(first[0], "calendar") and hasattr(first[0], "daysinmonth"):
        return Times(np.array([_year_in_its_calendar(x) for x in first]), True)
    if first.dtype.kind == "m":
        raise ValueError("Its times are durations. Divide them by a unit, or add a first date.")
    if first.dtype.kind == "M" or holds_dates(first):
        dates = first if first.dtype.kind == "M" else from_text(first, lines, options)
    elif not rest:
        return from_numbers(_numbers(first, lines, "a time"), names[0], options, lines)
    elif first.dtype.kind in "fiu" and np.nanmin(first) > 1e7:  # as 19820301, and then its hour
        dates = DECIMAL_YEARS.dates(from_numbers(first, "date", options, lines).t)
    else:
        return _calendar(names, columns, options, lines)
    return from_dates(dates + _hours(rest, lines))


def _numbers(
    column: np.ndarray, lines: np.ndarray, what: str, least: float = -1e300, most: Any = 1e300
) -> np.ndarray:
    text = column.dtype.kind not in "fiu"
    values = typed(column.astype(str).astype(object), ".", None) if text else column
    values = np.asarray(pd.to_numeric(values, errors="coerce"), float)
    if not (good := (least <= values) & (values <= most)).all():
        cell = column[(j := good.argmin()) : j + 1].astype(str)[0].removesuffix(".0")
        raise refusal("" if cell == "nan" else str(cell), lines[j], what)
    return values


def _hours(columns: Sequence[np.ndarray], lines: np.ndarray) -> Any:
    """From a time of day, or from hours, minutes and seconds."""
    if len(columns) == 1 and ":" in "".join(columns[0][:50].astype(str)):
        return times_of_day(np.char.add(" ", columns[0].astype(str)).astype(object), lines)
    parts = zip(columns, (3600, 60, 1), ("an hour", "a minute", "a second"), strict=False)
    each = (unit * _numbers(x, lines, what, 0, 24 if unit > 60 else 60) for x, unit, what in parts)
    return after(sum(each))


def _calendar(
    names: Sequence[str], columns: Sequence[np.ndarray], options: Options, lines: np.ndarray
) -> Times:
    kinds = [part_of(x.split(" ")[0]) for x in names]
    if None not in kinds:  # in whatever order they were named
        order = np.argsort([list(PARTS).index(str(kind)) for kind in kinds], kind="stable")
        kinds, columns = [kinds[i] for i in order], [columns[i] for i in order]
    # Merged cells leave the year on the first of its rows only.
    first, rest = pd.Series(columns[0]).ffill().to_numpy(), list(columns[1:])
    if yearless := kinds[0] == "month" or (kinds[0] is None and set(first) <= set(range(1, 13))):
        options.notes.append("found no year, so the times are days from a 1 January, without dates")
        rest = [first, *rest]
    by_month = yearless or kinds[1] != "day"
    if not yearless and kinds[1] is None and all(x.dtype.kind in "fiu" for x in rest):
        if not (by_month := np.mean(rest[0] > 12) < 0.1 and not any(0 in x for x in rest[1:2])):
            options.notes.append("took what follows the year for its day (else pass `names=`)")
    months = _numbers(_by_name(rest.pop(0)), lines, "a month", 1, 12) if by_month else 1
    if yearless:
        leap = len(rest) and ((months == 2) & (rest[0] == 29)).any()
        years = 2001 - leap + (np.unwrap(months, period=12) - 1) // 12
    elif (years := _numbers(first, lines, "a year", 0, 9999)).max() < 100:
        options.notes.append("read two-digit years as 1940 to 2039")
        years = years + np.where(years < 40, 2000, 1900)
        if np.abs(np.diff(years)).max(initial=0) > 50:
            raise ValueError("Its two-digit years leave the century unclear. Write them in four.")
    start: Dates = (12 * (years - 1970) + months - 1).astype(np.int64).astype("datetime64[M]")
    days = ((start + (1 if by_month else 12)).astype("datetime64[D]") - start).astype(int)
    day = _numbers(rest[0], lines, "a day", 1, days + 1 - 1e-9) if rest else 1
    dates = start + after(86400 * (day - 1)) + _hours(rest[1:], lines)
    if yearless:
        return Times((dates - dates.min().astype("datetime64[Y]")) / np.timedelta64(1, "D"), False)
    return from_dates(dates)


def _by_name(months: np.ndarray) -> np.ndarray:
    if months.dtype.kind in "fiu":
        return months
    return np.array([_NUMBERS.get(tidy(x).lower()[:3], x) for x in months.astype(str)], object)


def _year_in_its_calendar(date: Any) -> float:
    day = date.day - 1 + (date.hour + (date.minute + date.second / 60) / 60) / 24
    return (12 * date.year + date.month - 1 + day / date.daysinmonth) / 12
