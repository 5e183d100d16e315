"""A column of times, as dates in any common spelling."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from .._inputs.frame import DECIMAL_YEARS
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
    r"[t ,]+(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt|(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?$"
)
_UNAMBIGUOUS = "%Y-%m-%d %Y-%m %m-%Y %Y%m%d %d-%b-%Y %b-%d-%Y %b-%Y %Y-%b %Y-%b-%d".split()

Dates = Shaped[np.ndarray, " time"]


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def from_dates(dates: Dates) -> Times:
    dates = np.asarray(dates, "datetime64[ms]")
    if np.isnat(dates).any():
        raise ValueError(
            f"The date of sample {np.isnat(dates).argmax()} is missing. Remove that row."
        )
    return Times(DECIMAL_YEARS.times(dates), True)


def from_text(cells: Sequence[str], lines: Sequence[int], options: Options) -> Times:
    text = pd.Series(cells, dtype=object).str.lower()
    day, clock = text.str.replace(_CLOCK, "", regex=True), _clock(text)
    dotted = bool(day.str.fullmatch(r"\d+\. ?\d+\. ?\d+").all())
    codes, distinct = pd.factorize(day)
    day = (
        pd.Series(distinct, dtype=object)
        .str.replace(
            r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(st|nd|rd|th)\b", "", regex=True
        )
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
        full = day.str.replace(
            r"\b(\d\d)$", lambda m: ("19" if m[1] >= "40" else "20") + m[1], regex=True
        )
        day = day.where(~short, full)

    readings = {}
    for first in (
        (True, False)
        if options.dayfirst is None and not dotted
        else (options.dayfirst is not False,)
    ):
        dates = np.full(len(day), np.datetime64("NaT"), "datetime64[ms]")
        for layout in (*_UNAMBIGUOUS, "%d-%m-%Y" if first else "%m-%d-%Y"):
            if (left := np.isnat(dates)).any():
                dates[left] = pd.to_datetime(day[left], format=layout, errors="coerce")
        readings[first] = dates[codes] + clock
    valid = {first: dates for first, dates in readings.items() if not np.isnat(dates).any()}
    if not valid:
        j = max(np.isnat(dates).argmax() for dates in readings.values())
        raise ValueError(
            f"Cannot read {cells[j]!r} on line {lines[j]} as a date. Write it as YYYY-MM-DD."
        )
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
        return from_dates(valid[even[0]])
    return from_dates(next(iter(valid.values())))


def _monthly(dates: Dates) -> bool:
    return bool(np.mean(np.abs(np.diff(dates.astype("datetime64[M]")).astype(int)) == 1) > 0.9)


def _clock(text: pd.Series) -> Dates:
    """Each cell's time of day in UTC, or zero."""
    parts = text.str.extract(_CLOCK)
    h, m, s, zh, zm = (
        parts[key].astype(float).fillna(0).to_numpy() for key in ("h", "m", "s", "zh", "zm")
    )
    h = np.where(parts["half"].isna(), h, h % 12 + 12 * (parts["half"] == "pm"))
    zone = np.where(parts["sign"] == "-", -1, 1) * (60 * zh + zm)
    return np.rint(((60 * h + m - zone) * 60 + s) * 1e3).astype(np.int64).astype("timedelta64[ms]")
