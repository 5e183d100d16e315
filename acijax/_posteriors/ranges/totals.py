"""From a row of δ, read from its far end back, to the ranges."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ..._base.arrays import T

Rows = Float[Array, "*rows"]
PerRow = Float[Array, "blocks slots"]

_KEPT = "rises"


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
        return _absorb(self, delta, w, thresholds)

    def ranges(self, floor: Float[Array, ""]) -> tuple[Rows, Rows]:
        """The objective and approximate CIR. A NaN in δ reaches both."""
        counts = self.peak > floor
        scale = jnp.where(counts, 1 / jnp.where(counts, self.peak, 1), 0)
        return (self.envelope + 0 * self.area) * scale, self.area * scale


def _unrolled(totals: Totals, delta: Array, w: Array, thresholds: Array) -> Totals:
    """One kernel for each total, however many columns."""
    for value, step in zip(jnp.unstack(delta)[::-1], jnp.unstack(w)[::-1], strict=True):
        peak = jnp.where(value > totals.peak, value, totals.peak)
        exceeded = peak > thresholds.reshape(-1, *[1] * peak.ndim)
        totals = Totals(
            peak,
            totals.envelope + step * peak,
            totals.area + step * value,
            totals.above + jnp.where(exceeded, step, 0),
        )
    return totals


_absorb = eqx.filter_custom_jvp(_unrolled)


@_absorb.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Totals, Totals]:
    """Transposed, the unrolled form would repeat its whole chain for each column. But a δ at which
    the running maximum rises just counts for as long as it stays the maximum."""
    (totals, delta, w, thresholds), (d_totals, d_delta, d_w, _) = primals, tangents
    # A bit for each of at most 32 columns, which reverse mode keeps so as not to find δ again.
    bits, rises, peak = 1 << np.arange(len(delta), dtype=np.uint32), jnp.uint32(0), totals.peak
    for value, bit in zip(jnp.unstack(delta)[::-1], bits[::-1], strict=True):
        rises = jnp.where(value > peak, rises | bit, rises)
        peak = jnp.where(value > peak, value, peak)
    rises = checkpoint_name(rises, _KEPT)
    # So short a cumulative sum is far quicker as a product.
    elapsed = jnp.tensordot(np.tri(len(w) + 1, len(w), -1, w.dtype), w, 1, precision="highest")

    def until(nearer: Array) -> Array:
        """The time from the run's start to the end of the farthest of these columns."""
        return jnp.take_along_axis(elapsed, 32 - lax.clz(nearer), 0, mode="promise_in_bounds")

    def linear(totals: Totals, delta: Array) -> Totals:
        bit = bits.reshape(-1, *[1] * rises.ndim)
        risen, nearer = rises & bit > 0, rises & (bit - 1)
        held = jnp.where(risen, elapsed[1:] - until(nearer), 0)
        return Totals(
            jnp.where(rises == 0, totals.peak, jnp.where(risen & (nearer == 0), delta, 0).sum(0)),
            totals.envelope
            + (elapsed[-1] - until(rises[None])[0]) * totals.peak
            + (held * delta).sum(0),
            totals.area + (w * delta).sum(0),
            totals.above,
        )

    slopes = eqx.filter_jvp(linear, (totals, delta), (d_totals, d_delta))[1]
    if d_w is not None:
        by_steps = jax.jvp(lambda w: _unrolled(totals, delta, w, thresholds), (w,), (d_w,))[1]
        slopes = eqx.apply_updates(by_steps, slopes)
    return _absorb(*primals), slopes


def keeping_rises(step: Callable[..., T]) -> Callable[..., T]:
    """A loop's body, of which reverse mode keeps only the arguments and those bits."""
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(step, prevent_cse=False, policy=policy)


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
