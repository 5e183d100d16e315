"""What the readers pass on, and the options that steer them."""

import re
import types
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import as_count
from .._base.names import listing, match_name, suggest
from .._inputs.frame import Frame

SHORTEST_MONTH = 0.07  # years, with room for stamps that wander by a few days
STAMPS = ("start", "middle", "end", "instant")
_CHOICES = {
    "gaps": ("interpolate", "keep"),
    "duplicates": ("first", "last", "mean", None),
    "direction": ("forward", "backward", None),
    "decimal": (".", ",", ".,", None),
}


class Times(NamedTuple):
    t: Float[np.ndarray, " time"]
    dated: bool  # whether they are dates, as decimal years
    calendar: str | None = None  # if that is a climate model's
    unit: str | None = None  # of elapsed times


class Column(NamedTuple):
    name: str
    unit: str
    values: np.ndarray  # numbers, dates or text
    lines: Int[np.ndarray, " rows"]

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "fiu"

    def rows(self, which: np.ndarray) -> "Column":
        return self._replace(values=self.values[which], lines=self.lines[which])

    def require(self, good: Bool[np.ndarray, " rows"], what: str, others: str = "") -> None:
        """Refuse the first cell that is not `good`. `{cell}` stands for it in the `others`."""
        if not good.all():
            cell = repr(re.sub(r"\.0$|^nan$", "", self.values[~good][:1].astype(str)[0].strip()))
            raise ValueError(
                f"Cannot read {cell} on line {(line := self.lines[good.argmin()])} as {what}. Mend "
                f"it, {others.format(cell=cell)}or leave that line out with `skip=[{line}]`."
            )


class Series(NamedTuple):
    """One variable as the file has it: in any order, with NaN for an empty cell."""

    name: str
    unit: str
    values: Float[np.ndarray, " time"]
    t: Float[np.ndarray, " time"]
    dated: bool
    calendar: str | None = None
    time_unit: str | None = None
    lines: Int[np.ndarray, " time"] | None = None
    group: Any = None  # the subject, site or trial that it is of
    is_mean: bool | None = None  # if that is known
    ends: Float[np.ndarray, " time"] | None = None  # of the periods that begin at `t`

    def rows(self, which: Any) -> "Series":
        arrays = {key: getattr(self, key) for key in ("values", "t", "lines", "ends")}
        return self._replace(**{key: x[which] for key, x in arrays.items() if x is not None})

    @property
    def frame(self) -> Frame:
        return Frame("year", 0, calendar=self.calendar) if self.dated else Frame(self.time_unit)

    def when(self, t: float) -> str:
        """For a message."""
        if not self.dated:
            return f"t = {t:.10g}"
        return (
            str(self.frame.dates(np.array([t]))[0]).removesuffix(".000").removesuffix("T00:00:00")
        )


class Options(types.SimpleNamespace):
    """The keywords of `read_record`, and the `notes` that the user will be told."""

    def __init__(self, **given: Any):
        super().__init__(**{"notes": [], "by": (), **given})
        stamps = self.stamps.values() if isinstance(self.stamps, Mapping) else [self.stamps]
        for stamp in (x for x in stamps if x not in (*STAMPS, None)):
            raise ValueError(f"`stamps` must be one of {listing(STAMPS)}, not {stamp!r}.")
        for key, choices in _CHOICES.items():
            if given[key] not in choices:
                raise ValueError(f"`{key}` must be one of {listing(choices)}, not {given[key]!r}.")
        for key in ("table", "first_line", "skip"):
            for number in () if given[key] is None else np.ravel(given[key]).tolist():
                as_count(number, key, least=1)
        if as_count(self.max_gap, "max_gap") and self.gaps == "keep":
            raise ValueError("Gaps are kept, so `max_gap` has nothing to fill. Leave it out.")
        # A list of `columns` selects, and a mapping only renames.
        columns: Any = [self.columns] if isinstance(self.columns, str) else self.columns
        self.selects = not (columns is None or isinstance(columns, Mapping))
        pairs: Any = columns if self.selects else (columns or {}).items()
        self.renames: dict[str, str] = dict((x, x) if isinstance(x, str) else x for x in pairs)
        self.note = self.notes.append

    def but(self, **changes: Any) -> "Options":
        return Options(**vars(self) | changes)

    def asks_for(self, name: str) -> bool:
        return match_name(name, list(self.renames)) is not None

    def wants(self, name: str) -> bool:
        return not self.selects or self.asks_for(name)

    def leave_out(self, names: Iterable[str], why: str = "not one number for each time") -> None:
        self.notes.extend(f"left out {name!r}, {why}" for name in names if self.wants(name))


def find(name: str, known: Sequence[str], option: str) -> int:
    """The position of a name that the user gave, in any letter case."""
    if (match := match_name(name, known)) is None:
        raise ValueError(f"`{option}` names {name!r}, which is not there. {suggest(name, known)}")
    return list(known).index(match)


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split "T_E (°C)" or "T_E [°C]"."""
    match = re.fullmatch(r"(.*\S)\s*[(\[]([^()\[\]]*[^()\[\]\d][^()\[\]]*)[)\]]", heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def admit(size: float, *, at_least: bool = False) -> None:
    """Before anything is parsed. The limit is some ten million rows of five series as text."""
    if size > 1e9:
        remedy = "Cut it down to the series that you need, or feed it in chunks to a `Stream`."
        holds = "unpacks to a size" if at_least else f"holds {size / 1e9:.1f} GB,"
        raise ValueError(f"It {holds} over the limit of 1 GB. {remedy}")
