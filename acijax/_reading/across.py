"""Tables with their times across the columns, and a series on each row."""

import re

import numpy as np

from .clocks import is_time_name
from .dates import MONTHS, is_date
from .numbers import checked, decimal_mark, is_number, typed
from .rows import Row, Sheet, all_rows, is_datum
from .series import Column, Options, Series, find
from .times import times_of

_YEAR = re.compile(r"(?:X|YR?)?((?:1[5-9]|2[0-2])\d\d)(?: \[YR\d{4}\])?")
_NO_VALUE = ("..", "...", ":")  # as the World Bank and Eurostat write it


def series_across(sheet: Sheet, options: Options) -> list[Series] | None:
    """If that is what the table is."""
    if options.names is not None or options.time is not None or options.long:
        return None
    rows = [x for x in sheet[0][:40] if x.line not in np.ravel(options.skip)]
    headings = [(row, places) for row in rows if (places := _time_places(row))]
    if len(headings) != 1 or any(
        x.length >= headings[0][0].length for x in rows[: rows.index(headings[0][0])]
    ):
        return None
    heading, places = headings[0]
    whole = all_rows(sheet)
    body = [x for x in whole if x.line > heading.line and x.line not in np.ravel(options.skip)]
    body = [x for x in body if not x.comment and any(map(is_number, x.cells[places[0] :]))]
    if not body or _run_down(heading, body, places[0]):
        return None
    labels = heading.cells[: places[0]]
    by = [find(name, labels, "by") for name in options.by]
    for row in (
        x for x in body if x.length > len(heading.cells) or (x.text and x.length != heading.length)
    ):
        raise ValueError(
            f"Line {row.line} has {row.length} cells where the heading has {heading.length}. Put "
            f"its label in quotes, or leave it out with `skip=[{row.line}]`."
        )

    stamps = [_YEAR.sub(r"\1", x) if _YEAR.fullmatch(x) else x for x in heading.cells]
    lines = np.full(len(places), heading.line)
    stamps = typed(np.array([stamps[i] for i in places], object), ".", None)
    times = times_of([Column("year", "", stamps, lines)], options)
    cells = np.array([[_cell(row, i) for i in places] for row in body], object)
    decimal = options.decimal or decimal_mark([cells.ravel()], options.missing)
    options.note("took each row for a series, since the columns are headed by times")
    names = _names(body, [i for i in range(len(labels)) if i not in by], by)
    all_series = []
    for name, row, own in zip(names, body, cells, strict=True):
        group = row.cells[by[0]] if len(by) == 1 else tuple(row.cells[i] for i in by) or None
        column = Column(name, "", typed(own, decimal, options.missing), 0 * lines + row.line)
        if column.numeric or options.wants(name):
            all_series.append(Series(name, "", checked(column), *times, group=group))
    filled = np.flatnonzero(np.any([~np.isnan(x.values) for x in all_series], 0))
    return [x.rows(slice(filled.min(), filled.max() + 1)) if len(filled) else x for x in all_series]


def _time_places(row: Row) -> list[int]:
    """Of three or more years or dates side by side, in order, after a label."""
    places = [i for i, x in enumerate(row.cells) if _YEAR.fullmatch(x) or is_date(x)]
    if len(places) < 3 or places[0] == 0 or places[-1] - places[0] >= len(places):
        return []
    if any(map(is_datum, row.cells[: places[0]] + row.cells[places[-1] + 1 :])):
        return []
    years = [int(match[1]) for i in places if (match := _YEAR.fullmatch(row.cells[i]))]
    if not years:
        return places if len({row.cells[i] for i in places}) == len(places) else []
    steps = np.diff(years)
    in_order = ((steps > 0).all() or (steps < 0).all()) and np.abs(steps).max(initial=0) <= 25
    return places if len(years) == len(places) and in_order else []


def _run_down(heading: Row, body: list[Row], count: int) -> bool:
    """Whether the rows have times of their own. Then the years only name the series."""
    for i in range(count):
        cells = [row.cells[i] for row in body[:12]]
        dates = all(is_date(x) or re.fullmatch(r"\d+:\d\d(:\d\d)?", x) for x in cells)
        months = len(cells) > 1 and all(x.lower()[:3] in MONTHS for x in cells)
        is_named = is_time_name(heading.cells[i]) or heading.cells[i].lower() == "week"
        if dates or months or (is_named and all(map(is_number, cells))):
            return True
    return False


def _cell(row: Row, place: int) -> str:
    cell = row.cells[place] if place < len(row.cells) else ""
    return "" if cell in _NO_VALUE else cell


def _names(body: list[Row], labels: list[int], by: list[int]) -> list[str]:
    """From the first of these columns, with each later one that tells more rows apart. Words are
    preferred to numbers, which may only count the rows."""
    groups = [tuple(row.cells[i] for i in by) for row in body]

    def distinct(names: list[str]) -> int:
        return len({pair for pair in zip(groups, names, strict=True) if pair[1]})

    # Within a group, a column that never changes, such as the country's code, names nothing.
    if len(set(groups)) < len(body):
        labels = [i for i in labels if distinct([x.cells[i] for x in body]) != len(set(groups))]
    names = [""] * len(body)
    for i in sorted(labels, key=lambda i: all(is_number(row.cells[i]) for row in body)):
        longer = [f"{name} {row.cells[i]}".strip() for name, row in zip(names, body, strict=True)]
        if distinct(longer) > distinct(names):
            names = longer
    is_alone = by and len(set(groups)) == len(body)
    return ["value" if is_alone or not name else name for name in names]
