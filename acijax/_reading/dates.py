"""A column of times, as dates in any common spelling."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from .._inputs.frame import DECIMAL_YEARS
from .numbers import refusal, tidy
from .series import Options, Times

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = rf"({'|'.join(MONTHS)})[a-z]*"
_DATE = re.compile(
    rf"""
    \d{{1,4}} ([-/.]) \s?\d{{1,2}} \1 \s?\d{{1,4}}               # 1982-03-01, 1.3.82
    | \d{{4}} [-/m] \d{{1,2}}$ | \d{{1,2}} [-/] \d{{4}}$         # 1982M03, 03/1982
    | \d{{4}} [_年] \d{{1,2}} (月|$) | \d{{8}} t\d             # 1982_03, 19820301T00
    | ([a-z]+,?\s)? (\d{{1,4}}[a-z]{{0,2}} [-/.\s]*)? {_MONTH}   # Mon, 1st March 1982
      ([-/.,\s]* \d{{1,4}}[a-z]{{0,2}}){{1,2}} ([\st]\d+:.*)?$
    | \d{{4}} [-/\s] {_MONTH}$                                   # 1982 Mar
    """,
    re.I | re.X,
)
_CLOCK = (
    r"^\s*(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt|(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?$"
)
_FRILLS = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(st|nd|rd|th)\b"
_UNAMBIGUOUS = "%Y-%m-%d %Y-%m %m-%Y %Y%m%d %d-%b-%Y %b-%d-%Y %b-%Y %Y-%b %Y-%b-%d".split()

Dates = Shaped[np.ndarray, " time"]


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def holds_dates(column: np.ndarray) -> bool:
    if column.dtype.kind not in "OUS":
        return column.dtype.kind == "M"
    head = [tidy(cell) for cell in column[:5].astype(str)]
    return 2 * sum(is_date(x) or bool(re.fullmatch(r"\d\d\.\d{4}", x)) for x in head) > len(head)


def after(seconds: Any) -> Dates:
    return np.rint(1e3 * seconds).astype(np.int64).astype("timedelta64[ms]")


def from_dates(dates: Dates) -> Times:
    dates = np.asarray(dates, "datetime64[ms]")
    if (absent := np.isnat(dates)).any():
        raise ValueError(f"The date of sample {absent.argmax()} is missing. Remove that row.")
    parts = np.array_split(dates, 1 + len(dates) // 2**16)  # which bounds the memory on the way
    return Times(np.concatenate([DECIMAL_YEARS.times(x) for x in parts]), True)


def from_text(column: np.ndarray, lines: np.ndarray, options: Options) -> Dates:
    """Patterns are matched once for each distinct day, and each distinct time of day."""
    if column.dtype.kind == "S" and re.fullmatch(
        rb"\d{4}-\d\d-\d\d([ T][\d:]{5,8}(\.\d{1,3})?)?Z?", column[0]
    ):
        with contextlib.suppress(ValueError, UserWarning), warnings.catch_warnings(action="error"):
            if np.ptp(np.char.str_len(column)) == 0:
                bare = np.char.rstrip(column, b"Z") if column[0].endswith(b"Z") else column
                # NumPy crashes on a bad date in an array long enough for it to free the GIL.
                parts = (bare[i : i + 500] for i in range(0, len(column), 500))
                return np.concatenate([x.astype("datetime64[ms]") for x in parts])
    cells = [tidy(x.decode() if isinstance(x, bytes) else str(x)) for x in column.tolist()]
    days = [x.partition(":")[0].rstrip("0123456789") if ":" in x else x for x in cells]
    clock = times_of_day(
        np.array([x[len(y) :] for x, y in zip(cells, days, strict=True)], object), lines
    )
    codes, distinct = pd.factorize(np.array(days, object))
    text = (
        pd.Series(distinct, dtype=object)
        .str.lower()
        .str.replace(r"(?<=\d)t$|[ ,]+$", "", regex=True)
    )
    dotted = bool(text.str.fullmatch(r"\d+\. ?\d+\. ?\d+").all())
    day = (
        text.str.replace(_FRILLS, "", regex=True)
        .str.replace(_MONTH, r"-\1-", regex=True)
        .str.replace(r"[-/.,_ 年月日]+|(?<=\d)m(?=\d)", "-", regex=True)
        .str.strip("-")
    )
    short = ~day.str.contains(r"\d{4}")
    if short.any():
        if options.dayfirst is None and text.str.match(r"\d\d-\d\d-\d\d\b").any():
            raise ValueError(
                f"The date {cells[0]!r} is ambiguous: the year may come first or last. Write "
                "years in four digits, or if the year is last, pass `dayfirst=`."
            )
        options.notes.append("read two-digit years as 1940 to 2039")
        full = day.str.replace(r"\b\d\d$", lambda m: f"{20 - (m[0] >= '40')}{m[0]}", regex=True)
        day = day.where(~short, full)

    readings, settled = {}, options.dayfirst is not None or dotted
    for first in (options.dayfirst is not False,) if settled else (True, False):
        dates = np.full(len(day), np.datetime64("NaT"), "datetime64[ms]")
        for layout in (*_UNAMBIGUOUS, "%d-%m-%Y" if first else "%m-%d-%Y"):
            if (left := np.isnat(dates)).any():
                dates[left] = pd.to_datetime(day[left], format=layout, errors="coerce")
        readings[first] = dates[codes] + clock
    valid = {first: dates for first, dates in readings.items() if not np.isnat(dates).any()}
    if not valid:
        j = max(np.isnat(dates).argmax() for dates in readings.values())
        raise refusal(cells[j], lines[j], "a date, such as 1982-03-01")
    if short.any():
        steps = np.diff(next(iter(valid.values())).astype("datetime64[Y]")).astype(int)
        if np.abs(steps).max(initial=0) > 50:
            raise ValueError("Its two-digit years leave the century unclear. Write them in four.")
    if len(valid) == 2 and (differ := valid[True] != valid[False]).any():
        j = differ.argmax()
        # Years of first-of-the-month dates, read wrongly, are twelve days of each January.
        even = [first for first, dates in valid.items() if len(dates) > 13 and _monthly(dates)]
        if len(even) != 1:
            raise ValueError(
                f"The date {cells[j]!r} on line {lines[j]} is ambiguous: the day or the month "
                "may come first. Settle it with `dayfirst=True` or `dayfirst=False`."
            )
        options.notes.append(
            f"read {cells[j]!r} as {valid[even[0]][j].astype('datetime64[D]')}, which makes the "
            f"dates monthly (else pass `dayfirst={not even[0]}`)"
        )
        return valid[even[0]]
    return next(iter(valid.values()))


def _monthly(dates: Dates) -> bool:
    return bool(np.mean(np.abs(np.diff(dates.astype("datetime64[M]")).astype(int)) == 1) > 0.9)


def times_of_day(cells: np.ndarray, lines: np.ndarray) -> Dates:
    """In UTC, or zero for a blank."""
    codes, distinct = pd.factorize(cells)
    parts = (text := pd.Series(distinct, dtype=object).str.strip().str.lower()).str.extract(_CLOCK)
    h, m, s, zh, zm = parts[["h", "m", "s", "zh", "zm"]].astype(float).fillna(0).to_numpy().T
    if (bad := (np.asarray(parts["h"].isna() & (text != "")) | (h > 24) | (m > 59))[codes]).any():
        raise refusal(str(cells[bad.argmax()]).strip(), lines[bad.argmax()], "a time of day")
    h = np.where(parts["half"].isna(), h, h % 12 + 12 * (parts["half"] == "pm"))
    zone = np.where(parts["sign"] == "-", -1, 1) * (60 * zh + zm)
    return after((60 * h + m - zone) * 60 + s)[codes]
