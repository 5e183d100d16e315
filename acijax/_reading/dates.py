"""A column of times, as dates in any common spelling."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .numbers import tidy
from .series import Column, Options

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = rf"({'|'.join(MONTHS)})[a-z]*"
_DATE = re.compile(
    rf"""(?ix) \d{{1,4}} ([-/.]) \s?\d{{1,2}} \1 \s?\d{{1,4}}    # 1982-03-01, 1.3.82
    | \d\d:\d\d:\d{{4}}$ | \d{{8}}:\d{{4}}$                      # 01:03:1982, 19820301:1230
    | \d{{4}} [-/m] \d{{1,2}}$ | \d{{1,2}} [-/] \d{{4}}$         # 1982M03, 03/1982
    | \d{{4}} [_年] \d{{1,2}} (月|$) | \d{{8}} t\d | \d{{4}} [-/\s] {_MONTH}$  # 1982_03, 1982 Mar
    | ([a-z]+,?\s)? (\d{{1,4}}[a-z]{{0,2}} [-/.\s]*)? {_MONTH}   # Mon, 1st March 1982
      ([-/.,\s]* \d{{1,4}}[a-z]{{0,2}}){{1,2}} (,?[\st]\d+:.*)?$"""
)
_ISO = re.compile(rb"\d{4}-\d\d-\d\d([ T][\d:]{5,8}(\.\d{1,9})?)?Z?")
ELAPSED = re.compile(r"(\d+):([0-5]\d(?:\.\d+)?)(?::([0-5]\d(?:\.\d+)?))?(?: ?- ?\d\d?:\d\d)?$")
_CLOCK = r"^(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:z|utc|gmt|([-+]\d\d):?(\d\d)?)?$"
_RESPELT = {  # a date with colons, and a time of day without
    r"^(\d\d):(\d\d):(\d{4})$": r"\1-\2-\3",
    r"^(\d{8})[:T](\d\d)(\d\d)(?!\d)": r"\1 \2:\3",
    r"^(\d{8})T(\d\d)(\d\d)(\d\d)": r"\1 \2:\3:\4",
}
_WEEKDAYS_AND_SUFFIXES = (
    r"(?<=\d)t$|[ ,]+$|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(st|nd|rd|th)\b"
)
OTHER_TIMES = "count the rows with `time='rows'`, "
_UNAMBIGUOUS = "%Y-%m-%d %Y-%m %m-%Y %Y%m%d %d-%b-%Y %b-%d-%Y %b-%Y %Y-%b %Y-%b-%d".split()


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def holds_dates(column: Column) -> bool:
    if column.values.dtype.kind not in "OUS":
        return column.values.dtype.kind == "M"
    head = [tidy(cell) for cell in column.values[:5].astype(str)]
    return 2 * sum(is_date(x) or bool(re.fullmatch(r"\d\d\.\d{4}", x)) for x in head) > len(head)


def after(seconds: Any) -> np.ndarray:
    """To the millisecond, since a fraction of a day is seldom written more closely."""
    return np.rint(1e3 * seconds).astype(np.int64).astype("timedelta64[ms]")


def exactly_after(seconds: Any) -> np.ndarray:
    return np.rint(1e6 * seconds).astype(np.int64).astype("timedelta64[us]")


def note_century(years: np.ndarray, options: Options) -> None:
    options.note("read two-digit years as 1940 to 2039")
    if np.abs(np.diff(years).astype(int)).max(initial=0) > 50:
        remedy = "Write them in four, or to count the rows and have no dates, pass `time='rows'`."
        raise ValueError(f"Its years, in two digits, leave the century unclear. {remedy}")


def from_text(column: Column, options: Options) -> np.ndarray:
    """Patterns are matched once for each distinct day, and each distinct time of day."""
    text = column.values
    if text.dtype.kind == "S" and _ISO.fullmatch(text[0]) and np.ptp(np.char.str_len(text)) == 0:
        bare = np.char.rstrip(text, b"Z") if text[0].endswith(b"Z") else text
        # NumPy crashes on a bad date in an array long enough for it to free the GIL.
        parts = (bare[i : i + 500].astype("datetime64[us]") for i in range(0, len(bare), 500))
        with contextlib.suppress(ValueError, UserWarning), warnings.catch_warnings(action="error"):
            return np.concatenate(list(parts))
    cells = [tidy(x.decode() if isinstance(x, bytes) else str(x)) for x in text.tolist()]
    for old in (re.compile(x) for x in _RESPELT if re.match(x, cells[0])):
        cells = [old.sub(_RESPELT[old.pattern], x) for x in cells]
    if re.search(r"(?i)week|^wk", column.name) and re.fullmatch(r"\d{4}\W\d\d?", cells[0]):
        options.note("read as months what may be weeks (if so, pass `time='rows'`)")
    days = [x.partition(":")[0].rstrip("0123456789") if ":" in x else x for x in cells]
    clock = times_of_day(column, [x[len(y) :] for x, y in zip(cells, days, strict=True)], options)
    codes, distinct = pd.factorize(np.array(days, object))
    written = [re.sub(_WEEKDAYS_AND_SUFFIXES, "", x.lower()) for x in distinct]
    days = [re.sub(_MONTH, r"-\1-", x) for x in written]
    days = [re.sub(r"[-/.,_ 年月日]+|(?<=\d)m(?=\d)", "-", x).strip("-") for x in days]
    short = re.compile(r"^(?!.*\d{4})(.*\b)(\d\d)$")
    whole = [short.sub(lambda m: f"{m[1]}{19 if m[2] >= '40' else 20}{m[2]}", x) for x in days]
    if options.dayfirst is None and any(re.match(r"\d\d-\d\d-\d\d\b", x) for x in written):
        remedy = "Write it in full, or if it is last, pass `dayfirst=True` or `dayfirst=False`."
        raise ValueError(f"In the date {cells[0]!r} the year may come first or last. {remedy}")

    dotted = all(re.fullmatch(r"\d+\. ?\d+\. ?\d+", x) for x in written)
    if options.dayfirst is not None:
        orders = [options.dayfirst]
    elif dotted:
        orders = [True]
    else:
        orders = [True, False]
    readings = {first: _parsed(whole, first)[codes] + clock for first in orders}
    bad = min(map(np.isnat, readings.values()), key=np.sum)
    column.require(~bad, "a date, such as 1982-03-01", OTHER_TIMES)
    valid = {first: dates for first, dates in readings.items() if not np.isnat(dates).any()}
    if len(valid) == 2 and (differ := valid[True] != valid[False]).any():
        # Years of first-of-the-month dates, read wrongly, are twelve days of each January.
        valid = {first: x for first, x in valid.items() if _monthly(x)}
        j = differ.argmax()
        if len(valid) != 1:
            raise ValueError(
                f"The date {cells[j]!r} on line {column.lines[j]} is ambiguous: the day or the "
                "month may come first. Settle it with `dayfirst=True` or `dayfirst=False`."
            )
        options.note(f"read the dates as monthly ones (if not, pass `dayfirst={False in valid}`)")
    dates = next(iter(valid.values()))
    if whole != days:
        note_century(dates.astype("datetime64[Y]"), options)
    return dates


def _parsed(cells: list[str], dayfirst: bool) -> np.ndarray:
    days = np.array(cells, object)
    dates = np.full(len(cells), "NaT", "datetime64[ms]")
    for layout in (*_UNAMBIGUOUS, "%d-%m-%Y" if dayfirst else "%m-%d-%Y"):
        if (left := np.isnat(dates)).any():
            dates[left] = pd.to_datetime(days[left], format=layout, errors="coerce")
    return dates


def _monthly(dates: np.ndarray) -> bool:
    steps = np.abs(np.diff(dates.astype("datetime64[M]")).astype(int))
    return len(dates) > 13 and bool(np.mean(steps == 1) > 0.9)


def times_of_day(column: Column, cells: Any, options: Options) -> np.ndarray:
    """From those parts of a column's cells: in UTC, or zero for a blank."""
    codes, distinct = pd.factorize(np.array(cells, object))
    text = pd.Series(distinct, dtype=object).str.strip().str.lower()
    parts = (
        text.str.replace(" - ", "-").str.replace(r"-(?=\d:)", "-0", regex=True).str.extract(_CLOCK)
    )
    h, m, s, zone, zone_m = parts[[0, 1, 2, 4, 5]].astype(float).fillna(0).to_numpy().T
    good = np.asarray(parts[0].notna() | (text == "")) & (h <= 24) & (m < 60)
    column.require(good[codes], "a time of day", OTHER_TIMES)
    if parts[5].notna().all() and _are_spans(60 * h + m, zone_m - 60 * zone, parts, options):
        zone = zone_m = 0
    h = np.where(parts[3].isna(), h, h % 12 + 12 * (parts[3] == "pm"))
    return exactly_after((60 * (h - zone) + m - np.copysign(zone_m, zone)) * 60 + s)[codes]


def _are_spans(starts: np.ndarray, ends: np.ndarray, parts: pd.DataFrame, options: Options) -> bool:
    """Whether the second time in 09:00-10:00 ends a span, and is no offset from UTC. Both are in
    minutes. A place has at most two offsets, and none is below -12:00."""
    if not parts[4].str.startswith("-").all():
        return False
    if len(set(ends)) > 2 or ends.max() > 12 * 60:
        return True
    if np.any(parts[2].notna()) or not ((0 < starts) & (starts < ends)).all():
        return False
    options.note("took times such as 09:00-10:00 for spans (if that is an offset, add the seconds)")
    return True
