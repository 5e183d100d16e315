"""What every reader yields, and the options that steer them."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import as_count
from .._base.names import listing, match_name, suggest

# The most that a file, or what it unpacks to, may hold: some ten million samples of five
# series as text. It is checked before anything is parsed.
MOST_BYTES = 10**9
_CHOICES = {
    "gaps": ("interpolate", "keep"),
    "duplicates": ("first", "last", "mean"),
    "direction": ("forward", "backward"),
}


class Times(NamedTuple):
    t: Float[np.ndarray, " time"]  # decimal years if `dated`
    dated: bool


class Series(NamedTuple):
    """One variable as the file has it: in any order, with NaN for an empty cell."""

    name: str
    unit: str
    times: Times
    values: Float[np.ndarray, " time"]


Columns = Mapping[str, str] | Sequence[str | tuple[str, str]] | None


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `read_record`, and the `notes` that the user will be told."""

    time: Any = None
    columns: Columns = None
    gaps: str = "interpolate"
    max_gap: int = 0
    missing: Any = None
    duplicates: str | None = None
    direction: str | None = None
    dayfirst: bool | None = None
    decimal_years: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    table: int | None = None
    first_line: int | None = None
    names: Sequence[str] | None = None
    skip: Sequence[int] = ()
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (x := getattr(self, key)) not in choices and (x is not None or key == "gaps"):
                raise ValueError(f"`{key}` must be one of {listing(choices)}, not {x!r}.")
        numbers = [(key, getattr(self, key)) for key in ("table", "first_line")]
        for key, x in [*numbers, *(("skip", x) for x in np.ravel(self.skip))]:
            as_count(1 if x is None else x, key, least=1)
        if as_count(self.max_gap, "max_gap") and self.gaps == "keep":
            raise ValueError(
                "Gaps are kept, so `max_gap` has nothing to interpolate. Leave it out."
            )

    @property
    def renames(self) -> dict[str, str]:
        """The new name of each series that `columns` mentions."""
        given = [self.columns] if isinstance(self.columns, str) else self.columns
        pairs = given.items() if isinstance(given, Mapping) else () if given is None else given
        return dict((x, x) if isinstance(x, str) else x for x in pairs)

    def asks_for(self, name: str) -> bool:
        return match_name(name, list(self.renames)) is not None

    def wants(self, name: str) -> bool:
        """A list of `columns` selects. A mapping only renames."""
        return self.columns is None or isinstance(self.columns, Mapping) or self.asks_for(name)


def find(name: str, known: Sequence[str], option: str) -> int:
    """The position of a name that the user gave, in any letter case."""
    if (match := match_name(name, known)) is None:
        raise ValueError(f"`{option}` names {name!r}, which is not there. {suggest(name, known)}")
    return list(known).index(match)


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split "T_E (°C)" or "T_E [°C]"."""
    match = re.fullmatch(r"(.*\S)\s*[(\[]([^()\[\]]*[^()\[\]\d][^()\[\]]*)[)\]]", heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def admit(size: float) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"It holds {size / 1e9:.1f} GB, over the limit of {MOST_BYTES / 1e9:g} GB. Cut "
            "it down to the series that you need, or feed it in chunks to a `Stream`."
        )
