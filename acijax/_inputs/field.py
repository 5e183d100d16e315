"""Variables that lie on a grid."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import as_float64
from .._base.names import Names, as_names, listing, suggest
from .model import Model


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Field:
    """A quantity on a grid, as in `Field("T", {"y": range(32), "x": range(64)})`.

    A model lists these as `fields`, and has each one's `variables` among its own, in one run. Maps
    then come back on the grid, and `Ensemble` can localise by distance.

    **Arguments:**

    - `coords`: the coordinates along each axis. The last axis varies fastest, as in NumPy.
    - `periodic`: the axes that wrap round, which must be evenly spaced.
    """

    name: str
    dims: tuple[str, ...]
    axes: tuple[tuple[float, ...], ...]
    periodic: tuple[str, ...]

    def __init__(self, name: str, coords: Mapping[str, Any], *, periodic: Names = ()):
        if not (isinstance(name, str) and isinstance(coords, Mapping) and coords):
            raise ValueError(
                "A field needs a name and the coordinates of each axis, as in "
                "`Field('T', {'x': range(64)})`."
            )
        dims, periodic = as_names(list(coords), "coords"), as_names(periodic, "periodic")
        if unknown := [dim for dim in periodic if dim not in dims]:
            raise ValueError(f"`periodic` names {unknown[0]!r}. {suggest(unknown[0], dims)}")
        axes = tuple(_axis(dim, coords[dim], dim in periodic) for dim in dims)
        vars(self).update(name=name, dims=dims, axes=axes, periodic=periodic)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {n}" for dim, n in zip(self.dims, self.shape, strict=True))
        return f"Field({self.name}; {sizes})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        """The number of points in all, each of which is a variable."""
        return math.prod(self.shape)

    @property
    def coords(self) -> dict[str, Float[np.ndarray, " points"]]:
        """The points along each axis, by the axis's name."""
        return {dim: np.array(axis) for dim, axis in zip(self.dims, self.axes, strict=True)}

    @property
    def variables(self) -> tuple[str, ...]:
        """A name for each cell, from its indices: "T5" on one axis, and "T3_5" on two."""
        indices = itertools.product(*(map(str, range(n)) for n in self.shape))
        return tuple(self.name + "_".join(index) for index in indices)


def _axis(dim: str, values: Any, is_periodic: bool) -> tuple[float, ...]:
    if dim in ("time", "t", "variable"):
        raise ValueError(f"A map has an axis {dim!r} of its own. Give the field's another name.")
    axis = as_float64(values, f"The coordinate {dim!r}")
    steps = np.diff(axis) if axis.ndim == 1 and len(axis) > 1 else np.zeros(1)
    if not (np.isfinite(steps).all() and ((steps > 0).all() or (steps < 0).all())):
        raise ValueError(
            f"The coordinate {dim!r} must be a list of at least two numbers that rise or fall. For "
            "so many cells, write `range(cells)`."
        )
    if is_periodic and np.ptp(steps) > 1e-4 * np.abs(steps).max():
        raise ValueError(f"The periodic coordinate {dim!r} is uneven. Make its steps equal.")
    return tuple(axis.tolist())


def fields_of(model: Model) -> dict[Field, slice]:
    """With the place of each among the variables. Only `Field`s count, since a model may have
    something else that it calls `fields`."""
    fields, variables, places = getattr(model, "fields", ()), tuple(model.variables), {}
    for field in fields if isinstance(fields, tuple | list) else [fields]:
        if not isinstance(field, Field):
            continue
        own = field.variables
        start = variables.index(own[0]) if own[0] in variables else 0
        if variables[start : start + len(own)] != own:
            raise ValueError(
                f"{type(model).__name__} has the {field}, so its `variables` must hold "
                f"{listing(own, 3)} in that order. Take them from the field's `variables`."
            )
        places[field] = slice(start, start + len(own))
    return places
