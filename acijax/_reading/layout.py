"""Where a file's tables are, judged from their bodies."""

import re
import statistics
from typing import NamedTuple

import numpy as np

from .clocks import is_time_name, part_of
from .dates import ELAPSED, is_date
from .numbers import is_empty, is_number
from .rows import Row, Sheet, is_datum
from .series import Options


class Table(NamedTuple):
    above: list[Row]  # its titles and headings
    body: list[Row]

    @property
    def width(self) -> int:
        return statistics.median_high(row.length for row in self.body)

    @property
    def usual(self) -> Row:
        """In a very short table, keys or totals may outnumber the rows that open with a time."""
        timed = [row for row in self.body[:12] if is_datum(row.filled[0])]
        rows = timed if len(timed) > 1 and len(self.body) <= 12 else self.body
        return rows[len(rows) // 2]

    def __str__(self) -> str:
        lines = f"lines {self.body[0].line} to {self.body[-1].line}"
        titles = [row for row in self.above if row.length != self.width] or self.above
        if not titles:
            return lines
        return f"{lines} ({' '.join(titles[-1].filled)[:60]})"


def table_of(sheet: Sheet, options: Options) -> Table:
    """The one table, or that which `table=` picks. Every other run of data is too slight."""
    merged = list[Table]()
    strays = list[Row]()
    for table in _runs(sheet, options) or _under_one_heading(sheet, options):
        known = [row.filled for row in merged[-1].above] if merged else []
        fresh = [row for row in table.above if not (row.comment or row.filled in known)]
        if not merged or _is_another(merged[-1], table, fresh):
            merged.append(table)
        else:
            strays += [row for row in fresh if not is_datum(row.filled[0])]
            merged[-1].body.extend([row for row in fresh if is_datum(row.filled[0])] + table.body)
    if not merged:
        raise ValueError(
            "It holds no table of times and numbers that could be found. If there is one, pass the "
            "line on which its data start as `first_line=`."
        )
    merged = [_trimmed(table, strays, options) for table in merged]
    main = max(merged, key=_weight)
    tables = [x for x in merged if x is main or _is_separate_table(x, main)]
    number = options.table or (1 if options.first_line or len(tables) == 1 else len(tables) + 1)
    if number > len(tables):
        choices = "; ".join(f"{i}, {table}" for i, table in enumerate(tables, 1))
        raise ValueError(
            f"It holds {len(tables)} tables: {choices}. Choose one, as with `table=1`."
        )
    start = (table := tables[number - 1]).body[0].line
    end = min([x.body[0].line for x in tables[number:]] or [np.inf])
    strays += [row for x in merged if x not in tables for row in x.body]
    if lines := sorted(x.line for x in strays if start < x.line < end):
        options.note(f"left out line {', '.join(map(str, lines[:5]))}, not being data")
    return table


def _runs(sheet: Sheet, options: Options) -> list[Table]:
    """Of data on unbroken lines, each with the rows since the one before."""
    rows, bulk = sheet
    runs = []
    above = []
    last = 0
    first = options.first_line or 0
    stated = [_shape(row) for row in rows if row.line == first]
    for row in (row for row in rows if row.line not in np.ravel(options.skip)):
        if row.line < first or not (_is_data(row) or (stated and _shape(row) in stated)):
            above.append(row)
            continue
        if not (runs and (row.line == last + 1 or (bulk and bulk.like[row.line - 2]))):
            runs.append(Table(above, []))
        runs[-1].body.append(row)
        above = []
        last = row.line
    return runs


def _under_one_heading(sheet: Sheet, options: Options) -> list[Table]:
    """Rows that are all as long as the first, though most of their cells are words."""
    rows = sheet[0]
    if options.first_line or len(rows) < 4 or len({len(row.cells) for row in rows}) > 1:
        return []
    if any(map(is_datum, rows[0].cells)):
        return []
    return _runs(sheet, options.but(first_line=rows[1].line))


def _shape(row: Row) -> tuple[int, ...]:
    """Alike for rows of one table, however few of their cells are numbers. With none, unique."""
    lead = next((i for i, cell in enumerate(row.cells) if is_datum(cell)), None)
    return (row.line,) if lead is None else (row.comment, len(row.cells), lead)


def _is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells if not is_empty(cell)]
    count = sum(map(is_datum, cells))
    if count == 0 or row.comment or len(row.cells) < 2 or is_time_name(cells[0]):
        return False
    if 2 * count >= len(cells) or is_datum(cells[0]) or ELAPSED.match(cells[0]):
        return True
    return count > 1 and any(map(is_date, cells))


