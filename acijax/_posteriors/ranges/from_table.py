"""CIR by its definitions, for a posterior that offers only δ by lag."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._inputs.times import steps
from .totals import FADED, Ranges, Tolerances, Totals

_CELLS = 2**18  # of the table, at a time


def table_ranges(
    posterior: Any,
    t: Float[Array, " time"],
    residual: Float[Array, " time"] | None,
    max_lag: int | None,
    every: int,
    tolerances: Tolerances,
    *,
    reach: int | None = None,
) -> Ranges:
    """Each row takes every lag up to `max_lag`, or up to a `reach` from which δ is known to be
    zero."""
    last = len(t) - 1
    horizon = min(x for x in (last, max_lag, reach) if x is not None)
    w, lags = jnp.pad(steps(t, residual), (1, 0)), jnp.arange(horizon + 1)
    time_left = lax.cumsum(jnp.pad(w[1:], (0, 1)), reverse=True)

    def row(j: Int[Array, ""]) -> Ranges:
        delta = jnp.where(j + lags < last, delta_table(posterior, j[None], horizon)[0], 0)
        weights = jnp.where((lags > 0) & (j + lags <= last), w[jnp.minimum(j + lags, last)], 0)
        envelope = lax.cummax(delta, reverse=True)
        above = jnp.where(envelope > tolerances.thresholds[:, None], weights, 0).sum(1)
        totals = Totals(envelope[0], (weights * envelope).sum(), (weights * delta).sum(), above)
        objective, approximate = totals.ranges(tolerances.floor)

        cut = (j + horizon < last) & (horizon != reach)
        bound = jnp.where(cut, time_left[jnp.minimum(j + horizon, last)], 0)
        # If δ decays exponentially, its share halfway to the end is the root of its share there.
        halfway = envelope[jnp.minimum((last - j) // 2, horizon)]
        unfaded = (halfway > FADED**0.5 * totals.peak) | ((j == last) & posterior.value.any())
        censored = unfaded | (cut & (delta[-1] > tolerances.rtol * totals.peak))
        return Ranges(objective, approximate, above, totals.peak, bound, censored)

    rows = jnp.arange(0, last + 1, every)
    together = min(len(rows), max(1, _CELLS // (horizon + 1)))
    # `lax.map` cannot batch an empty output, as the subjective ranges are for no thresholds.
    groups = jnp.pad(rows, (0, -len(rows) % together), "edge").reshape(-1, together)
    ranges = lax.map(jax.vmap(row), groups)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: len(rows)], ranges)


def delta_table(
    posterior: Any, rows: Int[Array, " rows"], max_lag: int
) -> Float[Array, "rows max_lag+1"]:
    """`posterior.lag_divergence`, with its shape checked."""
    table, expected = posterior.lag_divergence(rows, max_lag), (len(rows), max_lag + 1)
    if jnp.shape(table) != expected:
        raise ValueError(
            f"{type(posterior).__name__}.lag_divergence returned shape {jnp.shape(table)}. Return "
            f"a row for each index, and a column for each lag from 0 to `max_lag`: {expected}."
        )
    return table
