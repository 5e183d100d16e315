"""What a stored result may hold: each quantity's axes, scale and unit."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._answers.results import About, ACIResult, BackwardCIRResult, CIRResult
from .._base.names import lagged
from .units import product

KINDS = {ACIResult: "aci", CIRResult: "cir", BackwardCIRResult: "backward_cir"}


class Field(NamedTuple):
    """A stored quantity. Model units times `scale` are in `units`: one for each entry, or
    one for all."""

    dims: tuple[str, ...]  # after time
    scale: Any
    units: Sequence[str]


def labels_of(about: About) -> dict[str, list[str]]:
    """The names along each axis. A chain's state may hold observed and earlier values too."""
    names = list(about.cause + about.hidden)
    joint = list(about.state) if about.has_more_state else []
    return {"variable": names, "other": names, "state": joint, "other_state": joint}


def fields_of(about: About) -> dict[str, Field]:
    frame, labels, (length, word) = about.frame, labels_of(about), about.frame.duration()
    variables = {lagged(name, lag): name for name, lag in about.earlier}

    def by(dims: tuple[str, str], *powers: int) -> Field:
        """In the units of the variables along each axis, to that power."""
        names = [variables.get(x, x) for x in labels[dims[0]]]
        scale = np.array([frame.scale(x) for x in names])
        each = itertools.product(map(frame.unit, names), repeat=len(powers))
        return Field(
            dims[: len(powers)],
            functools.reduce(np.multiply.outer, [scale**power for power in powers]),
            [product(zip(units, powers, strict=True)) for units in each],
        )

    own = "variable", "other"
    chain = ("state", "other_state") if about.has_more_state else own
    strength = Field((), 1.0, ["nats" if about.in_nats else "1"])
    span = Field((), length, [f"{word}s" if word else "1"])
    density = Field(
        ("grid",), 1 / frame.scale(about.cause[0]), [product([(frame.unit(about.cause[0]), -1)])]
    )
    fields = dict.fromkeys(("aci", "expected", "signal", "dispersion", "peak", "error"), strength)
    fields |= dict.fromkeys(("cir_objective", "cir_approximate", "error_bound"), span)
    for path in ("filter", "smoother", "online", "joint_filter", "joint_smoother"):
        dims = chain if path.startswith("joint") else own
        fields |= dict.fromkeys((f"{path}_mean", f"{path}_std"), by(dims, 1))
        fields |= {f"{path}_cov": by(dims, 1, 1), f"{path}_density": density}
    return fields | {
        "cir_subjective": span._replace(dims=("threshold",)),
        "delta": strength._replace(dims=("knot",)),
        "delta_lag": Field(("knot",), 1.0, ["1"]),  # in samples
        "censored": Field((), None, [""]),
        "gain": by(chain, 1, -1),
        "transfer": by(chain, -1, 1),
        "adjoint_mean": by(chain, -1),
        "adjoint_cov": by(chain, -1, -1),
        "adjoint_root": by(chain, -1)._replace(dims=("rank", chain[0])),
    }


def headings_of(name: str, labels: Sequence[Any]) -> list[str]:
    """Our own word comes first, so that no spreadsheet takes a heading for a formula."""
    return [
        "_".join([name, *(str(axis[i]) for axis, i in zip(labels, index, strict=True))])
        for index in np.ndindex(*map(len, labels))
    ]