def _is_another(table: Table, new: Table, fresh: list[Row]) -> bool:
    """Whether it has its own title or heading, or goes over the same times with other values."""
    plain = [row for row in new.above if not row.comment]
    used = sum(any(any(x.cells[i : i + 1]) for x in new.body[:200]) for i in range(new.width))
    headed = any(len(x.filled) >= max(2, used if x in fresh else used - 1) for x in plain)
    if fresh and (headed or new.width != table.width):
        return True
    old = table.body[:200]
    rows = new.body[:200]
    by_day = any(part_of(row.filled[0]) not in ("", "year") for row in table.above[-2:])
    if min(len(old), len(rows)) < (2 if headed else 3) or by_day:
        return False
    n = next((n for n in range(1, 7) if len({tuple(x.filled[:n]) for x in old}) == len(old)), 6)
    known = {tuple(row.filled[:n]): row.filled for row in old}
    return any(known.get(tuple(row.filled[:n]), row.filled) != row.filled for row in rows)


def _weight(table: Table) -> int:
    span = table.body[-1].line - table.body[0].line + 1
    bonus = 5 if span > 1 and is_datum(table.usual.filled[0]) else 0
    return (span + bonus) * table.width


def _is_separate_table(table: Table, main: Table) -> bool:
    """A list of keys and values is none, nor one of numbered notes."""
    opens, main_opens = (is_datum(x.usual.filled[0]) for x in (table, main))
    numbers = any(sum(map(is_datum, row.cells)) > 1 for row in table.body)
    alike = table.width == main.width and opens == main_opens
    return len(table.body) > 1 and (alike or (len(table.body) > 2 and opens and numbers))


def _trimmed(table: Table, strays: list[Row], options: Options) -> Table:
    """Without the titles and footnotes that can pass for data, as one with a date in it does."""
    above, body = table
    usual = table.usual

    def is_prose(row: Row) -> bool:
        opening, *rest = row.filled
        dates = [[i for i, cell in enumerate(x.cells) if is_date(cell)] for x in (row, usual)]
        if row.length == usual.length and dates[0] == dates[1] != []:
            return False  # whatever label comes before its date
        if not (re.match(r"\W?\d", opening) or is_datum(opening)) and is_datum(usual.filled[0]):
            return True
        rest = [cell for cell in rest if not is_empty(cell)]
        if 2 * row.length <= usual.length and not all(map(is_datum, rest)) and row is body[0]:
            return not is_date(opening)  # as a site's position and height are
        wordy = 2 * sum(map(is_datum, rest)) < len(rest) and row.length != usual.length
        count, usual_count = (sum(map(is_datum, x.cells)) for x in (row, usual))
        return wordy and (count <= usual_count if row.text else count < usual_count)

    # Straight under a heading, a row with a bad time is a fault to report.
    headed = [x for x in above[-1:] if is_time_name(x.cells[0]) and x.length == body[0].length]
    while len(body) > 1 and is_prose(body[0]) and not headed and body[0].line != options.first_line:
        above.append(body.pop(0))
    while len(body) > 1 and is_prose(body[-1]):
        row = body.pop()
        if any(map(is_number, row.cells)):
            strays.append(row)
    return table
