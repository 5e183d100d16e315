"""Series from a table with one column for each variable."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .across import series_across
from .clocks import clock_columns, first_column, is_age, part_of
from .dates import is_date
from .headings import headings
from .layout import Table, table_of
from .monthly import monthly_series
from .numbers import checked, decimal_mark, is_number, typed
from .rows import Row, Sheet
from .series import Column, Options, Series
from .stacked import Stack, key_places

Cells = list[tuple[str, ...]]  # by column
_FLAG = re.compile(r"(?i)flag|(\b|_)(qc|qa|qn_\d|qual\w*)(\b|_)|_cd$")
_STATION = re.compile(
    r"(?i)(^| )(station|stn|site|sta|wmo|wban|usaf)s?[ _]?(no|num\w*|code|id)?$|(\b|_)id$|(?-i:I)d$"
)
_BP = re.compile(r"\b(BP|b2k|ka|kyrs?|[Bb]efore [Pp]resent)\b")


def sheet_series(sheet: Sheet, stem: str, options: Options) -> list[Series]:
    """`stem` names a series that has no heading."""
    if across := series_across(sheet, options):
        return across
    table = table_of(sheet, options)
    is_plain = options.names is None and not options.by and options.long is None
    if is_plain and (monthly := monthly_series(table, sheet, stem, options)):
        return [monthly]
    heads = headings(table, options)
    names = [name for name, _ in heads]
    cells = _cells(table, names, options)
    values, lines = _values(sheet, table, cells, key_places(names, options), options)
    heads += [("", "")] * len(cells)
    columns = [Column(*head, x, lines) for head, x in zip(heads, values, strict=False)]

    def find_clock(columns: Sequence[Column]) -> list[int]:
        named = clock_columns(columns, options)
        clock = first_column(columns, options) if named is None else named
        if len(clock) == 1 and not options.direction:
            _check_direction(columns[clock[0]], table, named is None, options)
        return clock

    stack, numbers = Stack(columns, find_clock, options), []
    # An unheaded column before the time holds row numbers, as pandas and R write them.
    start = min(stack.clock or [0]) if any(names) else 0
    data = [i for i, x in enumerate(columns) if x.name or (i >= start and any(cells[i]))]
    data = [i for i in data if i not in stack.used]
    for i in data:
        name = columns[i].name or (stem if len(data) == 1 else f"column{i + 1}")
        column = columns[i]._replace(name=name)
        if what := _no_series(column, cells[i], options):
            options.leave_out([name], what)
        elif column.numeric or options.wants(name) or stack.is_long:
            numbers.append((i, column._replace(values=checked(column))))
    return stack.series(numbers)


def _check_direction(time: Column, table: Table, guessed: bool, options: Options) -> None:
    """Where the text above speaks of ages, and the time's heading does not settle it."""
    text = " ".join(x for row in table.above[: -1 if time.name else None] for x in row.cells)
    heading = f"{time.name} {time.unit}"
    remedy = "`direction='backward'`"
    mentions_ages = _BP.search(text)
    if guessed and not time.name and (mentions_ages or re.search(r"\b(Ma|[Aa]ges?)\b", text)):
        raise ValueError(
            f"Its times may be ages. Pass {remedy}, or 'forward'; and if the first column is a "
            "depth, give the position of the ages with `time=`."
        )
    unsettled = time.numeric and not (is_age(heading) or re.search("AD|CE", heading))
    if mentions_ages and unsettled and np.fmin.reduce(time.values) < 1700:
        options.note(
            f"took larger times for later, but the text speaks of ages (if they are, pass {remedy})"
        )


def _no_series(column: Column, cells: tuple[str, ...], options: Options) -> str:
    """Why a column is none, if it is not."""
    name = column.name
    texts = set(cells) - {""}
    coded = not options.asks_for(name) and not any("." in cell for cell in texts)
    if coded and 1 < len(texts) < 5 and re.match(r"(?i)tz|time.?zone", name):
        return "so the times are as written, though their zones differ (convert them to one zone)"
    if {x.lower() for x in texts} == {"am", "pm"}:
        return "so times after noon may be twelve hours early (write AM or PM in the times)"
    flag = _FLAG.search(name) and (len(texts) <= 10 or "flag" in name.lower())
    if coded and (flag or (_STATION.search(name) and len(texts) == 1)):
        return "a flag or a label (to keep it, name it in `columns=`)"
    numbers = column.numeric and not np.isnan(column.values).all()
    # Where rows are counted, cells such as 2001Q1 are the times that could not be read.
    counts = is_number if str(options.time) == "rows" else re.compile(r"[-+.,(]*\d").match
    numbers = numbers or any(map(counts, texts))
    return "which holds no numbers" if _is_text(cells) or not numbers else ""


