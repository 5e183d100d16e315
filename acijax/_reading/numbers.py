"""Cells of text as numbers, however they are spelled."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float

_EMPTY = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "<na>",
        "nan",
        "null",
        "none",
        "missing",
        "nd",
        "n.d.",
        "m",
        "-",
        "--",
        ".",
        "?",
    ]
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.I)
_NUMERIC = re.compile(r"\(?[-+]?[.,]?\d[\d.,' ]*([eEdD][-+]?\d+)?[-)]?|[-+]?inf(inity)?", re.I)
_WIDE = re.compile("[\uff01-\uff5e]")  # full-width forms of ASCII
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}
)


def tidy(cell: str) -> str:
    """Without padding, typographic signs, or a spreadsheet's marks for text."""
    cell = (
        cell
        if cell.isascii()
        else unicodedata.normalize("NFKC", cell).translate(_TIDY)
        if _WIDE.search(cell)
        else cell.translate(_TIDY)
    ).strip()
    if cell[:1] in ("'", '"', "="):
        quoted = re.fullmatch(r"""=?"(.*)"|'(.*?)'?""", cell)
        return (quoted[1] or quoted[2] or "").strip() if quoted else cell
    return cell


def is_empty(cell: str) -> bool:
    """Blank, a word for missing, or a spreadsheet error such as #N/A."""
    return cell.lower() in _EMPTY or bool(re.fullmatch(r"#[A-Z/0]+[!?]?|\*+", cell))


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


@functools.cache
def _grouped(mark: str) -> re.Pattern[str]:
    """Numbers in which `mark` could separate thousands."""
    other = "," if mark == "." else r"\."
    return re.compile(rf"\(?[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+({other}\d*)?[-)]?")


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that the cells themselves prove, "either" if they prove both, or else
    the point."""
    cells = list(cells)
    if not any("," in cell for cell in cells):
        pointed = (cell for cell in cells if "." in cell)
        unclear = next((x for x in cells if "." in x), None)
        if unclear and all(map(_grouped(".").fullmatch, pointed)):
            if any(re.fullmatch(r"[5-9]\d\d", cell) for cell in cells):  # as in 998 and 1.001
                raise ValueError(
                    f"The point in {unclear!r} may mark decimals or thousands. Settle it with "
                    "`decimal='.'` or `decimal=','`."
                )
        return "."
    numbers = [cell for cell in cells if is_number(cell)]
    proven = [
        mark for mark in ".," if any(mark in x and not _grouped(mark).fullmatch(x) for x in numbers)
    ]
    unclear = next((x for x in numbers if x.count(",") == 1), None)
    if unclear and not proven:
        raise ValueError(
            f"The comma in {unclear!r} may mark decimals or thousands. Settle it with "
            "`decimal=','` or `decimal='.'`."
        )
    return "either" if len(proven) == 2 else proven[0] if proven else "."


def to_numbers(
    cells: Sequence[str], decimal: str
) -> tuple[Float[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]:
    """The values, with NaN for empty cells, and which cells are not numbers at all."""
    bad = np.zeros(len(cells), bool)
    if decimal == "either":  # then no mark can be taken to separate thousands
        if unclear := next(
            (x for x in cells if _grouped(",").fullmatch(x) or _grouped(".").fullmatch(x)), None
        ):
            raise ValueError(
                f"It mixes decimal marks, so {unclear!r} is ambiguous. Save it with one mark."
            )
        cells, decimal = [cell.replace(",", ".") for cell in cells], "."
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, float), bad
        except ValueError:
            pass
    thousands = "," if decimal == "." else "."
    values, grouped = np.full(len(cells), np.nan), _grouped(thousands)
    for i, cell in enumerate(cells):
        if is_empty(cell):
            continue
        if grouped.fullmatch(cell):
            cell = cell.replace(thousands, "")
        elif thousands in cell:
            cell = ""
        cell = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", cell).replace(",", ".")
        cell = re.sub(
            r"^\((.*)\)$|^(.*\d)-$", lambda m: f"-{m[1] or m[2]}", cell
        )  # accountants' signs
        cell = re.sub(r"(?<=[\d.])[dD]", "e", cell)  # Fortran's exponent
        if _PLAIN.fullmatch(cell):
            values[i] = float(cell)
        else:
            bad[i] = True
    return values, bad


def checked_numbers(
    cells: Sequence[str], lines: Sequence[int], name: str, decimal: str
) -> Float[np.ndarray, " cells"]:
    values, bad = to_numbers(cells, decimal)
    if bad.any():
        j = int(bad.argmax())
        raise ValueError(
            f"Cannot read {cells[j]!r} on line {lines[j]} as a number for {name!r}. Mend or "
            "empty that cell, or pick other series with `columns=`."
        )
    return values
