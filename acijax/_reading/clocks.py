"""Which of some columns tell the time."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .dates import ELAPSED, holds_dates
from .extras import END
from .series import Column, Options, find

_TIME_NAMES: Sequence[str] = (  # in order of preference, without case or punctuation
    "datetime timestamp date dates datum fecha yyyymmdd yyyymm yearmonth decimalyear decimaldate "
    "decyear messdatum time times zeit t year years yr jahr yearce yearad month months period "
    "day days"
).split()
PARTS = {  # the words for each, and those only straight after the part before: mm may be rain
    "year": ("year yr yyyy yy jahr année annee año ano", ""),
    "month": ("month mnth mon mo monat mois mes seas season", "mm mn"),
    "day": ("day dy dd tag jour día dia doy dayofyear", "da"),
    "hour": ("hour hr hh", ""),
    "minute": ("minute", "mm mn mi min"),
    "second": ("second", "ss sec"),
}
_HOURS = "time|zeit|hour|heure|hora|^$"
_ZONE = re.compile(r"(?i)hhmm|utc|gmt|lst|[ecmp][sd]t|[cew]es?t")
SUBJECT = re.compile(
    r"(?i)((subj(ect)?|participant|person|patient|pp|animal|site|station|stn|gauge|trial|run|session"
    r"|replicate|rep|plot|country|region|unit|case|series)[ _.]?(no|nr|num(ber)?|id|code|name)?|id)"
)
_AGE = (
    r"ages?|(cal|k?y(rs?)?|ka|years)?bp|b2k|k(a|ya?|yrs?)|m(y?a|yrs?)|ago|bce?"
    r"|before (present|1950|2000)"
)


class NoTime(ValueError):
    """No column is plainly the time."""


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _says(words: str, heading: str) -> bool:
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading.replace("B.P.", "BP")).lower()
    return bool(re.search(rf"(?<![a-z])({words})(?![a-z])", heading.strip()))


def is_age(heading: str) -> bool:
    without_datum = re.sub(r"\d+ ?(AD|CE)|(AD|CE) ?\d+", "", heading)
    return _says(_AGE, heading) and not _says("ad|ce", without_datum)


def is_depth(heading: str) -> bool:
    metres = _says("[cm]?m$", heading) and not _says("^(x|distance|position)", heading)
    return metres or _says("depth|top|bottom|mbsf|mcd", heading)


def part_of(name: str) -> str:
    return next((part for part, (words, _) in PARTS.items() if _plain(name) in words.split()), "")


def is_time_name(name: str) -> bool:
    return _plain(name) in (*_TIME_NAMES, "age") or bool(part_of(name))


def time_column(names: Sequence[str]) -> int | None:
    """The name that most surely stands for time."""
    known = [(i, x) for i, x in enumerate(names) if _plain(x) in _TIME_NAMES]
    return min(((x == "T", _TIME_NAMES.index(_plain(x)), i) for i, x in known), default=[None])[-1]


def _monotonic(column: Column) -> bool:
    steps = np.diff(column.values) if column.numeric else np.zeros(1)
    return bool((steps > 0).all() or (steps < 0).all())


def _wanders(column: Column) -> bool:
    """More than ages do, of which a few may be out of order."""
    signs = np.sign(np.diff(column.values[~np.isnan(column.values)])) if column.numeric else [0]
    return abs(np.sum(signs)) < 0.7 * np.count_nonzero(signs)


def _whole(column: Column, most: int, least: int = 0) -> bool:
    return column.numeric and bool(np.isin(column.values, np.arange(least, most + 1)).all())


def is_hhmm(column: Column) -> bool:
    """Times of day in four digits, which may be headed by their zone."""
    if not (column.numeric and _ZONE.fullmatch(column.name)):
        return False
    valid = _whole(column, 2400) and bool((column.values % 100 < 60).all())
    return column.name.lower() == "hhmm" or (valid and column.values.max() > 24)


def holds_elapsed(column: Column) -> bool:
    """Hours and minutes, as in 42:15."""
    if column.values.dtype.kind not in "OUS":
        return False
    return all(ELAPSED.match(cell) for cell in column.values[:3].astype(str))


def _runs_on(column: Column) -> bool:
    """Whether its hours and minutes mostly grow, as a clock's do and durations do not."""
    cells = [[*map(int, re.findall(r"\d+", x)[:3])] for x in column.values[:500].astype(str)]
    back = sum(later < earlier for earlier, later in itertools.pairwise(cells))
    on = sum(later > earlier for earlier, later in itertools.pairwise(cells))
    return back <= min(on, max(1, 0.4 * on))


