"""NOAA's layout: a year and its twelve months on each row."""

import itertools
import re

import numpy as np

from .clocks import part_of, time_column
from .dates import MONTHS
from .headings import PROSE
from .layout import Table, table_of
from .numbers import checked, decimal_mark, is_number, to_number, typed
from .rows import Row, Sheet, all_rows
from .series import Column, Options, Series


def monthly_series(table: Table, sheet: Sheet, name: str, options: Options) -> Series | None:
    """The one series, if that is what the table is."""
    above, body = _in_standard_order(_without_climatology(table))
    rows, bulk = sheet
    headed = any(_lists_months(row.cells) for row in above + body[:1])
    width = np.median([row.length for row in body if _year(row)] or [0])
    # With no header, a fourteenth column is the annual value.
    named = any(time_column(x.cells) is not None for x in above if x.length in (13, 14))
    if not width or not (headed or (width in (13, 14) and not named)):
        return None
    # NOAA PSL opens with the first and the last year.
    opening = body[0].length == 2 and bool(re.fullmatch(r"\d{4}", body[0].cells[1]))
    if opening:
        body = body[1:]
    body = [row for row in body if not _lists_months(row.cells)]
    while len(body) > 2 and body[0].cells[0].isalpha():  # as a row of means is
        options.note(f"left out line {body.pop(0).line}, which has no year")
    while len(body) > 2 and body[-1].length < 13 and abs(_year(body[-1]) - _year(body[-2])) != 1:
        options.note(f"left out line {body.pop().line}, whose year does not follow")
    years = np.array(list(map(_year, body)))
    if not headed and 2 * len(set(years)) < len(years):
        return None  # year, month and other columns
    if not headed and any(map(_may_name_series, above[-2:])):
        options.note("took the twelve columns after the year for months (if not, pass `names=`)")
    if bulk is not None and bulk.like[body[0].line : body[-1].line].any():
        whole = all_rows(sheet), None
        return monthly_series(table_of(whole, options), whole, name, options)
    for row, year in zip(body, years, strict=True):
        short = row.text and len(row.cells) < 13 and year != years.max()
        if short or not year or (not headed and row.length > width):
            remedy = f"Mend it, or leave it out with `skip=[{row.line}]`."
            raise ValueError(f"Line {row.line} is not a year and twelve months. {remedy}")
    cells = np.array([cell for row in body for cell in (row.cells + [""] * 12)[1:13]], object)
    decimal = options.decimal or decimal_mark([cells], options.missing)
    lines = np.repeat([x.line for x in body], 12)
    values = checked(Column(name, "", typed(cells, decimal, options.missing), lines))
    footer = [row.cells[0] for row in rows if row.line > body[-1].line and row.length == 1]
    if footer and is_number(footer[0]):  # PSL's code for a gap
        values[values == to_number(footer[0], decimal)] = np.nan
    t = np.add.outer(12 * years, range(12)).ravel() / 12
    return Series(name, "", values, t, True, lines=lines)


def _without_climatology(table: Table) -> Table:
    """Months over their means head only those, if the table has its own heading below."""
    own = [*itertools.takewhile(lambda x: sum(map(is_number, x.cells)) < 12, table.above[::-1])]
    headed = any(part_of(row.filled[0]) == "year" for row in own)
    return table._replace(above=own[::-1]) if headed else table


def _may_name_series(row: Row) -> bool:
    words = re.findall(r"[^\s,;]+", text := " ".join(row.cells))
    return len(words) >= 12 and (part_of(words[0]) == "year" or not PROSE.search(text))


def _year(row: Row) -> int:
    return int(row.cells[0][:4]) if re.fullmatch(r"\d{4}([.,]0*)?", row.cells[0]) else 0


def _in_standard_order(table: Table) -> list[list[Row]]:
    """With the year in the first column, and January to December after it."""
    order = range(min(row.cells.index(row.filled[0]) for row in table.body), 100)
    for cells in (row.cells for row in table.above if len(row.cells) <= 20):
        labels = [cell.lower()[:3] for cell in cells]
        months = [labels.index(month) for month in MONTHS if month in labels]
        if len(months) >= 10 and not _lists_months(cells[order[0] :]):
            order = [i for i, cell in enumerate(cells) if part_of(cell) == "year"][:1] + months
            if len(order) < 13 or months not in (sorted(months), sorted(months)[::-1]):
                remedy = "Save it from January to December, or give `names=` for a series of each."
                raise ValueError(f"It is unclear when each of its months falls. {remedy}")
            break

    def ordered(row: Row) -> Row:
        return row._replace(cells=[row.cells[i] for i in order if i < len(row.cells)])

    return [[row for row in map(ordered, rows) if any(row.cells)] for rows in table]


def _lists_months(cells: list[str]) -> bool:
    """By name in English or a near language, by number, or by overlapping seasons."""
    for labels in ([cell.lower() for cell in cells[i : i + 12]] for i in (0, 1)):
        named = sum(map(str.startswith, labels, MONTHS)) >= 6 and len(set(labels)) == 12
        numbered = [x.lstrip("m0") for x in labels] == [str(i) for i in range(1, 13)]
        seasons = all(x[1:] and "djfmamjjasondj".startswith(x, i) for i, x in enumerate(labels))
        if len(labels) == 12 and (named or numbered or seasons):
            return not re.fullmatch(r"\d{4}", cells[0])
    return False
