"""From a row of δ, read from its far end back, to the ranges."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

Rows = Float[Array, "*rows"]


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
        peak, envelope, area, above = self
        thresholds = thresholds.reshape(-1, *[1] * peak.ndim)
        for value, step in zip(jnp.unstack(delta)[::-1], jnp.unstack(w)[::-1], strict=True):
            peak = jnp.where(value > peak, value, peak)
            envelope, area = envelope + step * peak, area + step * value
            above = above + jnp.where(peak > thresholds, step, 0)
        return Totals(peak, envelope, area, above)

    def ranges(self, floor: Float[Array, ""]) -> tuple[Rows, Rows]:
        """The objective and approximate CIR. A NaN in δ reaches both."""
        counts = self.peak > floor
        scale = jnp.where(counts, 1 / jnp.where(counts, self.peak, 1), 0)
        return (self.envelope + 0 * self.area) * scale, self.area * scale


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