def clock_columns(columns: Sequence[Column], options: Options) -> list[int] | None:
    """Those that `time=` picks, or that plainly are the time. `None` if none is."""
    if not columns or len(columns[0].values) == 0:
        raise ValueError("It holds no samples.")
    names = [x.name for x in columns]
    order = list(PARTS)
    if options.time is not None:
        chosen = [options.time] if np.ndim(options.time) == 0 else list(options.time)
        if len(chosen) > 6 or not all(isinstance(x, str) or x in range(len(names)) for x in chosen):
            raise ValueError(f"Here `time=` takes names, or positions from 0 to {len(names) - 1}.")
        chosen = [] if chosen == ["rows"] and "rows" not in names else chosen
        return [find(x, names, "time") if isinstance(x, str) else int(x) for x in chosen]

    kinds = list(map(part_of, names))
    following = dict(itertools.pairwise(order))
    for i, column in enumerate(columns[1:], 1):
        if (part := following.get(kinds[i - 1])) and _plain(column.name) in PARTS[part][1].split():
            least = _plain(column.name) == "min" and "max" in map(_plain, names)
            series = least or (part == "month" and _monotonic(columns[i - 1]))
            kinds[i] = part if _whole(column, 12 if part == "month" else 60) and not series else ""
        elif is_hhmm(column):
            kinds[i] = "hour" if part == "hour" or is_time_name(names[i - 1]) else ""

    def run(*parts: str) -> list[int]:
        return list(map(kinds.index, itertools.takewhile(kinds.__contains__, parts)))

    if dated := [i for i, column in enumerate(columns) if holds_dates(column)]:
        first = columns[dated[0]].values
        others = [i for i in dated[1:] if not np.array_equal(columns[i].values, first)]
        hours = [i for i, x in enumerate(names) if re.search(_HOURS, _plain(x))]
        hours = [i for i in hours if re.match(r"\d\d?:\d\d", columns[i].values[:1].astype(str)[0])]
        others = [i for i in others if not _ends_the_rows(columns[i], first)]
        return _only(names, [dated[0], *others], "dates") + (hours[:1] or run(*order[3:]))
    named = time_column(names)
    if named is not None and holds_elapsed(columns[named]) and not _runs_on(columns[named]):
        # Beside a year, "Time" may be that of a race.
        other = time_column([x.name if _monotonic(x) else "" for x in columns])
        named = named if other is None else other
    yearless = run(*order[1:]) if named is None or kinds[named] else []
    for calendar in (run(*order), run("year", *order[2:]), yearless):
        if len(calendar) > 1:
            return calendar
    if counted := _days_and_hours(columns, kinds, run):
        return counted
    if named is not None and (names[named] != "T" or _t_is_time(columns, named, options)):
        days = columns[named].numeric and 1e7 < columns[named].values[0] < 1e8  # as 19820301
        return [named, *run(*order[3:])] if days else [named]
    ages = [
        i for i, x in enumerate(names) if is_age(x) and not re.fullmatch(r"(?i)ma[_\d]*|ky|bc", x)
    ]
    ages = [i for i in ages if not _says("err\\w*|unc\\w*|sd|sigma|min|max|lower|upper", names[i])]
    ages = [i for i in ages if not (_monotonic(columns[0]) and _wanders(columns[i]))]
    if ages := _only(names, ages, "ages"):
        return ages
    elapsed = [i for i, x in enumerate(columns) if holds_elapsed(x) and _runs_on(x)]
    if _monotonic(columns[0]):
        elapsed = [i for i in elapsed if re.search(f"{_HOURS}|elapsed|clock", _plain(names[i]))]
    return elapsed[:1] or (None if any(names) else _bare_calendar(columns))


def _ends_the_rows(column: Column, starts: np.ndarray) -> bool:
    """Whether it is headed as an end, and each of its dates comes by the next row's start."""
    ends, starts = column.values[:50].astype(str), starts[:50].astype(str)
    return bool(END.fullmatch(column.name) and np.mean(ends[:-1] <= starts[1:]) > 0.8)


