"""The like lines of a long file, which go to pandas' C parser.

Its head, its tail, any line that is unlike the rest and that line's neighbours are left to be
read one by one. They settle the layout.
"""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .numbers import EMPTY, tidy

_EDGE = 100  # lines
_LONG = 3000
_SORTS = np.array([(x in b"0123456789+-.") + 2 * (x in b"#%\n;|,\t") for x in range(256)], np.int8)
_EXACT = {"float_precision": "round_trip"} if pd.__version__.split(".")[:2] < ["3", "1"] else {}


def parted(data: bytes) -> bytes:
    """With spaces between cells and none within: in NOAA's fixed widths a long negative value
    touches the one before, and a time of day belongs to its date."""
    data = re.sub(rb"-(?<=\d-)(?=\d+\.\d)", b" -", data.replace(b"\t", b" "))
    timed = re.search(rb"\d:\d\d", data[: 10**5] + data[-(10**5) :])
    return re.sub(rb" (?<=\d ) *(?=\d\d?:\d\d)", b"T", data) if timed else data


class Bulk(NamedTuple):
    data: bytes
    mark: str
    starts: Int[np.ndarray, " lines+1"]
    like: Bool[np.ndarray, " lines"]

    @classmethod
    def of(cls, data: bytes, mark: str, first_line: int) -> "Bulk | None":
        """Lines are alike in the number of their cells, and in whether the first opens a number."""
        text = np.frombuffer(data := parted(data) if mark == " " else data, np.uint8)
        starts = np.r_[0, np.flatnonzero(text[:-1] == 10) + 1, len(text)]
        if len(starts) < _LONG:
            return None
        opens = text == ord(mark) if mark != " " else np.r_[True, text[:-1] <= 32] & (text > 32)
        before = np.searchsorted(opens := np.flatnonzero(opens), starts)
        first = starts[:-1] if mark != " " else opens.take(before[:-1], mode="clip")
        sorts = _SORTS[text.take(first + (text[first] == ord('"')), mode="clip")]
        kinds = 3 * np.diff(before) + sorts
        odd = kinds != np.bincount(kinds[sorts < 2], minlength=1).argmax()
        like = np.ones(len(odd), bool)
        like[np.clip(np.flatnonzero(odd)[:, None] + np.arange(-3, 4), 0, len(odd) - 1)] = False
        like[: _EDGE + max(odd.argmin(), first_line)] = like[-_EDGE:] = False
        bulk = cls(data, mark, starts, like)
        # A cell that runs over several lines would put their numbers out.
        return None if any(x.count('"') % 2 for n, x in bulk.others() if n > _EDGE) else bulk

    def others(self) -> Iterator[tuple[int, str]]:
        for i in np.flatnonzero(~self.like).tolist():
            yield i + 1, self.data[self.starts[i] : self.starts[i + 1]].decode().rstrip("\n")

    def columns(
        self, lines: Int[np.ndarray, " rows"], text: list[int], decimal: str
    ) -> list[list[np.ndarray]]:
        """Those lines' cells, as numbers where pandas can tell. Columns of `text` come as bytes
        if they can, which take a quarter of the memory of strings."""

        def read(part: np.ndarray) -> list[np.ndarray]:
            runs = np.split(part, np.flatnonzero(np.diff(part) > 1) + 1)
            data = b"".join(self.data[self.starts[x[0]] : self.starts[x[-1] + 1]] for x in runs)
            longest = (self.starts[part + 1] - self.starts[part]).max()
            kind = f"S{longest}" if data.isascii() else object
            table = pd.read_csv(  # pyright: ignore[reportCallIssue]
                io.BytesIO(data),
                sep=r"\s+" if self.mark == " " else self.mark,
                header=None,
                dtype=dict.fromkeys(text, kind),  # pyright: ignore[reportArgumentType]
                na_values=[x for word in EMPTY for x in (word, word.upper())],
                decimal="," if decimal == "," else ".",
                skipinitialspace=True,
                low_memory=False,
                **_EXACT,  # pyright: ignore[reportArgumentType]
            )
            return [_packed(table[i], i in text and kind is not object) for i in table]  # pyright: ignore

        found = map(read, np.array_split(lines - 1, 1 + len(lines) // 2**16))
        return [list(parts) for parts in zip(*found, strict=True)]


def _packed(cells: pd.Series, as_bytes: bool) -> np.ndarray:
    if as_bytes:
        words = cells.to_numpy().astype("S", copy=False)
        return words.astype(f"S{max(1, np.char.str_len(words).max())}")
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(float)
    return np.array([tidy(str(x)) for x in cells.fillna("")], object)
