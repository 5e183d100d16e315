"""Series from rows of cells: one column a variable, or NOAA's one row a year."""

import collections
import itertools
import re
from collections.abc import Sequence

import numpy as np

from ._dates import MONTHS, from_numbers, from_text, is_date, plain, time_column
from ._numbers import decimal_mark, is_empty, is_number, to_numbers
from ._rows import Row, is_datum
from ._series import Options, Series, Times, find, name_and_unit

_PARTS = (
    ("year", "yr", "yyyy"),
    ("month", "mon", "mo", "mm"),
    ("day", "dy", "dd"),
    ("hour", "hr", "hh"),
)


def table_series(rows: list[Row], stem: str, options: Options) -> list[Series]:
    """`stem` names a series that has no heading."""
    if (monthly := _year_by_month(rows, stem, options)) is not None:
        return [monthly]
    headings, body = _header_and_body(rows, options)
    width = len(headings)
    for row in body:
        if any(row.cells[width:]) or (len(row.cells) < width and not row.aligned):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells where the table has {width} "
                "columns. Mend that line; an empty cell between spaces needs a NaN."
            )
    cells = list(itertools.zip_longest(*(row.cells for row in body), [""] * width, fillvalue=""))
    columns, lines = ([column[:-1] for column in cells[:width]], [row.line for row in body])
    if sum(name.lower()[:3] in MONTHS for name in headings) >= 10:
        raise ValueError("It looks like a table of years by months, but lacks the year or a month.")
    names, units = zip(*map(name_and_unit, headings), strict=True)
    clock = _time_columns(names, columns, options)
    if all(re.fullmatch(r"\d\d\.(1[789]|20)\d\d", cell) for cell in columns[clock[0]]):
        columns[clock[0]] = tuple(x.replace(".", "/") for x in columns[clock[0]])  # 03.1982
    data = [i for i in range(width) if i not in clock and any(columns[i])]
    if any(names):  # such as the row numbers that pandas and R write
        data = [i for i in data if names[i] or i > min(clock)]
    names = [name or (stem if len(data) == 1 else f"column{i + 1}") for i, name in enumerate(names)]
    data = [i for i in data if options.wants(names[i])]
    decimal = options.decimal or decimal_mark(
        itertools.chain(*(columns[i] for i in (*data, *clock) if not is_date(columns[i][0])))
    )

    times = _times([(names[i], columns[i]) for i in clock], lines, decimal, options)
    found = []
    for i in data:
        if not any(re.match(r"[-+.,(]*\d", cell) and not is_date(cell) for cell in columns[i]):
            options.notes.append(f"left out {names[i]!r}, which holds no numbers")
        else:
            found.append(
                Series(names[i], units[i], times, _numbers(columns[i], lines, names[i], decimal))
            )
    return found


def _numbers(cells: Sequence[str], lines: Sequence[int], name: str, decimal: str) -> np.ndarray:
    values, bad = to_numbers(cells, decimal)
    if bad.any():
        j = int(bad.argmax())
        raise ValueError(
            f"Cannot read {cells[j]!r} on line {lines[j]} as a number for "
            f"{name!r}. Mend or empty that cell, or pick other series with `columns=`."
        )
    return values


def _is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells if not is_empty(cell)]
    count = sum(map(is_datum, cells))
    return count > 0 and (2 * count >= len(cells) or is_datum(cells[0])) and len(row.cells) > 1


def _header_and_body(rows: list[Row], options: Options) -> tuple[list[str], list[Row]]:
    """Find the table among titles, units and footnotes."""
    sample = [row for row in rows[:500] if _is_data(row)]
    if not sample:
        raise ValueError("It holds no table of times and numbers.")

    def opening(row: Row) -> tuple[int, bool]:
        first = next(i for i, cell in enumerate(row.cells) if cell)
        return first, is_datum(row.cells[first])

    usual = collections.Counter(map(opening, sample)).most_common(1)[0][0]
    filled = int(np.median([sum(map(bool, row.cells)) for row in sample]))

    def heads(row: Row) -> bool:
        return (
            not _is_data(row)
            and sum(map(bool, row.cells)) >= max(filled - 1, 1)
            and len(row.cells) >= filled - 1
        )

    def belongs(row: Row) -> bool:
        return _is_data(row) and opening(row) == usual

    # A title with a date in it can pass for data, but not one just above the header.
    start = next(
        i
        for i, row in enumerate(rows)
        if belongs(row)
        and not (
            i + 1 < len(rows) and heads(rows[i + 1]) and i < 20 and not any(map(heads, rows[:i]))
        )
    )
    above = [row.cells for row in rows[:start] if heads(row)][-2:]
    timed = [
        cells for cells in above if time_column([name_and_unit(x)[0] for x in cells]) is not None
    ]
    width = max(max(i for i, x in enumerate(row.cells) if x) + 1 for row in sample if belongs(row))
    if timed or above:
        headings = max(timed, key=lambda cells: sum(map(bool, cells))) if timed else above[-1]
    else:
        headings = [""] * width
    if not rows[start].aligned:  # a unit after a space belongs to the name before it
        headings = re.findall(r"\S+(?: [(\[].*?[)\]])?", " ".join(headings)) or headings
    body = [row for row in rows[start:] if row.cells != headings]
    if (
        len(headings) == width - 1
        and len(body[0].cells) == width
        and time_column(headings) is None
        and is_date(body[0].cells[0])
    ):
        headings = ["", *headings]  # as R writes a table whose row names are its dates
    while not belongs(body[-1]):
        if sum(map(is_number, (note := body.pop()).cells)) > 0 and len(note.cells) > 1:
            options.notes.append(f"left out line {note.line}, which has no time")
    return headings, body


