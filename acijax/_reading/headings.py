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
_COUNT = re.compile(r"(?i:(time_?)?steps?|index|sample|number|iter(ation)?)|[nik]")
PROSE = re.compile(r"(^| )(the|of|in|and|is|are|for|by|from|to|::)( |$)")


def headings(table: Table, options: Options) -> list[tuple[str, str]]:
    """Names and units, blank if the file has none. They may be more or fewer than the columns."""
    rows = [row for row in table.above[-100:] if not _RULER.fullmatch(" ".join(row.cells))]
    indexed = len(rows) > 1 and _names_an_index(rows[-2], rows[-1], table)
    index = rows.pop().filled if indexed else []
    if rows and not rows[-1].comment and len(_fitted(rows[-1], table)) >= table.width:
        rows = [row for row in rows[-8:] if not row.comment or row.line == rows[-1].line - 1]
    fitted_rows = [_fitted(row, table) for row in rows]
    if options.names is not None or (top := _row_of_names(rows, fitted_rows, table)) is None:
        given = [""] * table.width if options.names is None else list(map(str, options.names))
        if options.names is None and fitted_rows and table.width > 2:
            options.note("found no heading for each column (to name them, pass `names=`)")
        return list(map(name_and_unit, given))

    cells = fitted_rows[top]
    below = fitted_rows[top + 1] if top + 1 < len(fitted_rows) else []
    indented = bool(below) and len(below) == len(cells) - 1 and rows[top + 1].text[:1] == " "
    under = ["", *below] if indented else below
    under = (under + [""] * len(cells))[: len(cells)]
    # A name that spans several columns is repeated, or followed by blanks above their data.
    own = [x for i, x in enumerate(cells) if i and (x or any(table.usual.cells[i : i + 1]))]
    if below and not _lists_units(below) and len({"", *own}) <= len(own):
        cells = [f"{a} {b}".strip() for a, b in zip(_spread(cells), under, strict=True)]
    elif top:
        cells = _grouped(cells, rows[top - 1])
    names, units = map(list, zip(*map(name_and_unit, cells), strict=True))
    for i, name in enumerate(names):
        if _lists_units(below) and (not is_time_name(name) or is_age(under[i])):
            units[i] = units[i] or under[i].strip("()[]-")
        repeats = i and name and cells.count(cells[i]) > 1  # as in NINO3 ANOM NINO4 ANOM
        if repeats and cells.count(cells[i - 1]) == 1 and not is_time_name(cells[i - 1]):
            names[i] = f"{names[i - 1]} {name}"
    margin = len(names) == table.width - 1 and _has_row_names(table.body, names)
    heads = list(zip(names, units, strict=True))
    if margin:
        heads.insert(0, ("", ""))
    for i, (name, (old, _)) in enumerate(zip(index, heads, strict=False)):
        if not old or (is_time_name(name) and not is_time_name(old)):
            heads[i] = name_and_unit(name)
    return heads


def _row_of_names(rows: list[Row], fitted_rows: list[list[str]], table: Table) -> int | None:
    """The fullest with a word for time, or else for a count; or else the last that fits."""
    timed = [
        i for i, x in enumerate(fitted_rows) if any(is_time_name(name_and_unit(y)[0]) for y in x)
    ]
    fits = [i for i, cells in enumerate(fitted_rows) if cells and not is_datum(cells[-1])]
    known = timed or [i for i, x in enumerate(fitted_rows) if x and _COUNT.fullmatch(x[0])]
    widest = max(len(row.cells) for row in table.body)
    lengths = [row.length - sum(x[0] in "([" for x in row.filled) for row in rows]  # less units
    preference = {i: (lengths[i] <= widest, sum(map(bool, fitted_rows[i])), i) for i in known}
    top = max(preference, key=preference.__getitem__, default=None)
    if top is None and fits:
        last, *rest = rows[fits[-1] :]
        # Prose may fit by chance, so only a sure heading may have more than comments below it.
        sure = not (last.text or last.comment) and last.length == table.width and len(rest) < 3
        top = fits[-1] if sure or all(x.comment > last.comment for x in rest) else None
    return top - 1 if top and top - 1 in (known or fits) and _lists_units(fitted_rows[top]) else top


def _names_an_index(above: Row, row: Row, table: Table) -> bool:
    """As pandas does on a row of its own, below the other columns' names."""
    short = row.length == 1 or (row.cells[0] and not _fitted(row, table))
    padded = len(row.text) == len(above.text) if row.text else len(row.cells) >= table.width
    placed = padded or (above.text[:1] == " " != row.text[:1]) or is_time_name(row.cells[0])
    fits = row.length < table.width and not row.comment and _fitted(above, table)
    return bool(short and placed and fits)


def _fitted(row: Row, table: Table) -> list[str]:
    """The row as a heading for each column, or nothing if it is not that."""
    width = table.width
    text = row.text.strip().lstrip("#% ")
    opening, *others = row.cells[0].split() or [""]
    leads = len(others) < 3 and (is_time_name(opening) or _COUNT.fullmatch(opening))
    if not text:
        prose = (row.comment or row.filled[-1][-1] == ".") and PROSE.search(row.cells[0])
        most = 2 * len(row.filled) > len(table.usual.filled)
        # An index may go unnamed, under a blank or under no cell at all.
        bare = len(row.cells) == width - 1 and not (
            row.comment or " " in name_and_unit(row.cells[0])[0]
        )
        unnamed = row.length == width or (bare and _has_row_names(table.body, row.cells))
        lone = unnamed and len(table.usual.filled) == 2
        return row.cells if (most or lone) and (leads or not prose) else []
    numeric = max((i + 1 for i, cell in enumerate(table.usual.cells) if is_datum(cell)), default=1)
    prose = PROSE.search(text) and not leads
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
    spread = _spread(groups.cells + [""] * len(cells))
    names = []
    for i, cell in enumerate(cells):
        count = cells.count(cell)
        owners = [spread[j] for j, x in enumerate(cells) if x == cell]
        owners = groups.cells if groups.text else owners
        distinct = cell and 1 < count == len(owners) == len(set(owners))
        names.append(f"{owners[cells[:i].count(cell)]} {cell}" if distinct else cell)
    return names


def _lists_units(cells: list[str]) -> bool:
    cells = [cell for cell in cells if cell and not is_time_name(cell)]
    units = sum(bool(_UNIT.fullmatch(x)) and not re.match(r"(?!deg)\w+ [(\[]", x) for x in cells)
    return units > 0 and 2 * units >= len(cells) - 1


def _has_row_names(body: list[Row], names: list[str]) -> bool:
    """As R and pandas print a table: with dates or a count first, under no heading."""
    counted = [row.cells[0] for row in body[:3]] in (["0", "1", "2"], ["1", "2", "3"])
    if (named := time_column(names)) is None:
        return counted or is_date(body[0].cells[0])
    return counted and is_date(body[0].cells[named + 1])
