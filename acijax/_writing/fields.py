"""What a stored result may hold: each quantity's axes, scale and unit."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._answers.results import About, ACIResult, BackwardCIRResult, CIRResult
from .units import product

KINDS = {ACIResult: "aci", CIRResult: "cir", BackwardCIRResult: "backward_cir"}


class Field(NamedTuple):
    """A stored quantity. Model units times `scale` are in `unit`, or else in those of the
    variables along `dims`, each to its power."""

    dims: tuple[str, ...]  # after time
    scale: Any
    unit: str = ""
    powers: tuple[int, ...] = ()


def fields_of(about: About, names: Sequence[str]) -> dict[str, Field]:
    frame = about.frame
    scale, (length, word) = np.array([frame.scale(x) for x in names]), frame.duration()

    def by_variable(*powers: int) -> Field:
        scales = functools.reduce(np.multiply.outer, [scale**power for power in powers])
        return Field(("variable", "other")[: len(powers)], scales, powers=powers)

    strength = Field((), 1.0, "nats" if about.in_nats else "1")
    span = Field((), length, f"{word}s" if word else "1")
    fields = dict.fromkeys(("aci", "signal", "dispersion", "peak"), strength)
    fields |= dict.fromkeys(("cir_objective", "cir_approximate", "error_bound"), span)
    for path in ("filter", "smoother", "online"):
        fields |= dict.fromkeys((f"{path}_mean", f"{path}_std"), by_variable(1))
        fields[f"{path}_cov"] = by_variable(1, 1)
        fields[f"{path}_density"] = Field(
            ("grid",), 1 / scale[0], product([(frame.unit(names[0]), -1)])
        )
    return fields | {
        "cir_subjective": span._replace(dims=("threshold",)),
        "censored": Field((), None),
        "gain": by_variable(1, -1),
        "transfer": by_variable(-1, 1),
        "adjoint_mean": by_variable(-1),
        "adjoint_cov": by_variable(-1, -1),
    }


def units_of(field: Field, about: About, names: Sequence[str]) -> list[str]:
    """The unit of each of a field's entries, or the one for all."""
    units = [about.frame.unit(name) for name in names]
    each = itertools.product(units, repeat=len(field.powers))
    return [product(zip(x, field.powers, strict=True)) if x else field.unit for x in each]


def headings_of(name: str, labels: Sequence[Any]) -> list[str]:
    """Our own word comes first, so that no spreadsheet takes a heading for a formula."""
    return [
        "_".join([name, *(str(axis[i]) for axis, i in zip(labels, index, strict=True))])
        for index in np.ndindex(*map(len, labels))
    ]
