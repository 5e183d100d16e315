"""The like lines of a long file, which go to pandas' C parser. Its head, its tail, and any odd
line with its neighbours are read one by one, and settle the layout."""

import io
import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .numbers import EMPTY, tidy

_EDGE, _LONG, _PIECE = 100, 3000, 2**20  # lines, lines and bytes
_SORTS = np.array([(x in b"0123456789+-.") + 2 * (x in b"#%\n;|,\t") for x in range(256)], np.int8)
_HOW = {"header": None, "low_memory": False, "na_values": [*EMPTY, *map(str.upper, EMPTY)]}
_HOW |= {"float_precision": "round_trip"} if pd.__version__.split(".")[:2] < ["3", "1"] else {}


def parted(data: bytes) -> bytes:
    """With spaces between cells and none within: in NOAA's fixed widths a long negative value
    touches the one before, and a time of day belongs to its date."""
    data = re.sub(rb"-(?<=\d-)(?=\d+\.\d)", b" -", data.replace(b"\t", b" "))
    if re.search(rb"\d:\d\d", edges := data[: 10**5] + data[-(10**5) :]):
        data = re.sub(rb" (?<=\d ) *(?=\d\d?:\d\d)", b"T", data)
    half = rb"(?i) (?<=:\d\d )(?=[ap]m\b)"
    return re.sub(half, b"", data) if re.search(half, edges) else data


def _kinds(text: np.ndarray, offset: int, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """Each line's start, and its kind: by its cells' count, and whether the first is a number."""
    starts = first = np.r_[0, np.flatnonzero(text[:-1] == 10) + 1]
    opens = text == ord(mark) if mark != " " else np.r_[True, text[:-1] <= 32] & (text > 32)
    counts = np.add.reduceat(opens, starts, dtype=np.uint16).astype(np.int32)
    if mark == " ":
        first = (opens := np.r_[np.flatnonzero(opens), len(text) - 1])[opens.searchsorted(starts)]
    sorts = _SORTS[text.take(first + (text[first] == ord('"')), mode="clip")]
    return offset + starts, 3 * counts + sorts


class Bulk(NamedTuple):
    data: bytes
    mark: str
    starts: Int[np.ndarray, " lines+1"]
    like: Bool[np.ndarray, " lines"]

    @classmethod
    def of(cls, data: bytes, mark: str, first_line: int) -> "Bulk | None":
        text = np.frombuffer(data := parted(data) if mark == " " else data, np.uint8)
        # In pieces, since masks as large as the file would cost more in page faults than in work.
        cuts = {0, *(data.find(b"\n", i) + 1 for i in range(0, len(data), _PIECE)), len(data)}
        pieces = [_kinds(text[a:b], a, mark) for a, b in itertools.pairwise(sorted(cuts))]
        starts = np.concatenate([*(x for x, _ in pieces), [len(text)]])
        if len(starts) < max(2, _LONG):
            return None
        kinds = np.concatenate([x for _, x in pieces])
        odd = kinds != np.bincount(kinds[kinds % 3 < 2], minlength=1).argmax()
        like = np.ones(len(odd), bool)
        like[np.clip(np.flatnonzero(odd)[:, None] + np.arange(-3, 4), 0, len(odd) - 1)] = False
        like[: _EDGE + max(odd.argmin(), first_line)] = like[-_EDGE:] = False
        # A cell that runs over several lines would put their numbers out.
        others = (bulk := cls(data, mark, starts, like)).lines(~like)
        return None if any(x.count('"') % 2 for n, x in others if n > _EDGE) else bulk

    def lines(self, which: Bool[np.ndarray, " lines"]) -> list[tuple[int, str]]:
        return [(int(i) + 1, self._text(i, i).decode().rstrip("\n")) for i in np.flatnonzero(which)]

    def _text(self, first: Any, last: Any) -> bytes:
        return self.data[self.starts[first] : self.starts[last + 1]]

    def columns(self, rows: np.ndarray, width: int, text: list[int], decimal: str) -> list[Any]:
        """Those rows' cells, as numbers where pandas can tell, which with both marks is nowhere.
        Columns of `text` come as bytes if they can, which take a quarter of strings' memory."""
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        data = b"".join(self._text(x[0], x[-1]) for x in runs)
        kind = f"S{(self.starts[rows + 1] - self.starts[rows]).max()}" if data.isascii() else object
        how: Any = {"dtype": dict.fromkeys(text, kind), "decimal": decimal.replace(".,", "\a")}
        # Skipping spaces slows pandas by a third, and only before a quote can it change a cell.
        how["skipinitialspace"] = b'"' in data or f"{self.mark} ".encode() in data[:5000]
        table = pd.read_csv(io.BytesIO(data), sep=self.mark.replace(" ", r"\s+"), **_HOW | how)
        table = table.reindex(columns=range(width))
        return [_packed(table[i], i in text and kind is not object) for i in table]


def _packed(cells: Any, as_bytes: bool) -> np.ndarray:
    if as_bytes:
        words = cells.to_numpy().astype("S", copy=False)
        return words.astype(f"S{max(1, np.char.str_len(words).max())}")
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(float)
    return np.array([tidy(str(x)) for x in cells.fillna("")], object)
