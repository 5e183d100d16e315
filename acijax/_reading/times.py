"""The times that one or several columns make up."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.calendars import CALENDARS
from .._inputs.frame import DECIMAL_YEARS
from .clocks import PARTS, holds_elapsed, is_age, is_depth, is_hhmm, part_of
from .dates import (
    MONTHS,
    OTHER_TIMES,
    after,
    exactly_after,
    from_text,
    holds_dates,
    note_century,
    times_of_day,
)
from .elapsed import counts_from_the_start, counts_hours, from_clock, in_a_fitting_unit
from .numbers import tidy, typed
from .series import SHORTEST_MONTH, Column, Options, Times

_SEASONS = "djf jfm fma mam amj mjj jja jas aso son ond ndj".split()  # by their middle month
_NUMBERS = {x: i % 12 + 1 for i, x in enumerate([*MONTHS, *_SEASONS])}
_LAYOUTS = (("%Y%m", 1e2), ("%Y%j", 1e3), ("%Y%m%d", 1e4), ("%Y%m%d%H", 1e6), ("%Y%m%d%H%M", 1e8))
_SERIALS = (  # who counts days so, the count on 1970-01-01, its usual range, and its headings
    ("Excel", 25_569, 61, 1e5, r"\bdat"),
    ("Excel", 25_569, 15_000, 6e4, r"month|period"),
    ("MATLAB", 719_529, 6.5e5, 8e5, r"\bdat|time|day"),
)


def times_of(
    columns: Sequence[Column], options: Options, clocks: np.ndarray | None = None
) -> Times:
    """From a column of times; from dates and hours; or from year, month, day and so on. `clocks`
    tells apart the rows of subjects that were timed separately."""
    first, *rest = columns
    values = columns[0].values
    if options.direction == "backward" and (rest or holds_dates(first)):
        raise ValueError("Its times are dates, which run forward. Leave `direction` out.")
    if hasattr(values[0], "calendar") and hasattr(values[0], "daysinmonth"):
        return _in_their_calendar(values)
    if values.dtype.kind == "m":
        first.require(~np.isnat(values), "a time")
        return in_a_fitting_unit(values / np.timedelta64(1, "s"), options)
    if not rest and holds_elapsed(first) and not re.match("(?i)dat(e|um)$|period", first.name):
        return from_clock(first, options, clocks)
    if rest and counts_from_the_start(columns):
        return _from_counts(columns, options)
    if holds_dates(first):
        dates = values if values.dtype.kind == "M" else from_text(first, options)
    elif not rest:
        return _from_numbers(first, options)
    elif first.numeric and np.nanmin(values) > 1e7:  # as 19820301, and then its hour
        dates = DECIMAL_YEARS.dates(_from_numbers(first._replace(name="date"), options)[0])
    else:
        return _from_parts(columns, options)
    return _from_dates(_at_hours(dates, rest, options) if rest else dates)


def _at_hours(dates: np.ndarray, columns: Sequence[Column], options: Options) -> np.ndarray:
    """Dates that tell their own time of day are not given it twice, nor another unasked."""
    own = (dates - dates.astype("datetime64[D]")) / (hour := np.timedelta64(1, "h"))
    if options.time is None and np.diff(np.unique(own)).tolist() not in (
        [],
        [1],
        [23],
    ):  # as summer time does
        return dates
    hours = _hours(columns, options)
    return dates if own.any() and (own // 1 == hours / hour // 1).all() else dates + hours


def _from_dates(dates: np.ndarray) -> Times:
    if (absent := np.isnat(dates)).any():
        raise ValueError(f"The date of sample {absent.argmax()} is missing. Remove that row.")
    parts = np.array_split(dates, 1 + len(dates) // 2**16)  # which bounds the memory on the way
    return Times(np.concatenate([DECIMAL_YEARS.times(x) for x in parts]), True)


def _numbers(column: Column, what: str, least: float = -1e300, most: Any = 1e300) -> np.ndarray:
    x = column.values if column.numeric else column.values.astype(str).astype(object)
    x = np.asarray(pd.to_numeric(typed(x, ".", None), errors="coerce"), float)
    column.require((least <= x) & (x <= most), what, OTHER_TIMES)
    return x


def _hours(columns: Sequence[Column], options: Options) -> Any:
    """From a time of day, as 13:30 or 1330, or from hours, minutes and seconds."""
    if len(columns) == 1 and ":" in "".join(columns[0].values[:50].astype(str)):
        return times_of_day(columns[0], columns[0].values.astype(str), options)
    if len(columns) == 1 and (only := columns[0]).numeric:
        if is_hhmm(only) or np.mean(only.values >= 1000) > 0.25:
            clocks = [f"{x // 100:.0f}:{x % 100:02g}" for x in only.values]
            return times_of_day(only, clocks, options)
    parts = zip(columns, (3600, 60, 1), ("an hour", "a minute", "a second"), strict=False)
    seconds = sum(n * _numbers(x, what, 0, 24 if n > 60 else 60) for x, n, what in parts)
    return exactly_after(seconds) if len(columns) > 2 else after(seconds)


def _from_counts(columns: Sequence[Column], options: Options) -> Times:
    """From a day's number and a time within it, or from hours and their minutes."""
    first, *rest = columns
    count = _numbers(first, "a time")
    if counts_hours(first):
        within = _hours([first._replace(values=0 * count), *rest], options)
        return in_a_fitting_unit(3600 * count + within / np.timedelta64(1, "s"), options)
    if holds_elapsed(rest[0]) or is_hhmm(rest[0]) or part_of(rest[0].name) == "hour":
        return Times(count + _hours(rest, options) / np.timedelta64(1, "D"), False, unit="day")
    if rest[1:]:
        raise ValueError("After a day's number, `time=` takes its time of day or one more count.")
    within = _numbers(rest[0], "a count")
    options.note(f"spread each day's {rest[0].name!r} evenly over it, the night included")
    return Times(count + (within - within.min()) / (np.ptp(within) + 1), False, unit="day")


