"""Columns of numbers that are no series: counters, labels, and other spellings of the time."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._inputs.frame import DECIMAL_YEARS
from .series import Column, Times

_COUNTER = re.compile(
    r"(?i)#|unnamed: 0|rn|(rec(ord)?|row|line|scan|sample|obs(ervation)?|seq(uence)?|index|idx|"
    r"no|nr|num(ber)?|counter|id)\.?[ _]?(no|nr|num(ber)?|id|#)?\.?"
)
END = re.compile(r"(?i)(.*[ _])?(end|stop)([ _]?(time|date).*)?|(time|date)[ _]?(end|stop|to)")
OF_THE_TIME = re.compile(
    r"(?i)(dec(imal)?|frac|iso|julian|unix|epoch|elapsed)?[ _.]?(time|date|datetime|(time)?stamp|"
    r"year|yr|yyyy|quarter|qtr|month|mnth|mon|mo|week|wk|day|dy|dd|doy|j?day|dow|weekday|"
    r"day[ _]?of[ _]?(year|week|month)|hour|hr|hh|hhmm|minute|second|beep)s?[ _.]?(no|nr|num(ber)?|"
    r"dec(imal)?|frac|utc|local)?"
)


def why_no_series(place: int, column: Column, clock: list[int], times: Times) -> str:
    """The reason, or nothing if it is a series. A series may well count up by chance, so a column
    must have a fitting heading, or if it has none, stand among the time's own columns."""
    name, x = column.name, np.asarray(column.values[:5000], float)
    t = times.t[: len(x)]
    if len(x) < 3 or np.isnan(x).any():
        return ""
    whole, steps = (x == np.round(x)).all(), np.diff(x)
    if _COUNTER.fullmatch(name) and whole and max(np.mean(steps == 1), np.mean(steps == -1)) > 0.8:
        return "which counts the rows"
    if END.fullmatch(name) and (steps >= 0).mean() > 0.8 and steps.any():
        if re.search(r"(?i)time|date|stamp|^(end|stop)$", name) or _keeps_step(x, t):
            return "which tells when each row ends"
    among_the_clock = not name and len(clock) > 1 and place <= max(clock) + 1
    if among_the_clock and place < min(clock) and not steps.any():
        return "a label"
    if not (among_the_clock or OF_THE_TIME.fullmatch(name)):
        return ""
    # After a bare date, whole numbers that count up are more likely to be data.
    if among_the_clock and place > max(clock) and (whole or len(clock) < 4):
        return ""
    if times.dated and any(np.abs(x - part).max() < within for part, within in _parts(name, t)):
        return "a part of the date"
    if name and whole and not clock and _counts_up(x):
        return "which tells the time too"
    if re.search(r"(?i)time|date|stamp|elapsed|dec", name) and _keeps_step(x, t):
        return "which tells the time too"
    return ""


def _parts(name: str, t: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Those of the dates that this heading could name, and how closely a column must agree."""
    dates = pd.Series(DECIMAL_YEARS.dates(t)).dt
    hours, weekday = dates.hour + dates.minute / 60 + dates.second / 3600, dates.day_of_week
    day = dates.day_of_year
    parts = {
        "year|yr|yyyy": [(dates.year, 1e-9), (t, 0.09)],
        "quarter|qtr": [(dates.quarter, 1e-9)],
        "mo|mnth": [(dates.month, 1e-9)],
        "week|wk": [(dates.isocalendar().week, 1e-9)],
        "day|dy|dd|doy": [(dates.day, 1e-9), (day, 1e-9), (day + hours / 24, 0.011)],
        "dow|day": [
            ((weekday + sunday) % 7 + first, 1e-9) for sunday in (0, 1) for first in (0, 1)
        ],
        "hour|hr|hh|time": [(dates.hour, 1e-9), (hours, 0.011)],
        "hhmm|time": [(100 * dates.hour + dates.minute, 1e-9)],
        "minute": [(dates.minute, 1e-9)],
        "second": [(dates.second, 1e-9)],
    }
    for words, readings in parts.items():
        if not name or re.search(words, name.lower()):
            yield from ((np.asarray(x, float), within) for x, within in readings)


def _counts_up(x: np.ndarray) -> bool:
    """And perhaps starts again, as the day and the beep of a diary do."""
    return bool((np.isin(np.diff(x), (0, 1)) | (x[1:] == x.min())).mean() > 0.9)


def _keeps_step(x: np.ndarray, t: np.ndarray) -> bool:
    return bool(np.ptp(x) and np.ptp(t) and np.corrcoef(x, t)[0, 1] > 1 - 1e-6)
