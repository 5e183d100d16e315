"""The names and units of a table's columns, from the rows above it."""

import itertools
import re

from .clocks import is_age, is_time_name, time_column
from .dates import is_date
from .layout import Table
from .rows import Row, is_datum
from .series import Options, name_and_unit

_UNIT = re.compile(
    r".*[/°%‰^].*|deg.*|[(\[].*|[cmk]?m|K|C|[hk]?Pa|mb|pp[mb]|s|-|per ?(mil.?|cent)|.*BP|k[ay]r?"
    r"|k(no)?ts?|f(ee)?t|met(er|re)s|sec|psu|PSU|[mk]g"
)
# A rule, the widths of columns as in 5s 10d, or their types as R prints them.
_RULER = re.compile(r"(\W|_|\d+[sdn]\b|<(dbl|int|chr|fct|lgl|date|dttm|time|mth)>)*")
_PROSE = re.compile(r"(^| )(the|of|in|and|is|are|for|by|from|to|::)( |$)")


def headings(table: Table, options: Options) -> list[tuple[str, str]]:
    """Names and units, blank if the file has none. They may be more or fewer than the columns."""
    rows = [row for row in table.above[-60:] if not _RULER.fullmatch(" ".join(row.cells))]
    index = rows.pop().filled if len(rows) > 1 and _names_an_index(*rows[-2:], table) else []
    if rows and not rows[-1].comment and len(_fitted(rows[-1], table)) >= table.width:
        rows = [row for row in rows[-8:] if not row.comment or row.line == rows[-1].line - 1]
    found = [(row, _fitted(row, table)) for row in rows]
    fits = [i for i, (_, cells) in enumerate(found) if cells and not is_datum(cells[-1])]
    timed = [i for i, x in enumerate(found) if any(is_time_name(name_and_unit(y)[0]) for y in x[1])]
    widest = max(len(row.cells) for row in table.body)
    merit = {i: (found[i][0].length <= widest, sum(map(bool, found[i][1])), i) for i in timed}
    top = max(merit, key=merit.__getitem__, default=None)
    # With no word for time, it is the last row that fits, if only comments come after it.
    if top is None and fits:
        last, *rest = rows[fits[-1] :]
        top = fits[-1] if all(x.comment > last.comment for x in rest) else None
    if top is not None and top - 1 in (timed or fits) and _lists_units(found[top][1]):
        top -= 1
    if options.names is not None or top is None:
        given = [""] * table.width if options.names is None else list(map(str, options.names))
        if options.names is None and found and table.width > 2:
            options.note("found no heading for each column (else pass `names=`)")
        return list(map(name_and_unit, given))

    cells, below = found[top][1], found[top + 1][1] if top + 1 < len(found) else []
    under = (below + [""] * len(cells))[: len(cells)]
    # A name that spans several columns is repeated, or followed by blanks.
    if below and not _lists_units(below) and len({"", *cells[1:]}) < len(cells):
        cells = [f"{a} {b}".strip() for a, b in zip(_spread(cells), under, strict=True)]
    elif top:
        cells = _grouped(cells, found[top - 1][0])
    names, units = map(list, zip(*map(name_and_unit, cells), strict=True))
    for i, name in enumerate(names):
        if _lists_units(below) and (not is_time_name(name) or is_age(under[i])):
            units[i] = units[i] or under[i].strip("()[]-")
        repeats = i and name and cells.count(cells[i]) > 1  # as in NINO3 ANOM NINO4 ANOM
        if repeats and cells.count(cells[i - 1]) == 1 and not is_time_name(cells[i - 1]):
            names[i] = f"{names[i - 1]} {name}"
    margin = len(names) == table.width - 1 and _has_row_names(table.body, names)
    heads = [("", "")] * margin + list(zip(names, units, strict=True))
    for i, (name, (own, _)) in enumerate(zip(index, heads, strict=False)):
        if not own or (is_time_name(name) and not is_time_name(own)):
            heads[i] = name_and_unit(name)
    return heads


def _names_an_index(above: Row, row: Row, table: Table) -> bool:
    """As pandas does on a row of its own, below the other columns' names."""
    short = row.cells[0] and row.length < table.width and not (row.comment or _fitted(row, table))
    placed = len(row.cells) >= table.width or above.text[:1] == " " or is_time_name(row.cells[0])
    return bool(short and placed and above.line == row.line - 1 and _fitted(above, table))


def _fitted(row: Row, table: Table) -> list[str]:
    """The row as a heading for each column, or nothing if it is not that."""
    width, text = table.width, row.text.strip().lstrip("#% ")
    if not text:
        prose = (row.comment or row.filled[-1][-1] == ".") and _PROSE.search(row.cells[0])
        return row.cells if 2 * len(row.filled) > len(table.usual.filled) and not prose else []
    numeric = max((i + 1 for i, cell in enumerate(table.usual.cells) if is_datum(cell)), default=1)
    prose = _PROSE.search(text) and not is_time_name(row.cells[0])
    widest = max(x.length for x in table.body)
    # A unit after a space belongs to its name, and a time of day to its date.
    words = re.findall(r"\S+(?: [(\[].*?[)\]])?", " ".join(row.cells).removesuffix(" |"))
    joined = [x for i, x in enumerate(words) if not (i and re.match("(?i)time|zeit|hour", x))]
    listed = [x.strip() for x in re.split(r"\.\s", text)[0].split(",")]
    for cells in (words, re.split(r"\s\s+", text), joined, listed):
        fits = max(2, numeric) <= len(cells) <= widest
        if fits and not ("," in cells[0] or (prose and cells in (words, joined))):
            return cells
    timed = time_column(words) is not None and not (prose or row.comment) and len(words) > width
    return words if timed or (len(words) == width - 1 and _has_row_names(table.body, words)) else []


def _spread(cells: list[str]) -> list[str]:
    """A merged cell is blank but for its first column."""
    return list(itertools.accumulate(cells, lambda before, cell: cell or before))


def _grouped(cells: list[str], groups: Row) -> list[str]:
    """With the name of its group, from the row above, before each heading that repeats."""
    spread, found = _spread(groups.cells + [""] * len(cells)), []
    for i, cell in enumerate(cells):
        count, owners = cells.count(cell), [spread[j] for j, x in enumerate(cells) if x == cell]
        owners = groups.cells if groups.text else owners
        distinct = cell and 1 < count == len(owners) == len(set(owners))
        found.append(f"{owners[cells[:i].count(cell)]} {cell}" if distinct else cell)
    return found


def _lists_units(cells: list[str]) -> bool:
    cells = [cell for cell in cells if cell and not is_time_name(cell)]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return units > 0 and 2 * units >= len(cells) - 1


def _has_row_names(body: list[Row], names: list[str]) -> bool:
    """As R and pandas print a table: with dates or a count first, under no heading."""
    counted = [row.cells[0] for row in body[:3]] in (["0", "1", "2"], ["1", "2", "3"])
    if (named := time_column(names)) is None:
        return counted or is_date(body[0].cells[0])
    return counted and is_date(body[0].cells[named + 1])
