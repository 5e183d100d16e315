"""The densities that `Grid` yields."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Densities(NamedTuple):
    """The probability densities of the cause at the points of `grid`, at each time."""

    grid: Float[Array, " points"]
    filter: Float[Array, "time points"]
    smoother: Float[Array, "time points"]