def _days_and_hours(columns: Sequence[Column], kinds: list[str], run: Any) -> list[int]:
    """With no date: a day's number and its time of day, or hours and their minutes. Where each day
    has one row, a column such as "hr" is a series."""
    clocks = [i for i, x in enumerate(columns) if holds_elapsed(x)][:1]
    with_clock = [kinds.index("day"), *clocks] if "day" in kinds else []
    for places in (
        with_clock,
        run("day", "hour", "minute", "second"),
        run("hour", "minute", "second"),
    ):
        if len(places) > 1 and (first := columns[places[0]]).numeric:
            steps = np.diff(first.values)
            if (steps == 0).any() and _whole(first, 10**5) and (steps < 0).mean() < 0.2:
                return places
    return []


def _t_is_time(columns: Sequence[Column], place: int, options: Options) -> bool:
    """T is as often a temperature, which may rise or fall all through a record."""
    column = columns[place]
    if not _monotonic(column) or re.fullmatch(r"(?i)(deg.*|°|º)? ?[CFK]?", column.unit or "-"):
        return False
    if any(map(_monotonic, columns[:place])):
        return False
    if np.ptp(steps := np.diff(column.values)) > 0.01 * np.abs(steps).min():
        options.note("took 'T' for the time, though its steps are uneven (if not, pass `time=`)")
    return True


def _only(names: list[str], matches: list[int], what: str) -> list[int]:
    if len(matches) > 1:
        first, second = (
            names[i] if names[i] and names.count(names[i]) == 1 else i for i in matches[:2]
        )
        remedy = f"Choose, as with `time={first!r}`, and keep its series with `columns=`."
        raise ValueError(f"Both {first!r} and {second!r} hold {what}. {remedy}")
    return matches


def _bare_calendar(columns: Sequence[Column]) -> list[int] | None:
    """A year, its month or day, and as many more parts as it takes to tell the rows apart. A
    station's number may come before them."""
    is_label = len(pd.unique(columns[0].values)) == 1 and not _whole(columns[0], 2400, 1700)
    places = list(range(int(is_label), len(columns)))
    if len(places) < 3:
        return None
    year, second, *rest = (columns[i] for i in places)
    if not (_whole(year, 2400, 1700) and _whole(second, 366, 1)):
        return None
    if not _whole(second, 12) and _monotonic(year):
        return None
    if len(rest) > 2 and _whole(rest[0], 12, 1) and _whole(rest[1], 31, 1):
        # The day of the year may come before the month and the day that it is.
        days = np.cumsum([0, 0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
        leap = second.values - days[rest[0].values.astype(int)] - rest[1].values
        if np.isin(leap, (0, 1)).all() and second.values.max() > 12:
            del places[1]
    parts = itertools.takewhile(lambda x: _whole(x, 2400), (columns[i] for i in places[:5]))
    keys = itertools.accumulate((1.0 * x.values for x in parts), lambda key, x: 100 * key + x)
    counts = (n for n, key in enumerate(keys, 1) if n > 1 and len(np.unique(key)) == len(key))
    return places[: next(counts, 2)]


def first_column(columns: Sequence[Column], options: Options) -> list[int]:
    """For a table in which nothing is named as the time."""
    i, first = next((i, x) for i, x in enumerate(columns) if (x.values == x.values).any())
    if is_depth(f"{first.name} {first.unit}"):
        remedy = f"or to go by depth, pass `time={first.name!r}` and `direction='backward'`"
        raise ValueError(f"{first.name!r} seems a depth. Name the ages with `time=`, {remedy}.")
    if not _monotonic(first):
        names = [x.name or j for j, x in enumerate(columns) if (x.values == x.values).any()]
        remedy = "; or for evenly spaced rows with none, pass `time='rows'`"
        words = [] if first.numeric else first.values[:50].astype(str).tolist()
        if len({*words}) == len(words) > 0 and not re.search(r"\d", "".join(words)):
            remedy = ". If each row is a series, head the columns with years or dates"
        raise NoTime(
            f"None of {names} is plainly the time. Give it, or its parts, with `time=`{remedy}."
        )
    if first.name:
        options.note(f"took {first.name!r} for the time (if not, pass `time=`)")
    return [i]
