"""Series from rows of cells, with one column for each variable."""

import collections
import itertools
import re
from collections.abc import Sequence

import numpy as np

from .clocks import clock_columns, first_column, time_column, times_of
from .dates import is_date
from .numbers import checked_numbers, decimal_mark, is_empty, is_number, to_numbers
from .rows import Row, is_datum
from .series import Options, Series, name_and_unit


def table_series(rows: list[Row], stem: str, options: Options) -> list[Series]:
    """`stem` names a series that has no heading."""
    headings, body = _header_and_body(rows, options)
    columns, lines = _columns(body, len(headings)), [row.line for row in body]
    names, units = map(list, zip(*map(name_and_unit, headings), strict=True))
    for i in range(1, len(names)):  # as in NINO3 ANOM NINO4 ANOM
        before = headings[i - 1]
        repeats = headings[i] and headings.count(headings[i]) > 1
        if repeats and headings.count(before) == 1 and time_column([before]) is None:
            names[i] = f"{names[i - 1]} {names[i]}"
    numeric = [i for i, column in enumerate(columns) if not any(map(is_date, column[:5]))]
    numeric = [i for i in numeric if not _month_dot_year(columns[i])]
    decimal = options.decimal or decimal_mark(itertools.chain(*(columns[i] for i in numeric)))

    typed = [
        _typed(x, decimal) if i in numeric else np.array(x, object) for i, x in enumerate(columns)
    ]
    clock = clock_columns(names, typed, options) or first_column(names, typed, options)
    if len(clock) == 1 and "" in columns[clock[0]]:
        line = lines[columns[clock[0]].index("")]
        raise ValueError(f"Line {line} has no time. Fill it in, or remove the line.")
    times = times_of(
        [f"{names[i]} {units[i]}" for i in clock], [typed[i] for i in clock], options, lines
    )

    # An unheaded column before the time holds row numbers, as pandas and R write them.
    data = [i for i, name in enumerate(names) if i not in clock]
    data = [i for i in data if names[i] or (any(columns[i]) and (i > min(clock) or not any(names)))]
    found = []
    for i in data:
        name, values = names[i] or (stem if len(data) == 1 else f"column{i + 1}"), typed[i]
        if not options.wants(name):
            continue
        if i not in numeric or not any(re.match(r"[-+.,(]*\d", cell) for cell in columns[i]):
            options.notes.append(f"left out {name!r}, which holds no numbers")
            continue
        if values.dtype.kind != "f":
            checked_numbers(columns[i], lines, name, decimal)
        found.append(Series(name, units[i], times, values))
    return found


def _typed(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Numbers if all the cells are, and otherwise text."""
    values, bad = to_numbers(cells, decimal)
    return np.array(cells, object) if bad.any() else values


def _month_dot_year(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"\d\d\.(1[789]|20)\d\d", cell) for cell in cells)


def _columns(body: list[Row], width: int) -> list[tuple[str, ...]]:
    """Refusing any row whose cells may have shifted."""
    full = np.mean([len(row.cells) >= width for row in body]) > 0.9
    for row in body:
        short = len(row.cells) < width and (not row.aligned or (full and row is not body[-1]))
        if short or any(map(is_number, row.cells[width:])):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells where the table has {width} "
                "columns. Mend that line, with NaN for a gap."
            )
    cells = itertools.zip_longest(*(row.cells[:width] for row in body), [""] * width, fillvalue="")
    return [column[:-1] for column in cells]


def _is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells if not is_empty(cell)]
    count = sum(map(is_datum, cells))
    if count == 0 or len(row.cells) < 2 or time_column(cells[:1]) is not None:
        return False
    return 2 * count >= len(cells) or is_datum(cells[0])


def _header_and_body(rows: list[Row], options: Options) -> tuple[list[str], list[Row]]:
    """Find the table among titles, units and footnotes."""
    sample = [row for row in rows[:500] if _is_data(row)]
    if not sample:
        raise ValueError("It holds no table of times and numbers.")
    filled = int(np.median([sum(map(bool, row.cells)) for row in sample]))
    width = collections.Counter(row.length for row in sample).most_common(1)[0][0]

    def heads(row: Row) -> bool:
        return not _is_data(row) and sum(map(bool, row.cells)) >= max(filled - 1, 1)

    # A title with a date in it can pass for data, so look below a header if there is one.
    above = [i for i, row in enumerate(rows[:100]) if heads(row) and row.line < sample[-1].line]
    early = [i for i in above if sum(x.line < rows[i].line for x in sample[:30]) <= 3]
    timed = [
        i for i in early if time_column([name_and_unit(x)[0] for x in rows[i].cells]) is not None
    ]
    if timed:
        top = max(timed, key=lambda i: (sum(map(bool, rows[i].cells)), not _lists_units(rows[i])))
    else:
        before = [
            i for i in early if not any(x.line < rows[i].line and x.length == width for x in sample)
        ]
        top = before[-1] if before else None
        if top is not None and top - 1 in before and _lists_units(rows[top]):
            top -= 1
    headings = [""] * max(row.length for row in sample) if top is None else rows[top].cells
    rest = [row for row in rows[0 if top is None else top + 1 :] if row.cells != headings]
    body = list(itertools.dropwhile(lambda row: not _is_data(row), rest))
    if not body:
        raise ValueError("It holds no table of times and numbers.")
    if top is not None and not body[0].aligned:  # a unit after a space belongs to its name
        headings = re.findall(r"\S+(?: [(\[].*?[)\]])?", " ".join(headings))
    if len(headings) == width - 1 and _has_row_names(body, headings):
        headings = ["", *headings]
    while len(body) > 1 and _is_footnote(body[-1], body[0]):
        if any(map(is_number, (note := body.pop()).cells)) and note.length > 1:
            options.notes.append(f"left out line {note.line}, which is not a row of data")
    return headings, body


def _lists_units(row: Row) -> bool:
    unit = r".*[/°%].*|deg.*|[(\[].*|m|cm|mm|K|C|Pa|hPa|-"
    return 2 * sum(bool(re.fullmatch(unit, cell)) for cell in row.cells) >= row.length - 1


def _has_row_names(body: list[Row], headings: list[str]) -> bool:
    """As R and pandas print a table: with dates or a count first, under no heading."""
    counted = [row.cells[0] for row in body[:3]] in (["0", "1", "2"], ["1", "2", "3"])
    named = time_column(headings)
    if named is None:
        return counted or is_date(body[0].cells[0])
    return counted and is_date(body[0].cells[named + 1])


def _is_footnote(row: Row, first: Row) -> bool:
    """Words where the table's rows open with a datum, or nothing but words after one."""
    opening, rest = row.cells[row.start], [x for x in row.cells[row.start + 1 :] if not is_empty(x)]
    worded = not re.match(r"\W?\d", opening) and not is_datum(opening)
    if worded and is_datum(first.cells[first.start]):
        return True
    return not _is_data(row) or (
        bool(rest) and not any(map(is_datum, rest)) and row.length < first.length
    )
