"""Cells of text as numbers, however they are spelled."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

EMPTY = frozenset(["", *"na n/a n.a. <na> nan null none missing nd n.d. m mm - -- --- . ?".split()])
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.I)
_NUMERIC = re.compile(r"\(?[-+]?[.,]?\d[\d.,' ]*([eEdD][-+]?\d+)?[-)]?|[-+]?inf(inity)?", re.I)
_WIDE = re.compile("[\uff01-\uff5e]")  # full-width forms of ASCII
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}
)


def tidy(cell: str) -> str:
    """Without padding, typographic signs, or a spreadsheet's marks for text."""
    if not cell.isascii():
        cell = (unicodedata.normalize("NFKC", cell) if _WIDE.search(cell) else cell).translate(
            _TIDY
        )
    cell = cell.strip()
    if cell[:1] in ("'", '"', "="):
        quoted = re.fullmatch(r"""=?"(.*)"|'(.*?)'?""", cell)
        return (quoted[1] or quoted[2] or "").strip() if quoted else cell
    return cell


def is_empty(cell: str) -> bool:
    """Blank, a word for missing, or a spreadsheet error such as #N/A."""
    return cell.lower() in EMPTY or bool(re.fullmatch(r"#[A-Z/0]+[!?]?|\*+", cell))


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


@functools.cache
def _grouped(mark: str) -> re.Pattern[str]:
    """Numbers in which `mark` could separate thousands."""
    other = "," if mark == "." else r"\."
    return re.compile(rf"\(?[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+({other}\d*)?[-)]?")


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that the cells prove, "either" if they prove both, or else the point."""
    numbers = list(filter(is_number, cells))
    proven = [m for m in ".," if any(m in x and not _grouped(m).fullmatch(x) for x in numbers)]
    unclear = [x for x in numbers if x.count(",") == 1]
    if not any("," in x for x in numbers) and any(re.fullmatch(r"[5-9]\d\d", x) for x in numbers):
        unclear = [x for x in numbers if "." in x]  # as in 998 and 1.001
    if unclear and not proven:
        raise ValueError(
            f"The {'comma' if ',' in unclear[0] else 'point'} in {unclear[0]!r} may mark decimals "
            "or thousands. Settle it with `decimal='.'` or `decimal=','`."
        )
    return "either" if len(proven) == 2 else proven[0] if proven else "."


def to_number(cell: str, decimal: str, gaps: Sequence[Any] = ()) -> float | None:
    """NaN for an empty cell or one of the words in `gaps`, and `None` for what is no number."""
    if decimal != "," and _PLAIN.fullmatch(cell) and (decimal == "." or "." not in cell):
        return float(cell)
    if is_empty(cell) or cell in gaps:
        return np.nan
    if decimal == "either":  # then no mark can be taken to separate thousands
        if _grouped(",").fullmatch(cell) or _grouped(".").fullmatch(cell):
            raise ValueError(f"It mixes decimal marks, so {cell!r} is ambiguous. Use one mark.")
    elif (thousands := "," if decimal == "." else ".") in cell:
        cell = cell.replace(thousands, "") if _grouped(thousands).fullmatch(cell) else ""
    cell = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", cell).replace(",", ".")
    cell = re.sub(r"^\((.*)\)$|^(.*\d)-$", lambda m: f"-{m[1] or m[2]}", cell)  # accountants' signs
    cell = re.sub(r"(?<=[\d.])[dD]", "e", cell)  # Fortran's exponent
    return float(cell) if _PLAIN.fullmatch(cell) else None


def typed(cells: np.ndarray, decimal: str, missing: Any) -> np.ndarray:
    """Numbers if all the cells are. Otherwise those that are not stay text among them."""
    if cells.dtype.kind != "O":
        return cells
    gaps, (codes, distinct) = np.ravel(np.array(missing, object)).tolist(), pd.factorize(cells)
    found = [to_number(x, decimal, gaps) if isinstance(x, str) else x for x in distinct]
    values = [cell if x is None else x for cell, x in zip(distinct, found, strict=True)]
    return np.array([*values, np.nan], object if None in found else float)[codes]


def refusal(cell: Any, line: Any, what: str, others: str = "") -> ValueError:
    return ValueError(
        f"Cannot read {cell!r} on line {line} as {what}. Mend it, {others}or leave that line out "
        f"with `skip=[{line}]`."
    )


def checked(values: np.ndarray, lines: np.ndarray, name: str) -> Float[np.ndarray, " time"]:
    """Typed cells, which must all be numbers."""
    if values.dtype.kind == "f":
        return values
    j, cell = next((j, x) for j, x in enumerate(values) if isinstance(x, str))
    others = f"make it a gap with `missing={cell!r}`, pick other series with `columns=`, "
    raise refusal(cell, lines[j], f"a number for {name!r}", others)