def _time_columns(
    names: Sequence[str], columns: Sequence[Sequence[str]], options: Options
) -> list[int]:
    if options.time is not None:
        chosen = [options.time] if isinstance(options.time, str) else list(options.time)
        return [find(str(name), names, "time") for name in chosen]
    keys = [plain(name) for name in names]
    dated = [i for i, column in enumerate(columns) if is_date(column[0])]
    named = time_column(names)
    if dated:
        first = named if named in dated else dated[0]
        hours = [i for i, column in enumerate(columns) if re.match(r"\d\d?:\d\d", column[0])]
        return [first, *hours[:1]]  # pyright: ignore[reportReturnType]
    parts = (next((i for i, key in enumerate(keys) if key in part), None) for part in _PARTS)
    calendar = [i for i in itertools.takewhile(lambda i: i is not None, parts) if i is not None]
    if len(calendar) > 1:
        return calendar
    if named is not None:
        return [named]
    first = next(i for i, column in enumerate(columns) if any(column))
    steps = np.diff(to_numbers(columns[first], "," if "," in "".join(columns[first]) else ".")[0])
    if (steps > 0).all() or (steps < 0).all():
        if names[first]:
            options.notes.append(f"took {names[first]!r} for the time (else pass `time=`)")
        return [first]
    raise ValueError(
        f"None of the columns {list(names)} is plainly the time. Name it with `time=`."
    )


def _times(
    columns: list[tuple[str, Sequence[str]]], lines: Sequence[int], decimal: str, options: Options
) -> Times:
    (name, cells), parts = columns[0], [cells for _, cells in columns]
    for j in (j for j, cell in enumerate(cells) if not cell):
        raise ValueError(f"Line {lines[j]} has no time. Fill it in, or remove the line.")
    if is_date(cells[0]):
        return from_text([" ".join(row) for row in zip(*parts, strict=True)], lines, options)
    if len(parts) > 1:  # year, month, and perhaps day and hour
        text = [
            "-".join(row[:3]) + "".join(f" {x}:00" for x in row[3:])
            for row in zip(*parts, strict=True)
        ]
        return from_text(text, lines, options)
    return from_numbers(_numbers(cells, lines, name, decimal), name, options)


def _year_by_month(rows: list[Row], stem: str, options: Options) -> Series | None:
    """A year and its twelve months on each row, if that is what the rows are."""
    margin = min((next(i for i, x in enumerate(row.cells) if x) for row in rows[:500]), default=0)
    rows = [row._replace(cells=row.cells[margin:]) for row in rows] if margin else rows
    order = next(filter(None, (_month_columns(row.cells) for row in rows[:50])), None)
    if order and order != list(range(13)):
        rows = [row._replace(cells=[(row.cells + [""] * 20)[i] for i in order]) for row in rows]
        rows = [row for row in rows if any(row.cells)]
    labelled = any(_lists_months(row.cells) for row in rows[:50])

    def is_year(row: Row) -> bool:
        rest = row.cells[1:13]
        return bool(re.fullmatch(r"\d{4}([.,]0*)?", row.cells[0])) and any(map(is_number, rest))

    def length(row: Row) -> int:
        return max(i for i, cell in enumerate(row.cells) if cell) + 1

    sample = [length(row) for row in rows[:500] if is_year(row)]
    if not sample or not (labelled or (np.median(sample) == 13 and not _has_headings(rows))):
        return None
    body = [row for row in rows if is_year(row)]
    if length(body[0]) == 2 and re.fullmatch(r"\d{4}", body[0].cells[1]):
        body = body[1:]  # NOAA PSL opens with the first and the last year
    years = np.array([int(row.cells[0][:4]) for row in body])
    for row in rows:
        inside = body[0].line <= row.line <= body[-1].line
        short = (
            is_year(row)
            and not row.aligned
            and len(row.cells) < 13
            and int(row.cells[0][:4]) != years.max()
        )
        long = is_year(row) and length(row) > 13 and not labelled
        stray = (
            not is_year(row) and sum(map(is_number, row.cells)) > 6 and not _lists_months(row.cells)
        )
        if inside and (short or long or stray):
            raise ValueError(
                f"Line {row.line} should hold a year and twelve months. Write NaN for a gap."
            )
    cells = [cell for row in body for cell in (row.cells + [""] * 12)[1:13]]
    decimal = options.decimal or decimal_mark(cells)
    values = _numbers(cells, np.repeat([row.line for row in body], 12).tolist(), stem, decimal)
    footer = [row.cells[0] for row in rows if row.line > body[-1].line and length(row) == 1]
    if footer and is_number(footer[0]):  # and closes with its code for a gap
        values[values == to_numbers(footer[:1], decimal)[0]] = np.nan
    return Series(stem, "", Times((12 * years[:, None] + np.arange(12)).ravel() / 12, True), values)


def _month_columns(cells: list[str]) -> list[int] | None:
    """Where a header has the year and each month, if it names them all."""
    labels = [cell.lower()[:3] for cell in cells]
    year = next((i for i, cell in enumerate(cells) if plain(cell) in _PARTS[0]), None)
    if year is None or len(cells) > 20 or not set(MONTHS) <= set(labels):
        return None
    return [year, *map(labels.index, MONTHS)]


def _lists_months(cells: list[str]) -> bool:
    labels = [cell.lower()[:3].lstrip("0") for cell in cells]
    months = (MONTHS, [str(i) for i in range(1, 13)])
    return not re.fullmatch(r"\d{4}", cells[0]) and any(
        labels[i : i + 12] in months for i in (0, 1)
    )


def _has_headings(rows: list[Row]) -> bool:
    """Whether thirteen columns are a time and twelve variables."""
    return any(
        len(row.cells) == 13 and not _is_data(row) and time_column(row.cells) == 0
        for row in rows[:50]
    )
