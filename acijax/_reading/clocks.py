"""Which of some columns tell the time, and the times that they make up."""

import re
from collections.abc import Sequence

import numpy as np

from .._base.arrays import as_float64
from .dates import MONTHS, from_dates, from_text, is_date
from .numbers import tidy
from .serials import from_numbers
from .series import Options, Times, find

# In order of preference, after case and punctuation are dropped.
_TIME_NAMES: Sequence[str] = (
    "datetime timestamp date dates datum fecha yyyymmdd yyyymm yearmonth decimalyear decimaldate "
    "decyear time times zeit t year years yr jahr month months period day days"
).split()
_PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr", "année", "annee", "año", "ano"),
    "month": ("month", "mon", "mo", "monat", "mois", "mes", "seas", "season"),
    "day": ("day", "dy", "dd", "tag", "jour", "día", "dia", "doy", "dayofyear"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute",),
}
_SEASONS = "djf jfm fma mam amj mjj jja jas aso son ond ndj".split()  # by their middle month


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def is_year_name(name: str) -> bool:
    return plain(name) in _PARTS["year"]


def time_column(names: Sequence[str]) -> int | None:
    """The name that most surely stands for time."""
    ranked = [
        (name == "T", _TIME_NAMES.index(plain(name)), i)
        for i, name in enumerate(names)
        if plain(name) in _TIME_NAMES
    ]
    return min(ranked)[2] if ranked else None


def _holds_dates(column: np.ndarray) -> bool:
    if column.dtype.kind not in "OUS":
        return column.dtype.kind == "M"
    head = [tidy(cell) for cell in column[:5].astype(str)]
    return 2 * sum(map(is_date, head)) > len(head)


def _monotonic(column: np.ndarray) -> bool:
    steps = np.diff(column) if column.dtype.kind in "fiu" else np.zeros(1)
    return bool((steps > 0).all() or (steps < 0).all())


def clock_columns(
    names: Sequence[str], columns: Sequence[np.ndarray], options: Options
) -> list[int]:
    """Those that `time=` picks, or that plainly are the time. Empty if none is."""
    if not columns or len(columns[0]) == 0:
        raise ValueError("It holds no samples.")
    if options.time is not None:
        chosen = [options.time] if np.ndim(options.time) == 0 else list(options.time)
        if all(isinstance(x, int) and 0 <= x < len(names) for x in chosen):
            return chosen
        if len(chosen) > len(_PARTS) or not all(isinstance(x, str) for x in chosen):
            raise ValueError("Here `time=` takes the names or positions of columns.")
        return [find(name, names, "time") for name in chosen]

    keys = [plain(name) for name in names]
    if "yyyy" in keys or "yy" in keys:  # elsewhere, mm is rainfall
        keys = ["month" if key == "mm" else key for key in keys]
    parts = {
        part: next((i for i, key in enumerate(keys) if key in spellings), None)
        for part, spellings in _PARTS.items()
    }

    def run(*wanted: str) -> list[int]:
        found = [parts[part] for part in wanted] + [None]
        return [i for i in found[: found.index(None)] if i is not None]

    if dated := [i for i, column in enumerate(columns) if _holds_dates(column)]:
        if other := [i for i in dated[1:] if not np.array_equal(columns[i], columns[dated[0]])]:
            raise ValueError(
                f"Both {names[dated[0]]!r} and {names[other[0]]!r} hold dates. Choose with "
                "`time=`, and with `columns=` keep just the series that it dates."
            )
        hours = [i for i, key in enumerate(keys) if re.search("time|zeit|hour|heure|hora|^$", key)]
        hours = [i for i in hours if re.match(r"\d\d?:\d\d", str(columns[i][0]))]
        return [dated[0], *(hours[:1] or run("hour", "minute"))]
    for calendar in (run(*_PARTS), run("year", "day", "hour", "minute")):
        if len(calendar) > 1:
            return calendar
    named = time_column(names)
    if named is not None and (names[named] != "T" or _monotonic(columns[named])):
        return [named]  # a T that wanders is a temperature
    if not any(names) and len(columns) > 2 and all(x.dtype.kind == "f" for x in columns[:2]):
        if set(columns[1]) <= set(range(1, 13)) and 1700 <= columns[0].min() <= 2400:
            daily = len(set(zip(*columns[:2], strict=True))) < len(columns[0])
            return [0, 1, 2] if daily else [0, 1]
    return []