def _is_text(cells: tuple[str, ...]) -> bool:
    """Whether they are dates or times of day, 03.1982 among them."""
    head = [cell for cell in cells[:50] if cell][:5]
    dotted = head and all(re.fullmatch(r"\d\d\.(1[789]|20)\d\d", cell) for cell in cells)
    return bool(dotted) or any(is_date(cell) or re.match(r"\d+:\d\d", cell) for cell in head)


def _cells(table: Table, names: list[str], options: Options) -> Cells:
    """The columns of the body's rows. None is let through whose cells may have shifted."""
    body = table.body
    width = len(names)
    if options.names is None and all(row.length > width for row in body):
        # A decimal comma adds a cell too, but leaves no point.
        has_points = any("." in x for row in body[:20] for x in row.cells[width:])
        if has_points or part_of(names[0]) == "year":
            options.note("took the names for those of the first columns (if not, pass `names=`)")
            width = table.width
    least = min(width, table.width)
    full = [row for row in body if len(row.cells) >= least] or body
    placed = []
    for row in body:
        cells = _by_position(row, full, width) if row.text and len(row.cells) < width else row.cells
        if cells is None or any(map(is_number, cells[width:])):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells where the table has {width} columns. "
                f"Leave it out with `skip=[{row.line}]`, or give every column's name in `names=`."
            )
        if len(row.cells) < min(width, len(full[0].cells)) and row is not body[-1]:
            options.note("took the cells that some rows lack for gaps")
        placed.append((cells + [""] * width)[:width])
    return list(zip(*placed, strict=True))


def _by_position(row: Row, full: list[Row], width: int) -> list[str] | None:
    """Where spaces part the cells, a short row's are placed by a full row's margins. Failing
    that, they are the first ones only in a run of such rows at either end."""
    own, whole = ([m.span() for m in re.finditer(r"\S+", x.text)] for x in (row, full[0]))
    for side in (1, 0) if "  " in full[0].text and len(own) == len(row.cells) else ():
        cells = {span[side]: cell for span, cell in zip(own, row.cells, strict=True)}
        if set(cells) <= {span[side] for span in whole}:
            return [cells.get(span[side], "") for span in whole]
    lacking = full[0].cells[len(row.cells) :]
    worded = len(full[0].cells) >= width and not any(map(is_number, lacking))
    return row.cells if worded or not full[0].line <= row.line <= full[-1].line else None


def _values(
    sheet: Sheet, table: Table, cells: Cells, labels: list[int], options: Options
) -> tuple[list, np.ndarray]:
    """Every column, with the bulk's rows among the others; and the line of each row. The `labels`
    stay as they are written."""
    lines = np.array([x.line for x in table.body])
    own = [np.array(x, object) for x in cells]
    text = [i for i, x in enumerate(cells) if _is_text(x) or i in labels]
    bulk = sheet[1]
    rows = lines[0] + np.flatnonzero(bulk.like[lines[0] : lines[-1]] if bulk else ())
    rows = rows[~np.isin(rows + 1, options.skip)]
    pieces = np.array_split(rows, 1 + len(rows) // 2**16) if len(rows) else []

    def read(decimal: str) -> list[Any]:
        bulk_columns = [bulk.columns(x, len(own), text, decimal) for x in pieces if bulk]
        return list(zip(own, *bulk_columns, strict=True))

    def mark(parts: list[Any]) -> str:
        numeric = (pieces for i, pieces in enumerate(parts) if i not in text)
        words = (itertools.chain(*(x for x in pieces if x.dtype == object)) for pieces in numeric)
        return options.decimal or decimal_mark(words, options.missing)

    parts = read(decimal := mark([[x] for x in own]))
    if pieces and mark(parts) != decimal:  # then what pandas took for numbers may be ambiguous
        decimal = mark(parts := read(".,"))
    order = np.argsort(lines := np.concatenate([lines, rows + 1]), kind="stable")
    for i, each in enumerate(parts):
        if i in text:
            plain = all(x.dtype.kind == "S" for x in each[1:]) and "".join(each[0]).isascii()
            each = [x.astype("S" if plain else str, copy=False) for x in each]
        parts[i] = np.concatenate([typed(x, decimal, options.missing) for x in each])[order]
    return parts, lines[order]
