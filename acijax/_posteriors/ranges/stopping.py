"""Where a row of δ may stop, by the strong data-processing inequality.

For j ≤ m ≤ n, δ(j, n) ≤ ρ²(j, m) δ*(m, n), where δ* is the divergence of all the
unobserved variables, hidden ones too. docs/mathematics.md has the proof.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import choose
from ..._divergences.focus import Rows
from ..._numerics.indexing import gather
from ..._numerics.linalg import (
    Matrix,
    compactly,
    diagonal,
    dot,
    factor,
    identity,
    mm,
    mv,
    root_of_power,
    sandwich,
    semidefinite_inverse,
    sum_last,
)
from ..chain import Balanced, Chain
from .blocks import Blocks, Edges
from .linear_tail import LinearTail
from .tiling import Place, Tiling
from .totals import PerRow, Tolerances, Totals


class TailBounds(NamedTuple):
    """Bounds on the row of δ* that starts at each block's first sample."""

    peak: Float[Array, " blocks"]
    area: Float[Array, " blocks"]  # the integral of its running maximum
    cov: Float[Array, "blocks l l"]  # the filter's there, as the columns measure it
    end: Float[Array, "blocks l l"]  # that at the last sample, carried back to the next block
    total: Float[Array, "blocks l l"]
    duration: Float[Array, " blocks"]

    @classmethod
    @compactly()
    def of(cls, chain: Chain, blocks: Blocks, edges: Edges) -> "TailBounds":
        """Apply the inequality from each block to the next."""
        (first, means), (count, size, l), duration = edges, edges.means.shape, blocks.w.sum(1)
        whole, numbers = chain.focus.on_all(l), jnp.arange(count)
        Z, skewed = chain.map(lambda x: gather(x, size * numbers)).rows(first, whole)
        cov, D = _covariance(first.information), mm(Z, blocks.total)
        ahead = gather((first.cov, cov), numbers + 1)
        lagged = factor(identity(D) + sandwich(D, ahead[0]))
        rho2 = _largest_eigenvalue(lagged.solve(sandwich(D, ahead[1])))
        # Across a block the lagged covariance only shrinks, so its ends bound both parts of δ*.
        signal = sum_last(mm(means, mm(lagged.whiten, Z).mT) ** 2).max(1) / 2
        own = signal + whole.parts(mv(Z, first.mean), sandwich(Z, first.cov), skewed).dispersion
        # A NaN would stop every row at once, and infinity makes one with a ρ² of zero.
        own = jnp.fmin(own, jnp.finfo(own.dtype).max ** 0.5)

        def step(later: tuple[Array, ...], block: tuple[Array, ...]) -> tuple:
            rho2, own, duration, total = block
            peak = jnp.maximum(own, rho2 * later[0])
            sums = peak, duration * peak + rho2 * later[1]
            return (*sums, sandwich(total, later[2])), (*sums, later[2])

        zero = jnp.zeros((), cov.dtype)
        each = jnp.where(rho2 < 1, rho2, 1.0), own, duration, blocks.total
        _, (peak, area, end) = lax.scan(step, (zero, zero, cov[-1]), each, reverse=True)
        return cls(peak, area, cov, end, blocks.total, duration)


def shared(rows: Rows, X: Float[Array, "blocks l l"]) -> PerRow:
    """tr(S⁻¹ Z X Zᵀ). It bounds ρ² if X is the filter's covariance at a later sample, carried
    back to the block after the row's own."""
    return sum_last(dot(mm(rows.Z, X[:, None]), rows.dual))


class Tail(NamedTuple):
    """Bounds on what a row leaves out: the largest δ, and the most that the integrals
    of δ and of its running maximum can be short."""

    peak: PerRow
    area: PerRow


def allowance(
    seen: Totals,
    tolerances: Tolerances,
    shortest_step: Float[Array, ""],
    ceiling: float | None,
) -> Tail:
    """The largest tails that keep the ranges within tolerance, judged from lower bounds on
    the peak and the area. δ is at most `ceiling` times the relative
    entropy, if that is known; if not, no tail is small enough."""
    (thresholds, rtol, floor), peak, area = tolerances, seen.peak, seen.area
    if ceiling is None:
        return Tail(*[jnp.full_like(peak, -1)] * 2)
    # If the peak is yet to come and matters, it adds at least this much.
    area = jnp.where(peak > floor, area, jnp.maximum(area, floor * shortest_step))
    return Tail(jnp.minimum(peak, thresholds.min(initial=jnp.inf)) / ceiling, rtol * area / ceiling)


