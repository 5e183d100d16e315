"""Which of some columns tell the time."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from .dates import holds_dates
from .series import Options, find

# In order of preference, after case and punctuation are dropped.
_TIME_NAMES: Sequence[str] = (
    "datetime timestamp date dates datum fecha yyyymmdd yyyymm yearmonth decimalyear decimaldate "
    "decyear messdatum time times zeit t year years yr jahr yearce yearad month months period "
    "day days"
).split()
PARTS = {
    "year": "year yr yyyy yy jahr année annee año ano".split(),
    "month": "month mon mo monat mois mes seas season".split(),
    "day": "day dy dd tag jour día dia doy dayofyear".split(),
    "hour": "hour hr hh".split(),
    "minute": ["minute"],
    "second": ["second"],
}
# These are parts of a time only straight after the part before: elsewhere, mm is rainfall.
_AFTER = {
    "year": ("mm", "mn"),
    "month": ("da",),
    "hour": ("mm", "mn", "mi", "min"),
    "minute": ("ss", "sec"),
}
_AGE = r"ages?|(cal|k?yrs?|ka|years)?bp|b2k|k(a|yrs?)|m(a|yrs?)|ago|bce?|before (present|1950|2000)"


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _says(words: str, heading: str) -> bool:
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading.replace("B.P.", "BP")).lower()
    return bool(re.search(rf"(?<![a-z])({words})(?![a-z])", heading))


def is_age(heading: str) -> bool:
    return _says(_AGE, heading) and not _says(
        "ad|ce", re.sub(r"\d+ ?(AD|CE)|(AD|CE) ?\d+", "", heading)
    )


def is_depth(heading: str) -> bool:
    return _says("depth|top|bottom|mbsf|mcd|[cm]?m$", heading.strip())


def part_of(name: str) -> str | None:
    return next((part for part, words in PARTS.items() if _plain(name) in words), None)


def is_time_name(name: str) -> bool:
    return _plain(name) in _TIME_NAMES or bool(part_of(name)) or _plain(name) == "age"


def time_column(names: Sequence[str]) -> int | None:
    """The name that most surely stands for time."""
    known = [(i, x) for i, x in enumerate(names) if _plain(x) in _TIME_NAMES]
    return min(((x == "T", _TIME_NAMES.index(_plain(x)), i) for i, x in known), default=[None])[-1]


def _monotonic(column: np.ndarray) -> bool:
    steps = np.diff(column) if column.dtype.kind in "fiu" else np.zeros(1)
    return bool((steps > 0).all() or (steps < 0).all())


def _whole(column: np.ndarray, most: int) -> bool:
    return column.dtype.kind in "fiu" and bool(np.isin(column, np.arange(most + 1)).all())


def clock_columns(
    names: Sequence[str], columns: Sequence[np.ndarray], options: Options
) -> list[int] | None:
    """Those that `time=` picks, or that plainly are the time. `None` if none is."""
    if not columns or len(columns[0]) == 0:
        raise ValueError("It holds no samples.")
    if options.time is not None:
        chosen = [options.time] if np.ndim(options.time) == 0 else list(options.time)
        if len(chosen) > len(PARTS) or not all(
            isinstance(x, str) or x in range(len(names)) for x in chosen
        ):
            raise ValueError(f"Here `time=` takes names, or positions from 0 to {len(names) - 1}.")
        chosen = [] if chosen == ["rows"] and "rows" not in names else chosen
        return [find(x, names, "time") if isinstance(x, str) else int(x) for x in chosen]

    kinds, order = list(map(part_of, names)), list(PARTS)
    for i in range(1, len(names)):
        if _plain(names[i]) in _AFTER.get(kinds[i - 1] or "", ()) and _whole(columns[i], 60):
            rain = kinds[i - 1] == "year" and not _whole(columns[i], 12)
            kinds[i] = None if rain else order[order.index(kinds[i - 1] or "") + 1]

    def run(*parts: str) -> list[int]:
        return list(map(kinds.index, itertools.takewhile(kinds.__contains__, parts)))

    if dated := [i for i, column in enumerate(columns) if holds_dates(column)]:
        if other := [i for i in dated[1:] if not np.array_equal(columns[i], columns[dated[0]])]:
            raise ValueError(
                f"Both {names[dated[0]]!r} and {names[other[0]]!r} hold dates. Choose, as with "
                f"`time={names[dated[0]] or dated[0]!r}`, and keep its series with `columns=`."
            )
        hours = [
            i for i, x in enumerate(names) if re.search("time|zeit|hour|heure|hora|^$", _plain(x))
        ]
        hours = [i for i in hours if re.match(r"\d\d?:\d\d", columns[i][:1].astype(str)[0])]
        return [dated[0], *(hours[:1] or run(*order[3:]))]
    named = time_column(names)
    yearless = run(*order[1:]) if named is None or kinds[named] else []
    for calendar in (run(*order), run("year", *order[2:]), yearless):
        if len(calendar) > 1:
            return calendar
    if named is not None and (names[named] != "T" or _monotonic(columns[named])):
        days = columns[named].dtype.kind in "fiu" and 1e7 < columns[named][0] < 1e8  # as 19820301
        return [named, *run(*order[3:]) * bool(days)]  # a T that wanders is a temperature
    ages = [i for i, x in enumerate(names) if is_age(x) and x.lower() != "ma"]
    ages = [i for i in ages if not _says("err\\w*|unc\\w*|sd|sigma|min|max|lower|upper", names[i])]
    if len(ages) > 1:
        first, second = (names[i] for i in ages[:2])
        raise ValueError(
            f"Both {first!r} and {second!r} hold ages. Choose, as with `time={first!r}`."
        )
    if ages or any(names) or len(columns) < 3 or not _whole(columns[1], 366):
        return ages or None
    if not (_whole(columns[0], 2400) and columns[0].min() >= 1700 and columns[1].min() > 0):
        return None
    if columns[1].max() > 12 and _monotonic(columns[0]):
        return None
    key = np.zeros(len(columns[0]))
    for count, column in enumerate(columns[:5], 1):  # as many as it takes to tell the rows apart
        key = 100 * key + (column if _whole(column, 2400) else np.nan)
        if count > 1 and len(np.unique(key)) == len(key):
            return list(range(count))
    return [0, 1]


def first_column(
    names: Sequence[str], units: Sequence[str], columns: Sequence[np.ndarray], options: Options
) -> list[int]:
    """For a table in which nothing is named as the time."""
    first = next(i for i, column in enumerate(columns) if (column == column).any())
    if is_depth(f"{names[first]} {units[first]}"):
        raise ValueError(
            f"{names[first]!r} seems a depth, not a time. Name the ages with `time=`, or to go by "
            f"depth, pass `time={names[first]!r}` and `direction='backward'`."
        )
    if not _monotonic(columns[first]):
        raise ValueError(
            f"None of the columns {list(names)} is plainly the time. Name it with `time=`, or for "
            "evenly spaced rows with no times, pass `time='rows'`."
        )
    if names[first]:
        options.notes.append(f"took {names[first]!r} for the time (else pass `time=`)")
    return [first]
