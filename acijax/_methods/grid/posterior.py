"""What `Grid` yields in place of a chain."""

from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.trees import Layout
from ..._divergences.focus import Focus
from ..._inputs.gaussian import Gaussian
from ..._posteriors.base import AbstractPosterior, Lags, RangeFinder, Times
from ..._posteriors.ranges.totals import Ranges, Tolerances
from .densities import Densities
from .ranges import grid_ranges


class GridPosterior(AbstractPosterior):
    """Its ranges need the model again, to step the densities back. That is kept as `arrays` and
    their layout, since a model may have leaves that `jax.jit` would refuse."""

    filter: Gaussian
    smoother: Gaussian
    value: Float[Array, " time"]
    expected: Float[Array, " time"] | None
    densities: Densities
    focus: Focus
    arrays: list[Array]
    equations: Layout
    width: int = eqx.field(static=True)

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"`{what}` needs Gaussian posteriors, which `Grid` does not give. Use `cir`, "
            "or ask again with `Kalman` or `Ensemble`."
        )

    def _expected(self) -> Float[Array, " time"] | None:
        return self.expected

    def _densities(self) -> Densities:
        return self.densities

    def _realised(self, focus: Focus, truth: Gaussian) -> Float[Array, " time"]:
        """A plain model's cause is recorded exactly."""
        grid, filter, smoother = self.densities
        tiny = jnp.finfo(filter.dtype).tiny ** 0.5
        ratios = jnp.log(smoother + tiny) - jnp.log(filter + tiny)
        return jax.vmap(jnp.interp, (0, None, 0))(truth.mean[:, 0], grid, ratios)

    def _range_finder(self, times: Times, lags: Lags) -> RangeFinder:
        return RangeFinder(eqx.Partial(_ranges, self, lags))


def _ranges(posterior: GridPosterior, lags: Lags, tolerances: Tolerances) -> Ranges:
    last = len(posterior.value) - 1
    ranges = grid_ranges(
        posterior.equations(posterior.arrays),
        posterior.densities,
        posterior.value,
        posterior.focus,
        tolerances,
        width=posterior.width,
        horizon=last if lags.max_lag is None else min(lags.max_lag, last),
        stride=lags.stride,
    )
    return jax.tree.map(lambda x: x[:: lags.every], ranges)
