"""Rows of cells, from delimited text in any encoding or from a workbook."""

import csv
import datetime
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .bulk import Bulk, parted
from .dates import is_date
from .numbers import is_empty, is_number, tidy
from .series import Options, find

_SIGNED = {"\ufeff".encode(f"utf-{n}-{x}"): f"utf-{n}" for n in (32, 16) for x in ("le", "be")}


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
        return max(i for i, cell in enumerate(self.cells) if cell) + 1


Sheet = tuple[list[Row], Bulk | None]  # the rows that are not blank, but for a long file's bulk


def is_datum(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def text_sheet(path: Path, options: Options) -> Sheet:
    data = _as_utf8(path.read_bytes(), options).rstrip(b"\x1a\0")
    if re.search(rb"[\x00-\x08]", data[:65536]):
        raise ValueError(
            "It is not text, NetCDF, .mat, .npz or .xlsx, nor Parquet. Save it as one of those."
        )
    data = re.sub(rb"\r+\n?", b"\n", data.replace(b"\r\n", b"\n")) if b"\r" in data else data
    head, tail = (x.decode(errors="ignore").split("\n") for x in (data[:200_000], data[-10_000:]))
    head = head[(options.first_line or 1) - 1 :][:1500]
    sample = list(enumerate(head[:100] + head[100::14] + tail[1:-1][-30:]))
    marks = [x for x in "\t;|, " if any(x in line for _, line in sample)] or ","
    mark = max(marks, key=lambda x: _fitness(split(sample, x), tabs=x == "\t"))
    bulk = Bulk.of(data, mark, options.first_line or 0)
    lines = enumerate(data.decode().split("\n"), 1) if bulk is None else bulk.lines(~bulk.like)
    return list(split(list(lines), mark)), bulk


def _as_utf8(data: bytes, options: Options) -> bytes:
    encoding = options.encoding or _SIGNED.get(data[:4]) or _SIGNED.get(data[:2])
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8-sig").encode()
    except (LookupError, UnicodeError) as error:
        if encoding is not None:
            raise ValueError(f"It is not {encoding} ({error}). Name its `encoding=`.") from None
    from charset_normalizer import from_bytes

    # Only headings can depend on the choice, and a heading is too short to be sure from.
    lines = b"\n".join(line for line in data[:1_000_000].splitlines() if not line.isascii())
    best = from_bytes(lines[:4096]).best() if re.search(rb"[\x80-\xff]{3}", lines) else None
    text = data.decode(encoding := best.encoding if best else "cp1252", "replace")
    if re.search(r"(?![\x00-\x7fµ²³])[^\W\d]", text[:65536]):
        options.note(f"took the text to be {encoding} (if not, pass `encoding=`)")
    return text.encode()


def split(lines: list[tuple[int, str]], mark: str) -> Iterator[Row]:
    """The rows of these numbered lines. A quoted cell may run over several."""
    texts = (parted(x.encode()).decode().strip() if mark == " " else x for _, x in lines)
    # A quote in a comment must not swallow the lines below.
    texts = (x.replace('"', "") if x[:1] in "#%" and x.count('"') % 2 else x for x in texts)
    reader = csv.reader((x + "\n" for x in texts), delimiter=mark, skipinitialspace=True)
    try:
        for cells in (list(map(tidy, x)) for x in reader if x):
            number, text = lines[reader.line_num - 1]
            bare = cells[0].lstrip("#% ")
            if comment := cells[0][:1] in ("#", "%") and not is_empty(cells[0]):
                cells[:1] = [bare] if bare or mark != " " else []
            if any(cells):
                yield Row(number, cells, text if mark == " " else "", comment)
    except csv.Error:
        raise ValueError(f"Close the quote before line {lines[reader.line_num - 1][0]}.") from None


def _fitness(rows: Iterable[Row], tabs: bool = False) -> float:
    """How much like a table of data these rows are. Even `tabs` outrank the spaces within cells."""
    unsplit = re.compile(r"[;|\t]|,$|^\S*\d[-/]\d+,|\.\d+[, ]+[-+]?\d*\.\d|^\d{4} +\d\d? +\d\d?\b")
    score = 0
    widths = set()
    spaced_dates = False
    for row in (x for x in rows if len(x.cells) > 1 and not x.comment):
        alone = [is_datum(x) and not unsplit.search(x) for x in row.cells if not is_empty(x)]
        if any(alone):
            score = score + sum(alone) / len(alone)
            widths = widths | {len(row.cells)}
            spaced_dates |= is_number(row.cells[0]) and not alone[0]
    return round(score, 6) * (1.5 if tabs and len(widths) == 1 and not spaced_dates else 1)


def workbook_sheet(path: Path, options: Options) -> Sheet:
    import openpyxl

    with path.open("rb") as file:
        tables = {}
        sheets = openpyxl.load_workbook(file, True, data_only=True).worksheets
        if options.sheet:
            chosen = [sheets[find(options.sheet, [x.title for x in sheets], "sheet")]]
        else:
            chosen = [x for x in sheets if x.sheet_state == "visible"]
        for sheet in chosen:
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            rows = [(i, list(map(_as_text, cells))) for i, cells in enumerate(sheet.values, 1)]
            blanks = [""] * max((len(x) for _, x in rows if any(x)), default=0)
            tables[sheet.title] = [Row(i, x + blanks[len(x) :]) for i, x in rows if any(x)]
    fitness = {title: _fitness(rows[:300]) for title, rows in tables.items()}
    least = max([1.5, *(x / 5 for x in fitness.values())])  # a sheet of notes has a date or two
    if len(full := {title: rows for title, rows in tables.items() if fitness[title] > least}) > 1:
        raise ValueError(f"The sheets {list(full)} all hold data. Choose one with `sheet=`.")
    return next(iter((full or tables).values()), []), None


def _as_text(value: Any) -> str:
    if isinstance(value, float):  # with an exponent, so that its point cannot be a separator
        if value % 1 == 0:
            return f"{value:.0f}"
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else tidy(str(value))


def all_rows(sheet: Sheet) -> list[Row]:
    """With those of the bulk, which is slow."""
    rows, bulk = sheet
    return list(rows if bulk is None else split(bulk.lines(np.ones_like(bulk.like)), bulk.mark))
