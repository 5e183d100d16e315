"""What every reader yields, and the options that steer them."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.names import match_name, suggest

# The most that a file, or what it unpacks to, may hold: some ten million samples of five
# series as text. It is checked before anything is parsed.
MOST_BYTES = 10**9


class Times(NamedTuple):
    t: Float[np.ndarray, " time"]  # decimal years if `dated`
    dated: bool


class Series(NamedTuple):
    """One variable as the file has it: in any order, with NaN for an empty cell."""

    name: str
    unit: str
    times: Times
    values: Float[np.ndarray, " time"]


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `read_record`, and the `notes` that the user will be told."""

    time: Any = None
    columns: Mapping[str, str] | Sequence[str] | None = None
    max_gap: int = 0
    missing: Sequence[float] | float | None = None
    duplicates: Literal["first", "last", "mean"] | None = None
    dayfirst: bool | None = None
    decimal_years: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    gaps: Literal["interpolate", "keep"] = "interpolate"
    notes: list[str] = dataclasses.field(default_factory=list)

    def wants(self, name: str) -> bool:
        """A list of `columns` selects. A mapping only renames."""
        if self.columns is None or isinstance(self.columns, Mapping):
            return True
        return match_name(name, self.selection) is not None

    @property
    def selection(self) -> list[str]:
        return [self.columns] if isinstance(self.columns, str) else list(self.columns or ())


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
