"""Cells of text as numbers, however they are spelled."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .series import Column

EMPTY = frozenset(["", *"na n/a n.a. <na> nan null none missing nd n.d. m mm - -- --- . ?".split()])
PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.I)
_NUMERIC = re.compile(r"\(?[-+]?[.,]?\d[\d.,' ]*([ed][-+]?\d+)?[-)]?|[-+]?inf(inity)?", re.I)
_GROUPS = {  # numbers in which a mark could separate thousands
    mark: re.compile(rf"\(?[-+]?[1-9]\d?\d?([{mark}]\d{{3}})+([{other}]\d*)?[-)]?$").match
    for mark, other in (".,", ",.")
}
_TIDY = str.maketrans("−–—’\xa0\u202f\u3000", "---'   ", "\u200b\ufeff")
_TIDY |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms of ASCII


def tidy(cell: str) -> str:
    """Without padding, typographic signs, a footnote's mark, or a spreadsheet's marks for text."""
    cell = (cell if cell.isascii() else cell.translate(_TIDY)).strip()
    cell = cell[:-1] if cell.endswith(("*", "#")) and is_number(cell[:-1]) else cell
    quoted = cell[:1] in ("'", '"', "=") and re.fullmatch(r"""=?"(.*)"|'(.*?)'?""", cell)
    return (quoted[1] or quoted[2] or "").strip() if quoted else cell


def is_empty(cell: str) -> bool:
    """Blank, a word for missing, or a spreadsheet error such as #N/A."""
    return cell.lower() in EMPTY or bool(re.fullmatch(r"#[A-Z/0]+[!?]?|\*+", cell))


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def decimal_mark(columns: Iterable[Iterable[str]], missing: Any) -> str:
    """The mark that the cells prove, both if they prove both, or else the point."""
    by_column = [[*filter(is_number, dict.fromkeys(cells))] for cells in columns]
    numbers = [x for column in by_column for x in column]
    gaps = [*np.ravel(missing).astype(str)]
    proven = "".join(m for m in ".," if any(m in x and not _GROUPS[m](x) for x in numbers))
    both = (x for x in numbers if x not in gaps and (_GROUPS["."](x) or _GROUPS[","](x)))
    if proven == ".," and (cell := next(both, None)):
        remedy = "Use one throughout, or if neither separates thousands, pass `decimal='.,'`."
        raise ValueError(f"It mixes decimal marks, so {cell!r} is ambiguous. {remedy}")
    unclear = [x for x in numbers if x.count(",") == 1]
    if not any("," in x for x in numbers):  # as in a column of 998 and 1.001
        hundreds = [xs for xs in by_column if any(re.fullmatch(r"[5-9]\d\d", x) for x in xs)]
        unclear = [x for column in hundreds for x in column if "." in x]
    if unclear and not proven:
        remedy = "Settle it with `decimal='.'` or `decimal=','`."
        what = f"The {'comma' if ',' in unclear[0] else 'point'} in {unclear[0]!r}"
        raise ValueError(f"{what} may mark decimals or thousands. {remedy}")
    return proven or "."


def to_number(cell: str, decimal: str, gaps: Sequence[Any] = ()) -> float | None:
    """NaN for an empty cell or one of the words in `gaps`, and `None` for what is no number."""
    if PLAIN.fullmatch(cell) and (decimal == "." or "." not in cell):
        return float(cell)
    if is_empty(cell) or cell in gaps:
        return np.nan
    for mark in (x for x in ".," if x in cell and x not in decimal):
        cell = cell.replace(mark, "") if _GROUPS[mark](cell) else ""
    cell = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", cell).replace(",", ".")
    cell = re.sub(r"^\((.*)\)$|^(.*\d)-$", lambda m: f"-{m[1] or m[2]}", cell)  # accountants' signs
    cell = re.sub(r"(?<=[\d.])[dD]", "e", cell)  # Fortran's exponent
    return float(cell) if PLAIN.fullmatch(cell) else None


def typed(cells: np.ndarray, decimal: str, missing: Any) -> np.ndarray:
    """Numbers if all the cells are. Otherwise those that are not stay text among them."""
    if cells.dtype.kind != "O":
        return cells
    gaps = np.ravel(np.array(missing, object)).tolist()
    codes, distinct = pd.factorize(cells)
    numbers = [to_number(x, decimal, gaps) if isinstance(x, str) else x for x in distinct]
    values = [cell if x is None else x for cell, x in zip(distinct, numbers, strict=True)]
    return np.array([*values, np.nan], object if None in numbers else float)[codes]


def checked(column: Column) -> np.ndarray:
    """Typed cells, which must all be numbers."""
    if not column.numeric:
        good = np.array([not isinstance(x, str) for x in column.values])
        others = "make it a gap with `missing={cell}`, pick other series with `columns=`, "
        column.require(good, f"a number for {column.name!r}", others)
    return column.values