def _from_parts(columns: Sequence[Column], options: Options) -> Times:
    if other := re.search(r"(?i)quarter|qtr|week|^wk|^q$", columns[1].name):
        remedy = "Give a date on each row, or count the rows with `time='rows'`."
        raise ValueError(f"A year and its {other.string!r} are not read as a date. {remedy}")
    words = (re.sub(r"(?i)^[jy]day$", "day", x.name) for x in columns)
    named = [
        (part_of(x) or part_of(x.split(" ")[0]), y) for x, y in zip(words, columns, strict=True)
    ]
    if all(kind for kind, _ in named):  # in whatever order they were named
        named.sort(key=lambda pair: list(PARTS).index(pair[0]))
    kinds, (first, *rest) = zip(*named, strict=True)
    # Merged cells leave the year on the first of its rows only.
    first = first._replace(values=np.array(pd.Series(first.values.tolist()).ffill()))
    if yearless := kinds[0] == "month" or (not kinds[0] and set(first.values) <= set(range(1, 13))):
        options.note("found no year, so the times are days from a 1 January, without dates")
        rest = [first, *rest]
    by_month = yearless or kinds[1] != "day"
    if not (yearless or kinds[1]) and all(x.numeric for x in rest):
        by_month = np.mean(rest[0].values > 12) < 0.1 and not any(0 in x.values for x in rest[1:2])
        if not by_month:
            options.note("took what follows the year for its day (if not, pass `names=`)")
    if by_month and not rest[0].numeric:  # the names of months or seasons
        numbered = [_NUMBERS.get(tidy(x).lower()[:3], x) for x in rest[0].values.astype(str)]
        rest[0] = rest[0]._replace(values=np.array(numbered, object))
    months = _numbers(rest.pop(0), "a month", 1, 12) if by_month else 1
    if yearless:
        leap = len(rest) and ((months == 2) & (rest[0].values == 29)).any()
        years = (2000 if leap else 2001) + (np.unwrap(months, period=12) - 1) // 12
    elif (years := _numbers(first, "a year", 0, 9999)).max() < 100:
        note_century(years := years + np.where(years < 40, 2000, 1900), options)
    start = (12 * (years - 1970) + months - 1).astype(np.int64).astype("datetime64[M]")
    end = start + np.timedelta64(1, "M" if by_month else "Y")
    days = (end.astype("datetime64[D]") - start).astype(int)
    day = _numbers(rest[0], "a day", 1, days + 1 - 1e-9) if rest else 1
    dates = start + after(86400 * (day - 1)) + _hours(rest[1:], options)
    if yearless:
        return Times((dates - dates.min().astype("datetime64[Y]")) / np.timedelta64(1, "D"), False)
    return _from_dates(dates)


def _in_their_calendar(dates: np.ndarray) -> Times:
    """From cftime's dates. Months are alike in all calendars, so only shorter steps need one."""
    t = np.array([_year_in_its_calendar(x) for x in dates])
    name = {"365_day": "noleap", "366_day": "all_leap"}.get(dates[0].calendar, dates[0].calendar)
    has_days = name in CALENDARS and len(t) > 1 and np.median(np.abs(np.diff(t))) < SHORTEST_MONTH
    return Times(t, True, name if has_days else None)