def search(
    tiling: Tiling,
    bounds: TailBounds,
    place: Place,
    linear: LinearTail | None,
    rows: Rows,
    limit: Tail,
    available: Int[Array, ""],
    whole: Int[Array, "width slots"] | None,
) -> tuple[Int[Array, ""], Tail]:
    """How many later blocks the rows at `place` need for their tails to be within `limit`.

    No row uses more than the `available` blocks, and `max_lag` lets each have only so many
    of them `whole`.
    """

    def tail_after(depth: Array, bridge: Matrix, span: Array) -> Tail:
        at = tiling.at(bounds, place + depth + 1)
        rho2 = jnp.minimum(shared(rows, sandwich(bridge, at.cov)), 1.0)
        peak = rho2 * at.peak[:, None]
        if linear is None:
            return Tail(peak, rho2 * at.area[:, None] + peak * span[:, None])
        return Tail(peak, tiling.at(linear, place + depth + 1).error(shared(rows, bridge**2), span))

    def unfinished(state: tuple) -> Bool[Array, ""]:
        depth, _, _, tail = state
        wanting = (tail.peak > limit.peak) | (tail.area > limit.area)
        return wanting.any() & (depth < available)

    def deepen(state: tuple) -> tuple:
        depth, bridge, span, tail = state
        depth = depth + 1
        at = tiling.at(bounds, place + depth)
        bridge, span = mm(bridge, at.total), span + at.duration
        new = tail_after(depth, bridge, span)
        if whole is not None:
            new = choose(depth <= whole, new, tail)
        return depth, bridge, span, new

    own = tiling.at(bounds, place)
    start = jnp.zeros_like(available), jnp.broadcast_to(identity(own.total), own.total.shape)
    start = (*start, own.duration)
    depth, _, _, tail = lax.while_loop(unfinished, deepen, (*start, tail_after(*start)))
    return depth, tail


def error_bound(
    totals: Totals,
    objective: Float[Array, " rows"],
    time_left: Float[Array, " rows"],
    tail: Tail,
    floor: Float[Array, ""],
) -> Float[Array, " rows"]:
    """How far the tail can move either range: by its area, or by raising the peak."""
    safe = jnp.where(totals.peak > floor, totals.peak, 1)
    moved = tail.area / safe + objective * (1 - safe / jnp.maximum(tail.peak, safe))
    unseen_peak = jnp.where(tail.peak > floor, time_left, 0)
    return jnp.where(totals.peak > floor, jnp.minimum(moved, time_left), unseen_peak)


def correlation_with_last_sample(
    chain: Chain, balanced: Balanced, rows: Rows
) -> Float[Array, " time"]:
    """A bound on ρ²(j, N) for a sampled record, which ends at the last sample that says anything
    of the unobserved variables. Later rows of gaps must not pass for a fading influence."""
    later = chain.filter.cov - chain.smoother.cov if chain.adjoint is None else chain.adjoint.matrix
    informed = diagonal(later)[:, chain.focus.cause.start :].any(1)
    ended = jnp.cumsum(informed[::-1])[::-1] == 0
    last = _covariance(gather(balanced, jnp.argmax(ended)).information)

    def step(later: Matrix, now: tuple[Matrix, Array]) -> tuple[Matrix, Matrix]:
        return (earlier := jnp.where(now[1], last, sandwich(now[0], later))), earlier

    _, carried = lax.scan(step, last, (balanced.transfer, ended), reverse=True)
    Z = rows.Z[:, chain.focus.given :]
    return jnp.where(ended, informed.any(), sum_last(diagonal(sandwich(Z, carried))))


def _covariance(information: Matrix) -> Matrix:
    """The inverse, of which no eigenvalue passes ε^(-2/3). A direction that certain adds
    no more than rounding to any δ, and its inverse would drown the others."""
    floor = jnp.finfo(information.dtype).eps ** (2 / 3)
    return semidefinite_inverse(information + floor * identity(information))


def _largest_eigenvalue(X: Matrix) -> Float[Array, "*batch"]:
    """From above, if none is negative: the 256th root of tr X²⁵⁶."""
    return (
        X[..., 0, 0] if X.shape[-1] == 1 else root_of_power(X, lambda x: sum_last(diagonal(x)), 8)
    )
