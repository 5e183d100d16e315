"""Rows of cells, from delimited text in any encoding or from a workbook."""

import codecs
import csv
import datetime
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .dates import is_date
from .numbers import is_empty, is_number, tidy
from .series import Options, find

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", " ")


class Row(NamedTuple):
    line: int
    cells: list[str]
    aligned: bool = True  # whether a missing cell leaves the others in their columns

    @property
    def start(self) -> int:
        return next(i for i, cell in enumerate(self.cells) if cell)

    @property
    def length(self) -> int:
        """Up to the last cell that is not blank."""
        return max(i for i, cell in enumerate(self.cells) if cell) + 1


def is_datum(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def text_rows(path: Path, options: Options) -> list[Row]:
    text = _decode(path.read_bytes(), options).rstrip("\x1a\x00")
    if re.search(r"[\x00-\x08]", text[:65536]):
        raise ValueError(
            "It is not text, NetCDF, MATLAB, .npz or .xlsx. Unpack it, or save it as one of those."
        )
    text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
    sample = "\n".join(text[:100_000].split("\n")[:300])
    delimiter = max(_DELIMITERS, key=lambda mark: _fitness(list(_split(sample, mark))))
    return list(_split(text, delimiter))


def _decode(data: bytes, options: Options) -> str:
    encoding = options.encoding or next(
        (name for mark, name in _MARKS if data.startswith(mark)), None
    )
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


def _split(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank. A comment may be the header, but is never data."""
    if delimiter == " ":
        # In NOAA's fixed widths, a long negative value touches the one before.
        lines = re.sub(r"(?<=\d)(?=-\d+\.\d)", " ", text.replace("\t", " ")).split("\n")
        text = "\n".join(re.sub(r"(?<=\d) +(?=\d\d?:\d\d)", "T", line.strip()) for line in lines)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [tidy(cell) for cell in cells]
            if cells and cells[0][:1] in ("#", "%") and not is_empty(cells[0]):
                cells[0] = cells[0].lstrip("#% ")
                cells = cells[delimiter == " " and not cells[0] :]
                if reader.line_num > 300 or any(map(is_datum, cells)):
                    continue
            if any(cells):
                yield Row(reader.line_num, cells, delimiter != " ")
    except csv.Error as error:
        raise ValueError(f"Line {reader.line_num} is not a row of a table ({error}).") from None


def _fitness(rows: list[Row]) -> float:
    """How much like a table of data these rows are."""
    shares = []
    for row in rows:
        cells = [cell for cell in row.cells if not is_empty(cell)]
        if len(row.cells) > 1 and cells:
            shares.append(sum(_whole_datum(cell) for cell in cells) / len(cells))
    return round(sum(shares), 6)


def _whole_datum(cell: str) -> bool:
    """A date or number with no other cells stuck to it."""
    stuck = re.search(r"[;|\t]|,$|^\S*\d[-/]\d+,|\.\d+[, ]+[-+]?\d*\.\d", cell)
    return is_datum(cell) and not stuck


def workbook_rows(path: Path, options: Options) -> list[Row]:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        if options.sheet is not None:
            sheets = [
                book.worksheets[find(options.sheet, [x.title for x in book.worksheets], "sheet")]
            ]
        tables = {}
        for sheet in sheets:
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            rows = (Row(i, list(map(_as_text, cells))) for i, cells in enumerate(sheet.values, 1))
            rows = [row for row in rows if any(row.cells)]
            blanks = [""] * max((len(row.cells) for row in rows), default=0)
            tables[sheet.title] = [
                row._replace(cells=row.cells + blanks[len(row.cells) :]) for row in rows
            ]
    fitness = {title: _fitness(rows[:300]) for title, rows in tables.items()}
    least = max([1.5, *(x / 5 for x in fitness.values())])  # a sheet of notes has a date or two
    full = {title: rows for title, rows in tables.items() if fitness[title] > least}
    if len(full) > 1:
        raise ValueError(f"The sheets {list(full)} all hold data. Choose one with `sheet=`.")
    return next(iter((full or tables).values()), [])


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):  # with an exponent, so that its point cannot be a separator
        return repr(value) + "e0" * ("e" not in repr(value)) if value % 1 else f"{value:.0f}"
    return "" if value is None else tidy(str(value))
