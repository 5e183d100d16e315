"""From a row of δ, read from its far end back, to the ranges."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

Rows = Float[Array, "*rows"]
RISES = "rises"  # the name under which `jax.checkpoint` may keep those bits


class Totals(NamedTuple):
    """Running results over the columns seen so far, which are the latest ones."""

    peak: Rows
    envelope: Rows  # Σ w_n max_{m ≥ n} δ(j, m)
    area: Rows  # Σ w_n δ(j, n)
    above: Float[Array, "thresholds *rows"]  # Σ w_n while that maximum exceeds each

    @classmethod
    def empty(cls, like: Rows, thresholds: Float[Array, " thresholds"]) -> "Totals":
        zero = jnp.zeros_like(like)
        return cls(zero, zero, zero, jnp.zeros((len(thresholds), *like.shape), like.dtype))

    def absorb(
        self,
        delta: Float[Array, "columns *rows"],
        w: Float[Array, "columns *#rows"],
        thresholds: Float[Array, " thresholds"],
    ) -> "Totals":
        """Take in the run of columns that comes just before, with their steps `w`."""
        return _unrolled(self, delta, w, thresholds)

    def ranges(self, floor: Float[Array, ""]) -> tuple[Rows, Rows]:
        """The objective and approximate CIR. A NaN in δ reaches both."""
        counts = self.peak > floor
        scale = jnp.where(counts, 1 / jnp.where(counts, self.peak, 1), 0)
        return (self.envelope + 0 * self.area) * scale, self.area * scale


def _one_column(
    totals: Totals, delta: Rows, w: Rows, rises: Bool[Array, "*rows"], thresholds: Array
) -> Totals:
    peak = jnp.where(rises, delta, totals.peak)
    exceeded = peak > thresholds.reshape(-1, *[1] * peak.ndim)
    return Totals(
        peak,
        totals.envelope + w * peak,
        totals.area + w * delta,
        totals.above + jnp.where(exceeded, w, 0),
    )


@eqx.filter_custom_jvp
def _unrolled(totals: Totals, delta: Array, w: Array, thresholds: Array) -> Totals:
    """One kernel for each total, however many columns."""
    for column in zip(jnp.unstack(delta)[::-1], jnp.unstack(w)[::-1], strict=True):
        totals = _one_column(totals, *column, column[0] > totals.peak, thresholds)
    return totals


@_unrolled.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Totals, Totals]:
    # Where the running maximum rises is all that its derivative needs: a bit for each
    # of at most 32 columns, which reverse mode keeps so as not to find δ again.
    peak, delta = primals[0].peak, primals[1]
    bits, rises = 1 << np.arange(len(delta), dtype=np.uint32), jnp.uint32(0)
    for value, bit in zip(jnp.unstack(delta)[::-1], bits[::-1], strict=True):
        rises = jnp.where(value > peak, rises | bit, rises)
        peak = jnp.where(value > peak, value, peak)
    rises = checkpoint_name(rises, RISES)

    # Transposed, the unrolled form has an output for each column, and XLA would repeat
    # the whole chain for each.
    def looped(totals: Totals, delta: Array, w: Array, thresholds: Array) -> Totals:
        def step(totals: Totals, column: tuple[Array, ...]) -> tuple[Totals, None]:
            delta, w, bit = column
            return _one_column(totals, delta, w, rises & bit > 0, thresholds), None

        return lax.scan(step, totals, (delta, w, jnp.asarray(bits)), reverse=True)[0]

    return _unrolled(*primals), eqx.filter_jvp(looped, primals, tangents)[1]


class Ranges(NamedTuple):
    """The numerical fields of a `CIRResult`."""

    objective: Float[Array, " time"]
    approximate: Float[Array, " time"]
    subjective: Float[Array, "time thresholds"]
    peak: Float[Array, " time"]
    error_bound: Float[Array, " time"]
    censored: Array


class Tolerances(NamedTuple):
    thresholds: Float[Array, " thresholds"]
    rtol: Float[Array, ""]
    floor: Float[Array, ""]


# A record has ended too soon for a time whose cause is still this correlated (squared)
# with the last state: more data could then move its range by about 1%.
FADED = 1e-4