def first_column(
    names: Sequence[str], columns: Sequence[np.ndarray], options: Options
) -> list[int]:
    """For a table in which nothing is named as the time."""
    first = next(i for i, column in enumerate(columns) if (column == column).any())
    if not _monotonic(columns[first]):
        raise ValueError(
            f"None of the columns {list(names)} is plainly the time. Name it with `time=`."
        )
    if names[first]:
        options.notes.append(f"took {names[first]!r} for the time (else pass `time=`)")
    return [first]


def times_of(
    names: Sequence[str],
    columns: Sequence[np.ndarray],
    options: Options,
    lines: Sequence[int] | None = None,
) -> Times:
    """From one column of times, from dates and hours, or from year, month, day and so on."""
    first, lines = columns[0], lines or range(1, len(columns[0]) + 1)
    if len(first) and hasattr(first[0], "calendar") and hasattr(first[0], "daysinmonth"):
        return Times(np.array([_year_in_its_calendar(x) for x in first]), True)
    if first.dtype.kind == "m":
        raise ValueError("Its times are durations. Divide them by a unit, or add a first date.")
    if len(columns) == 1 and first.dtype.kind in "fiuM":
        return (
            from_dates(first) if first.dtype.kind == "M" else from_numbers(first, names[0], options)
        )
    if len(columns) > 1 and not _holds_dates(first):
        text = _calendar(names, columns)
    else:
        text = [[tidy(cell) for cell in first.astype(str)], *map(_text, columns[1:])]
        if len(text) == 1 and not _holds_dates(first) and _all_numbers(text[0]):
            if not all(re.fullmatch(r"\d\d\.\d{4}", cell) for cell in text[0]):
                return from_numbers(as_float64(list(map(float, text[0])), ""), names[0], options)
    return from_text([_joined(*parts) for parts in zip(*text, strict=True)], lines, options)


def _joined(date: str, *clock: str) -> str:
    """`clock` is nothing, a time of day, or an hour and perhaps a minute."""
    if len(clock) == 1 and ":" not in clock[0]:
        clock = (*clock, "0")
    return f"{date} {':'.join(part.zfill(2) for part in clock)}".strip()


def _year_in_its_calendar(date: object) -> float:
    year, month, day, hour, minute, second, length = (
        getattr(date, key) for key in "year month day hour minute second daysinmonth".split()
    )
    return (
        12 * year + month - 1 + (day - 1 + (hour + (minute + second / 60) / 60) / 24) / length
    ) / 12


def _all_numbers(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", cell) for cell in cells)


def _text(column: np.ndarray) -> list[str]:
    cells = (tidy(cell).removesuffix(".0") for cell in column.astype(str))
    return ["" if cell == "nan" else cell for cell in cells]


def _calendar(names: Sequence[str], columns: Sequence[np.ndarray]) -> list[list[str]]:
    """The date, and any hour and minute, as text."""
    years, second, *rest = map(_text, columns)
    for i, year in enumerate(years):  # as merged cells leave it, on January's row only
        years[i] = year or years[max(i - 1, 0)]
    if plain(names[1]) in _PARTS["day"]:
        start = np.array(years, "datetime64[Y]")
        return [
            (start + (np.array(second, int) - 1).astype("timedelta64[D]")).astype(str).tolist(),
            *rest,
        ]
    seasons: dict[str, str] = dict(zip(_SEASONS, MONTHS, strict=True))
    months = [seasons.get(cell.lower(), cell) for cell in second]
    return [["-".join(row) for row in zip(years, months, *rest[:1], strict=True)], *rest[1:]]