def _year_in_its_calendar(date: Any) -> float:
    seconds = date.second + date.microsecond / 1e6
    day = date.day - 1 + (date.hour + (date.minute + seconds / 60) / 60) / 24
    return (12 * date.year + date.month - 1 + day / date.daysinmonth) / 12


def _from_numbers(column: Column, options: Options) -> Times:
    """Ages, plain times, decimal years, or dates written in digits."""
    t = _numbers(column, "a time")
    name = f"{column.name} {column.unit}".strip()
    heading = name.lower()
    low = t.min()
    high = t.max()
    unstated = options.direction is None
    # Thousands of years that are all negative, as in an orbital solution, already run forward.
    if age := unstated and is_age(name) and (high > 0 or re.search("age|bp|b2k|before", heading)):
        order = "so the record runs from the past to the present, at t = -age"
        options.note(f"took {name!r} for ages, {order} (if not, pass `direction='forward'`)")
    elif unstated and is_depth(name):
        options.note(f"took the depth {name!r} to grow with time (if not, pass `direction=`)")
    if age or options.direction == "backward":
        return Times(0 - t, False)
    elapsed = re.search(r"\s(s|sec|seconds|min|minutes|h|hours|d|days)$", heading)
    plain = elapsed or is_age(name) or is_depth(name) or options.decimal_years is False
    if plain and not options.decimal_years:
        return Times(t, False)
    yearly = re.search(r"(year|\byr\b|jahr)(?!.*(bp|ago))", heading) and 1 <= low and high < 1e4
    if options.decimal_years or yearly or (1700 <= low and high <= 2400):
        if not (options.decimal_years or yearly or re.search("time|dat|day|month", heading)):
            options.note("took the times for decimal years (if not, pass `decimal_years=False`)")
        return Times(_years(t, guess=options.decimal_years is None), True)

    remedy = "pass `decimal_years=False` if the times are plain numbers, "
    fraction = t % 1
    for layout, unit in _LAYOUTS:  # CDO adds a fraction to the day
        if 1700 <= low / unit and high / unit <= 2400 and (unit == 1e4 or not fraction.any()):
            dates = pd.to_datetime(t.astype(np.int64).astype(str), format=layout, errors="coerce")
            if (good := np.asarray(dates.notna())).mean() > 0.9:
                column.require(good, "a date", remedy)
                return _from_dates(dates.to_numpy() + after(86400 * fraction))
    for kind, epoch, least, most, names in _SERIALS:
        if re.search(names, heading) and least <= low and high < most:
            options.note(f"read the numbers under {heading!r} as {kind}'s serial dates")
            return _from_dates(np.datetime64("1970-01-01") + after(86400 * (t - epoch)))
    if heading in ("time", "timestamp", "zeit") and _are_excel_days(t):
        options.note(
            f"read the numbers under {heading!r} as Excel's serial dates (if not, pass "
            "`decimal_years=False`)"
        )
        return _from_dates(np.datetime64("1899-12-30") + after(86400 * t))
    if heading.startswith("dat"):
        raise ValueError(f"{t[0]:.10g} is no date. Either {remedy}or write them as YYYY-MM-DD.")
    return Times(t, False)


def _are_excel_days(t: np.ndarray) -> bool:
    """From 1970 to 2036, at a step that a calendar or a clock has."""
    if len(t) < 2 or not (25_569 <= t.min() and t.max() < 50_000):
        return False
    days = np.median(np.abs(np.diff(t)))
    minutes = np.array([1, 5, 10, 15, 30, 60, 180, 360, 720, 1440, 7 * 1440])
    is_of_a_clock = np.isclose(1440 * days, minutes, 0.02).any()
    return bool(28 <= days <= 31 or 365 <= days <= 366 or is_of_a_clock)


def _years(t: np.ndarray, guess: bool) -> np.ndarray:
    hundredths, months = np.round(100 * (t % 1), 6), np.round(12 * t)
    if guess and len(set(hundredths)) > 1 and set(hundredths) <= set(range(1, 13)):
        return t // 1 + (hundredths - 1) / 12  # 1982.01 to 1982.12
    # Monthly times are often rounded, as 1982.08 is.
    monthly = np.abs(12 * t - months).max() < 0.08 and len(set(months)) == len(set(t))
    return months / 12 if monthly else t
