"""Rows of cells, from delimited text in any encoding or from a workbook."""

import codecs
import csv
import datetime
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .bulk import Bulk, parted
from .dates import is_date
from .numbers import is_empty, is_number, tidy
from .series import Options, find

_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-8-sig": codecs.BOM_UTF8}
_MARKS |= {"utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str = ""  # the line itself, if spaces part its cells and so an empty one vanishes
    comment: bool = False

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def length(self) -> int:
        """Up to the last cell that is not blank."""
        return max(i for i, cell in enumerate(self.cells) if cell) + 1


class Sheet(NamedTuple):
    """The rows that are not blank, but for the `bulk` of a long file."""

    rows: list[Row]
    bulk: Bulk | None = None

    def whole(self) -> "Sheet":
        assert self.bulk is not None
        return Sheet(
            list(_split(enumerate(self.bulk.data.decode().split("\n"), 1), self.bulk.mark))
        )


def is_datum(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def text_sheet(path: Path, options: Options) -> Sheet:
    plain = (data := path.read_bytes()).isascii() and b"\0" not in data[:4096]
    data = (data if plain and not options.encoding else _decode(data, options).encode()).rstrip(
        b"\x1a\0"
    )
    if re.search(rb"[\x00-\x08]", data[:65536]):
        raise ValueError("It is not text, NetCDF, .mat, .npz or .xlsx. Unpack it, or save it so.")
    data = re.sub(rb"\r+\n?", b"\n", data.replace(b"\r\n", b"\n")) if b"\r" in data else data
    head, tail = (
        x.decode(errors="ignore").split("\n") for x in (data[: 2 * 10**5], data[-(10**4) :])
    )
    sample = head[(options.first_line or 1) - 1 :][:1500]
    sample = list(enumerate(sample[:100] + sample[100::14] + tail[1:-1][-30:]))
    marks = [x for x in "\t;|, " if any(x in line for _, line in sample)] or ","
    mark = max(marks, key=lambda x: _fitness(list(_split(sample, x)), tabs=x == "\t"))
    bulk = Bulk.of(data, mark, options.first_line or 0)
    lines = enumerate(data.decode().split("\n"), 1) if bulk is None else bulk.others()
    return Sheet(list(_split(lines, mark)), bulk)


def _decode(data: bytes, options: Options) -> str:
    encoding = options.encoding or next((x for x in _MARKS if data.startswith(_MARKS[x])), None)
    if encoding is None and (head := data[:4096]).count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding is not None:
            raise ValueError(f"It is not {encoding} ({error}). Name its `encoding=`.") from None
    import charset_normalizer

    # Only headings can depend on the choice, and a heading is too short to be sure from.
    lines = b"\n".join(line for line in data[:1_000_000].splitlines() if not line.isascii())
    guesses = charset_normalizer.from_bytes(lines[:4096])
    best, western = guesses.best(), re.search(rb"[\x80-\xff]{3}", lines) is None
    encoding = "cp1252" if western or best is None else best.encoding
    text = data.decode(encoding, "replace")
    if re.search(r"(?![\x00-\x7fµ²³])[^\W\d]", text[:65536]):
        options.notes.append(f"took the text to be {encoding} (else pass `encoding=`)")
    return text


def _split(lines: Iterable[tuple[int, str]], mark: str) -> Iterator[Row]:
    """The rows of these numbered lines. A quoted cell may run over several."""
    lines, spaced = list(lines), mark == " "
    texts = (parted(x.encode()).decode().strip() if spaced else x for _, x in lines)
    # A quote in a comment must not swallow the lines below.
    texts = (x.replace('"', "") if x[:1] in "#%" and x.count('"') % 2 else x for x in texts)
    reader = csv.reader((x + "\n" for x in texts), delimiter=mark, skipinitialspace=True)
    try:
        for cells in reader:
            cells, (number, text) = list(map(tidy, cells)), lines[reader.line_num - 1]
            if comment := bool(cells and cells[0][:1] in ("#", "%") and not is_empty(cells[0])):
                cells[0] = cells[0].lstrip("#% ")
                cells = cells[spaced and not cells[0] :]
            if any(cells):
                yield Row(number, cells, text * spaced, comment)
    except csv.Error as error:
        line = lines[reader.line_num - 1][0]
        raise ValueError(f"A quote before line {line} is never closed ({error}).") from None


def _fitness(rows: list[Row], tabs: bool = False) -> float:
    """How much like a table of data these rows are. Even `tabs` outrank the spaces within cells."""
    shares, widths = [], set()
    for row in rows:
        cells = [cell for cell in row.cells if not is_empty(cell)]
        if len(row.cells) > 1 and cells and not row.comment:
            shares.append(sum(map(_whole_datum, cells)) / len(cells))
            widths |= {len(row.cells)} if shares[-1] else set()
    return round(sum(shares), 6) * (1.5 if tabs and len(widths) == 1 else 1)


def _whole_datum(cell: str) -> bool:
    """A date or number with no other cells stuck to it."""
    stuck = re.search(r"[;|\t]|,$|^\S*\d[-/]\d+,|\.\d+[, ]+[-+]?\d*\.\d", cell)
    return is_datum(cell) and not stuck


def workbook_sheet(path: Path, options: Options) -> Sheet:
    import openpyxl

    with path.open("rb") as file:
        tables, sheets = {}, openpyxl.load_workbook(file, True, data_only=True).worksheets
        titles = [x.title for x in sheets]
        named = None if options.sheet is None else sheets[find(options.sheet, titles, "sheet")]
        for sheet in [named] if named else [x for x in sheets if x.sheet_state == "visible"]:
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            rows = (Row(i, list(map(_as_text, cells))) for i, cells in enumerate(sheet.values, 1))
            rows = [row for row in rows if any(row.cells)]
            blanks = [""] * max((len(row.cells) for row in rows), default=0)
            tables[sheet.title] = [Row(x.line, x.cells + blanks[len(x.cells) :]) for x in rows]
    fitness = {title: _fitness(rows[:300]) for title, rows in tables.items()}
    least = max([1.5, *(x / 5 for x in fitness.values())])  # a sheet of notes has a date or two
    full = {title: rows for title, rows in tables.items() if fitness[title] > least}
    if len(full) > 1:
        raise ValueError(f"The sheets {list(full)} all hold data. Choose one with `sheet=`.")
    return Sheet(next(iter((full or tables).values()), []))


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):  # with an exponent, so that its point cannot be a separator
        return repr(value) + "e0" * ("e" not in repr(value)) if value % 1 else f"{value:.0f}"
    return "" if value is None else tidy(str(value))
