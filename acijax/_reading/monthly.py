"""NOAA's layout: a year and its twelve months on each row."""

import re

import numpy as np

from .clocks import part_of, time_column
from .dates import MONTHS
from .layout import Table, table_of
from .numbers import checked, decimal_mark, is_number, refusal, to_number, typed
from .rows import Row, Sheet
from .series import Options, Series, Times


def monthly_series(table: Table, sheet: Sheet, name: str, options: Options) -> Series | None:
    """The one series, if that is what the table is."""
    above, body = _in_standard_order(table)
    headed = any(_lists_months(row.cells) for row in above + body[:1])
    width = np.median([row.length for row in body if _is_year(row)] or [0])
    # With no header, a fourteenth column is the annual value.
    named = any(time_column(x.cells) is not None for x in above if len(x.cells) in (13, 14))
    if not width or not (headed or (width in (13, 14) and not named)):
        return None
    if body[0].length == 2 and re.fullmatch(r"\d{4}", body[0].cells[1]):
        body = body[1:]  # NOAA PSL opens with the first and the last year
    body = [row for row in body if not _lists_months(row.cells)]
    years = [int(row.cells[0][:4]) if _is_year(row) else 0 for row in body]
    while len(body) > 2 and body[-1].length < 13 and abs(years[-1] - years[-2]) != 1:
        options.notes.append(f"left out line {body.pop().line}, whose year does not follow")
        years.pop()
    if not headed and 2 * len(set(years)) < len(years):
        return None  # year, month and other columns
    if sheet.bulk is not None and sheet.bulk.like[body[0].line : body[-1].line].any():
        return monthly_series(table_of(sheet.whole(), options), Sheet([]), name, options)
    for row, year in zip(body, years, strict=True):
        short = row.text and len(row.cells) < 13 and year != max(years)
        if short or not year or (not headed and row.length > width):
            raise refusal(" ".join(row.filled), row.line, "a year and twelve months")
    cells = np.array([cell for row in body for cell in (row.cells + [""] * 12)[1:13]], object)
    decimal, lines = options.decimal or decimal_mark(cells), np.repeat([x.line for x in body], 12)
    values = checked(typed(cells, decimal, options.missing), lines, name)
    footer = [row.cells[0] for row in sheet.rows if row.line > body[-1].line and row.length == 1]
    if footer and is_number(footer[0]):  # and closes with its code for a gap
        values[values == to_number(footer[0], decimal)] = np.nan
    months = 12 * np.array(years)[:, None] + np.arange(12)
    return Series(name, "", Times(months.ravel() / 12, True), values)


def _is_year(row: Row) -> bool:
    return bool(re.fullmatch(r"\d{4}([.,]0*)?", row.cells[0]))


def _in_standard_order(table: Table) -> list[list[Row]]:
    """With the year in the first column, and January to December after it."""
    order = range(min(row.cells.index(row.filled[0]) for row in table.body), 100)
    for cells in (row.cells for row in table.above if len(row.cells) <= 20):
        labels = [cell.lower()[:3] for cell in cells]
        if sum(x in labels for x in MONTHS) < 10 or _lists_months(cells[order[0] :]):
            continue
        year = next((i for i, cell in enumerate(cells) if part_of(cell) == "year"), None)
        months = [labels.index(month) for month in MONTHS if month in labels]
        if year is None or len(months) < 12 or months not in (sorted(months), sorted(months)[::-1]):
            raise ValueError(
                "It is a table of years by months, but not of a year and January to December, "
                "so it is unclear when each value falls. Save it with one date on each row."
            )
        order = [year, *months]
        break
    cut = [
        [x._replace(cells=[x.cells[i] for i in order if i < len(x.cells)]) for x in y]
        for y in table
    ]
    return [[row for row in rows if any(row.cells)] for rows in cut]


def _lists_months(cells: list[str]) -> bool:
    """By name in English or a near language, by number, or by overlapping seasons."""
    for labels in ([cell.lower() for cell in cells[i : i + 12]] for i in (0, 1)):
        if len(labels) == 12 and not re.fullmatch(r"\d{4}", cells[0]):
            named = sum(x[:3] == month for x, month in zip(labels, MONTHS, strict=True)) >= 6
            numbered = [x.lstrip("m0") for x in labels] == [str(i) for i in range(1, 13)]
            seasons = all(
                len(x) > 1 and x == "djfmamjjasondj"[i:][: len(x)] for i, x in enumerate(labels)
            )
            if (named and len(set(labels)) == 12) or numbered or seasons:
                return True
    return False
