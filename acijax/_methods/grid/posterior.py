"""What `Grid` yields in place of a chain."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from ..._base.trees import Layout
from ..._divergences.focus import Focus


class Densities(NamedTuple):
    """The probability densities of the cause at the points of `grid`, at each time."""

    grid: Float[Array, " points"]
    filter: Float[Array, "time points"]
    smoother: Float[Array, "time points"]


class GridLags(eqx.Module):
    """What CIR needs of a `Grid` result: the densities, and the means to step them."""

    densities: Densities
    value: Float[Array, " time"]
    focus: Focus
    arrays: list[Array]
    question: Layout
    width: int = eqx.field(static=True)
