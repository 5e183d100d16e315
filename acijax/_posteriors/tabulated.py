"""A posterior whose δ was found at some lags, by Monte Carlo."""

from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.arrays import is_eager
from .._divergences.focus import Focus
from .._inputs.gaussian import Gaussian
from .base import AbstractPosterior, Lags, RangeFinder, Times, moment_parts
from .ranges.from_table import table_ranges


class TabulatedPosterior(AbstractPosterior):
    """δ is linear between each sample's `lags`, and zero from the last on."""

    filter: Gaussian
    smoother: Gaussian
    value: Float[Array, " time"]
    expected: Float[Array, " time"]
    error: Float[Array, " time"]
    lags: Float[Array, "time knots"]
    delta: Float[Array, "time knots"]

    @classmethod
    def of(
        cls,
        focus: Focus,
        filter: Gaussian,
        smoother: Gaussian,
        value: Float[Array, " time"],
        error: Float[Array, " time"],
        lags: Int[Array, "time knots"],
        delta: Float[Array, "time knots"],
    ) -> "TabulatedPosterior":
        """Under a right model of any form, the relative entropy of the moments' Gaussians has the
        mean of its own expected value. So ACI less that excess has ACI's mean, and no part in a
        misfit."""
        parts = moment_parts(focus, smoother, filter)
        expected = value - parts.total + parts.expected
        return cls(filter, smoother, value, expected, error, lags.astype(value.dtype), delta)

    def lag_divergence(
        self, indices: Int[Array, " rows"], max_lag: int
    ) -> Float[Array, "rows max_lag+1"]:
        def row(j: Int[Array, ""]) -> Float[Array, " max_lag+1"]:
            lags, delta = jnp.pad(self.lags[j], (1, 0)), jnp.append(self.value[j], self.delta[j])
            return jnp.interp(jnp.arange(max_lag + 1), lags, delta)

        return jax.vmap(row)(indices)

    def _range_finder(self, times: Times, lags: Lags) -> RangeFinder:
        reach = int(jnp.nan_to_num(self.lags).max()) if is_eager() else None
        return RangeFinder(
            eqx.Partial(table_ranges, self, *times, lags.max_lag, lags.every, reach=reach)
        )

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"`{what}` needs more than this method keeps, which is the moments, ACI and δ. Use "
            "`cir` or `lag_divergence`, or ask again with `Kalman()`."
        )

    def _realised(self, focus: Focus, truth: Gaussian) -> NoReturn:
        self._refuse("coupling")

    def _expected(self) -> Float[Array, " time"]:
        return self.expected

    def _error(self) -> Float[Array, " time"]:
        return self.error

    def _arrays(self) -> dict[str, Array]:
        return {"error": self.error, "delta_lag": self.lags, "delta": self.delta}
