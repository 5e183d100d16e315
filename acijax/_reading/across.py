"""Tables with their times across the columns, and a series on each row."""

import re

import numpy as np

from .dates import is_date
from .numbers import checked, decimal_mark, is_number, typed
from .rows import Row, Sheet, is_datum, split
from .series import Column, Options, Series
from .times import times_of

_YEAR = re.compile(r"(?:X|YR?)?((?:1[5-9]|2[0-2])\d\d)(?: \[YR\d{4}\])?")
_NO_VALUE = ("..", "...", ":")  # as the World Bank and Eurostat write it


def series_across(sheet: Sheet, options: Options) -> list[Series] | None:
    """If that is what the table is."""
    rows, bulk = sheet
    if options.names is not None or options.time is not None or options.long or options.by:
        return None
    rows = [x for x in rows[:40] if x.line not in np.ravel(options.skip)]
    headings = [(row, places) for row in rows if (places := _time_places(row))]
    if len(headings) != 1 or any(
        x.length >= headings[0][0].length for x in rows[: rows.index(headings[0][0])]
    ):
        return None
    heading, places = headings[0]
    whole = sheet[0] if bulk is None else split(bulk.lines(np.ones_like(bulk.like)), bulk.mark)
    body = [x for x in whole if x.line > heading.line and x.line not in np.ravel(options.skip)]
    body = [x for x in body if not x.comment and any(map(is_number, x.cells[places[0] :]))]
    if not body:
        return None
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
    all_series = []
    for name, row, own in zip(_names(body, places[0]), body, cells, strict=True):
        column = Column(name, "", typed(own, decimal, options.missing), 0 * lines + row.line)
        if column.numeric or options.wants(name):
            all_series.append(Series(name, "", checked(column), *times))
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


def _cell(row: Row, place: int) -> str:
    cell = row.cells[place] if place < len(row.cells) else ""
    return "" if cell in _NO_VALUE else cell


def _names(body: list[Row], count: int) -> list[str]:
    """From the first columns, with each that tells more rows apart."""
    names = [""] * len(body)
    for i in range(count):
        longer = [f"{name} {row.cells[i]}".strip() for name, row in zip(names, body, strict=True)]
        if len(set(longer)) > len(set(names)) or (len(body) == 1 and not names[0]):
            names = longer
    return names
