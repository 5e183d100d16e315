"""The far end of every row in closed form, when there is one unobserved variable.

Past a sample m, δ(j, n) = h x_n up to an error of at most h² Λ_m y_n, where
h = D(j, m)² / (the smoother's variance at j), x_n = (T_m ⋯ T_{n-1} λ_n)² / 2 and
y_n = x_n + (T_m ⋯ T_{n-1})² Λ_n / 4. Neither x nor y depends on the row, so their sums and
running maxima take one pass. The error falls as ρ⁴ where the tail itself falls as ρ²,
which halves the lags that must be visited. docs/mathematics.md has the proof.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..chain import Balanced
from .totals import PerRow, Totals

Sums = Float[Array, "2 3"]  # the maximum and the two integrals, of x and of y


class LinearTail(NamedTuple):
    """From each block's first sample on: for x its maximum, the integral of its running
    maximum and its integral; the first two for Λ_m y; and Λ_m."""

    peak: Float[Array, " blocks"]
    envelope: Float[Array, " blocks"]
    area: Float[Array, " blocks"]
    peak_error: Float[Array, " blocks"]
    envelope_error: Float[Array, " blocks"]
    adjoint_matrix: Float[Array, " blocks"]

    @classmethod
    def of(
        cls,
        chain: Balanced,
        w: Float[Array, "blocks size"],
        later: Sums,
        active: Bool[Array, " blocks"],
    ) -> tuple[Sums, "LinearTail"]:
        """For some blocks, given the sums after them. Also the sums from the first active one."""
        adjoint_matrix, x = jnp.abs(chain.cov[..., 0, 0]), chain.mean[..., 0] ** 2 / 2
        decay = chain.transfer[..., 0, 0] ** 2

        def at_edges(values: Array, after: Array) -> Float[Array, "3 blocks"]:
            samples = decay.ravel(), values.ravel(), w.ravel()
            _, sums_here = lax.scan(_one_back, tuple(after), samples, reverse=True)
            return jnp.stack([y[:: w.shape[1]] for y in sums_here])

        sums = jnp.stack([at_edges(x, later[0]), at_edges(x + adjoint_matrix / 4, later[1])])
        edge = adjoint_matrix[:, 0]
        return sums[..., jnp.argmax(active)], cls._make([*sums[0], *edge * sums[1, :2], edge])

    def at_least(self, h: PerRow, seen: Totals) -> Totals:
        """Raise lower bounds on the tail's peak and area, since δ ≥ h x / (1 + h Λ_m)."""
        least = h / (1 + h * self.adjoint_matrix[:, None])
        return seen._replace(
            peak=jnp.maximum(seen.peak, least * self.peak[:, None]),
            area=jnp.maximum(seen.area, least * self.area[:, None]),
        )

    def totals(self, h: PerRow, ceiling: PerRow) -> tuple[PerRow, PerRow, PerRow]:
        """The tail's peak, which is known not to exceed `ceiling`, envelope and area."""
        peak = jnp.minimum(h * self.peak[:, None], ceiling)
        return peak, h * self.envelope[:, None], h * self.area[:, None]

    def error(self, h: PerRow, span: Float[Array, " blocks"]) -> PerRow:
        """The most by which either integral, over a row `span` longer, is then off."""
        return h**2 * (self.envelope_error + span * self.peak_error)[:, None]


def _one_back(later: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[tuple, tuple]:
    (peak, envelope, area), (decay, x, w) = later, now
    peak = jnp.maximum(x, decay * peak)
    sums_here = peak, w * peak + decay * envelope, w * x + decay * area
    return sums_here, sums_here
