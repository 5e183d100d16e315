"""NOAA's layout: a year and its twelve months on each row."""

import re

import numpy as np

from .clocks import is_year_name, time_column
from .dates import MONTHS
from .numbers import checked_numbers, decimal_mark, is_number, to_numbers
from .rows import Row
from .series import Options, Series, Times


def monthly_series(rows: list[Row], name: str, options: Options) -> Series | None:
    """The one series, if that is what the rows are."""
    rows = _in_standard_order(rows)
    labelled = any(_lists_months(row.cells) for row in rows[:50])
    lengths = [row.length for row in rows[:500] if _is_year(row)]
    # With no header, a fourteenth column is the annual value.
    if not lengths or not (labelled or (np.median(lengths) in (13, 14) and _unheaded(rows))):
        return None
    body = [row for row in rows if _is_year(row)]
    if body[0].length == 2 and re.fullmatch(r"\d{4}", body[0].cells[1]):
        body = body[1:]  # NOAA PSL opens with the first and the last year
    years = [int(row.cells[0][:4]) for row in body]
    if len(body) > 2 and body[-1].length < 13 and abs(years[-1] - years[-2]) != 1:
        options.notes.append(f"left out line {body.pop().line}, whose year does not follow")
        years.pop()
    if not labelled and 2 * len(set(years)) < len(years):
        return None  # year, month and other columns

    for row in rows:
        if row in body[:1] or (_is_year(row) and body[0].line < row.line <= body[-1].line):
            latest = int(row.cells[0][:4]) == max(years)
            odd = not (row.aligned or latest) and len(row.cells) < 13
            odd |= not labelled and row.length > np.median(lengths)
        else:
            odd = sum(map(is_number, row.cells)) > 6 and not _lists_months(row.cells)
            odd &= (
                not re.match(r"[A-Za-z]", row.cells[0]) or body[0].line < row.line < body[-1].line
            )
        if odd:
            raise ValueError(
                f"Line {row.line} should hold a year and twelve months. Write NaN for a gap."
            )
    cells = [cell for row in body for cell in (row.cells + [""] * 12)[1:13]]
    decimal = options.decimal or decimal_mark(cells)
    values = checked_numbers(cells, [row.line for row in body for _ in range(12)], name, decimal)
    footer = [row.cells[0] for row in rows if row.line > body[-1].line and row.length == 1]
    if footer and is_number(footer[0]):  # and closes with its code for a gap
        values[values == to_numbers(footer[:1], decimal)[0]] = np.nan
    months = 12 * np.array(years)[:, None] + np.arange(12)
    return Series(name, "", Times(months.ravel() / 12, True), values)


def _is_year(row: Row) -> bool:
    year = re.fullmatch(r"\d{4}([.,]0*)?", row.cells[0])
    return year is not None and any(map(is_number, row.cells[1:13]))


def _in_standard_order(rows: list[Row]) -> list[Row]:
    """With the year in the first column, and January to December after it."""
    margin = min((row.start for row in rows[:500]), default=0)
    rows = [row._replace(cells=row.cells[margin:]) for row in rows] if margin else rows
    for cells in (row.cells for row in rows[:50] if len(row.cells) <= 20):
        labels = [cell.lower()[:3] for cell in cells]
        if sum(month in labels for month in MONTHS) < 10 or _lists_months(cells):
            continue
        year = next((i for i, cell in enumerate(cells) if is_year_name(cell)), None)
        order = [labels.index(month) for month in MONTHS if month in labels]
        if year is None or len(order) < 12 or order not in (sorted(order), sorted(order)[::-1]):
            raise ValueError(
                "It is a table of years by months, but not of a year and January to December, "
                "so it is unclear when each value falls. Save it with one date on each row."
            )
        rows = [
            row._replace(cells=[(row.cells + [""] * 20)[i] for i in (year, *order)]) for row in rows
        ]
        return [row for row in rows if any(row.cells)]
    return rows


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


def _unheaded(rows: list[Row]) -> bool:
    """Whether no header makes the columns a time and twelve or thirteen variables."""
    headers = (row.cells for row in rows[:50] if len(row.cells) in (13, 14) and not _is_year(row))
    return not any(time_column(cells) is not None for cells in headers)
