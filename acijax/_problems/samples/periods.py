"""Means over periods of several rows, as monthly means are beside daily values.

For each such series the state has one more component: its sum so far in the period. The sum has no
drift and no noise. It takes in each interval's mean, and the sample is of its last value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._base.checks import Check
from ..timeline import Timeline


class Periods(NamedTuple):
    """Of each interval, for one series or with a last axis for several."""

    values: Float[Array, "time ..."]  # the mean that is known at its end, or NaN
    continues: Bool[Array, "time ..."]  # whether its period began in an earlier interval
    share: Float[Array, "time ..."]  # of its period, or zero outside any
    length: Float[Array, "time ..."]  # of its period, or its own outside any

    @classmethod
    def of(cls, timeline: Timeline, name: str, spans: Float[Array, " time"]) -> "Periods":
        record, dt, x = timeline.record, timeline.dt, timeline.series_or_gaps(name)
        row = jnp.arange(timeline.samples, dtype=jnp.int32)
        start = lax.cummax(jnp.where(jnp.isnan(x), 0, row))
        end = start + jnp.asarray(spans)[start].astype(jnp.int32)
        inside = ~jnp.isnan(x[start]) & (row < end) & (end <= timeline.last)

        def elapsed(t: Array) -> Float[Array, " time"]:
            t = jnp.asarray(t, float)
            return t[jnp.minimum(end, timeline.last)] - t[start]

        length = elapsed(record.t) + (0 if record._residual is None else elapsed(record._residual))
        length = jnp.where(inside, length, dt)
        return cls(
            values=jnp.where(inside & (row + 1 == end), x[start], jnp.nan),
            continues=inside & (row > start),
            share=jnp.where(inside, dt / jnp.where(inside, length, 1), 0),
            length=length,
        )


def overlap_check(timeline: Timeline, name: str, spans: Float[Array, " time"]) -> Check:
    seen, row = ~jnp.isnan(timeline.series_or_gaps(name)), jnp.arange(timeline.samples)
    busy_until = jnp.pad(lax.cummax(jnp.where(seen, row + spans, 0))[:-1], (1, 0))
    return Check(
        seen & timeline.real_samples & ((row < busy_until) | ~(spans >= 1)),
        f"The mean of {name!r} {{where}} has no period of its own: rows or values were changed "
        "after the record was read. Change the table, and then read it with `Record.from_pandas`.",
    )
