"""The labels that say which subject or variable a row is of."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .series import Column, Options


def unmerged(column: Column, options: Options) -> Column:
    """Merged cells leave a label on the first of its rows only."""
    cells = pd.Series(column.values)
    blank = (cells.isna() | cells.isin(["", b""])).to_numpy()
    labels = column.values[~blank]
    if blank[:1].any() or 2 * len(labels) > len(blank) or len(pd.unique(labels)) < len(labels):
        return column
    options.note(f"took each {column.name!r} to hold until the next one")
    return column._replace(values=labels[np.cumsum(~blank) - 1])


def rows_by_label(columns: Sequence[Column]) -> dict[Any, np.ndarray]:
    """In the order in which they first come. A label is text, or with several columns a tuple."""
    table = pd.DataFrame({i: _as_text(column) for i, column in enumerate(columns)})
    groups = table.groupby(list(table) if len(columns) > 1 else 0, sort=False).indices
    return dict(sorted(groups.items(), key=lambda pair: pair[1][0]))


def _as_text(column: Column) -> np.ndarray:
    codes, distinct = pd.factorize(column.values, use_na_sentinel=False)
    texts = [x.decode() if isinstance(x, bytes) else str(x) for x in distinct]
    texts = [
        x.removesuffix(".0") if isinstance(y, float) else x.strip()
        for x, y in zip(texts, distinct, strict=True)
    ]
    cells = np.array([unicodedata.normalize("NFC", x) for x in texts], object)[codes]
    column.require(~np.isin(cells, ["", "nan", "None", "<NA>"]), f"a label for {column.name!r}")
    return cells


def note_lookalikes(labels: Iterable[Any], options: Options) -> None:
    """Two spellings of one label would split its rows. But Co and CO may well differ."""
    first: dict[Any, Any] = {}
    for label in labels:
        key = tuple(x.casefold().rstrip(".,;") for x in np.atleast_1d(label).tolist())
        if first.setdefault(key, label) != label:
            options.note(f"kept {first[key]!r} and {label!r} apart (if they are one, respell it)")
