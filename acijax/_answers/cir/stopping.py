"""Where a row of δ may stop, by the strong data-processing inequality.

For j ≤ m ≤ n, δ(j, n) ≤ ρ²(j, m) δ*(m, n), where δ* is the divergence of all the
unobserved variables, hidden ones too. docs/mathematics.md has the proof.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import choose
from ..._methods.chain import Balanced, Chain
from ..._numerics.chunks import window
from ..._numerics.linalg import Matrix, cholesky, diagonal, factor, identity, mm, sandwich, sum_last
from .blocks import Blocks, PerRow, cut
from .linear_tail import LinearTail
from .totals import Tolerances, Totals


class Anchors(NamedTuple):
    """Bounds on the row of δ* that starts at each block's first sample."""

    peak: Float[Array, " blocks"]
    area: Float[Array, " blocks"]  # the integral of its running maximum
    cov: Float[Array, "blocks l l"]  # the filter's there, as the columns measure it
    total: Float[Array, "blocks l l"]
    duration: Float[Array, " blocks"]

    @classmethod
    def of(cls, chain: Chain, balanced: Balanced, blocks: Blocks) -> "Anchors":
        """Apply the inequality from each block to the next."""
        (count, size), whole = blocks.w.shape, chain.focus.on_all(balanced.mean.shape[-1])
        rows = chain.rows(balanced.row, whole)
        aci = cut(whole.delta(rows, balanced.mean, balanced.cov), count, size)
        starts = jnp.minimum(size * jnp.arange(count), len(balanced.mean) - 1)
        ahead = jnp.minimum(jnp.arange(1, count + 1), count - 1)
        cov, D = _covariance(balanced.information[starts]), mm(rows.Z[starts], blocks.total)
        lagged = identity(D) + sandwich(D, blocks.cov[ahead, 0])
        rho2 = _largest_eigenvalue(factor(lagged).solve(sandwich(D, cov[ahead])))
        duration = blocks.w.sum(1)

        def step(later: tuple[Array, Array], block: tuple[Array, ...]) -> tuple:
            rho2, own, duration = block
            peak = jnp.maximum(own, rho2 * later[0])
            return ((peak, duration * peak + rho2 * later[1]),) * 2

        zero = jnp.zeros((), aci.dtype)
        each = jnp.where(rho2 < 1, rho2, 1.0), aci.max(1), duration
        _, (peak, area) = lax.scan(step, (zero, zero), each, reverse=True)
        return cls(peak, area, cov, blocks.total, duration)


class Tail(NamedTuple):
    """Bounds on what a row leaves out: the largest δ, and the most that the integrals
    of δ and of its running maximum can be short."""

    peak: PerRow
    area: PerRow


def allowance(
    near: Float[Array, "lags blocks size"],
    w: Float[Array, "lags blocks size"],
    tolerances: Tolerances,
    shortest_step: Float[Array, ""],
    ceiling: float | None,
) -> Tail:
    """The largest tails that keep the ranges within tolerance, judged from the first lags
    alone, whose peak and area are lower bounds. δ is at most `ceiling` times the relative
    entropy, if that is known; if not, no tail is small enough."""
    thresholds, rtol, floor = tolerances
    peak, area = near.max(0), (near * w).sum(0)
    if ceiling is None:
        return Tail(*[jnp.full_like(peak, -1)] * 2)
    # If the peak is yet to come and matters, it adds at least this much.
    area = jnp.where(peak > floor, area, jnp.maximum(area, floor * shortest_step))
    return Tail(jnp.minimum(peak, thresholds.min(initial=jnp.inf)) / ceiling, rtol * area / ceiling)


def search(
    anchors: Anchors,
    first: Int[Array, ""],
    linear: LinearTail | None,
    H: Float[Array, "blocks size l l"],
    limit: Tail,
    available: Int[Array, ""],
    whole: Int[Array, " size"] | None,
) -> tuple[Int[Array, ""], Tail]:
    """How many later blocks these rows need for their tails to be within `limit`.

    `first` is the rows' first block, and tr(H X) bounds ρ² if X is the filter's
    covariance carried back to the block after a row's own. No row uses more than
    the `available` blocks, and `max_lag` lets each have only so many of them `whole`.
    """
    count = len(H)

    def tail_after(depth: Array, bridge: Matrix, span: Array) -> Tail:
        at = window(anchors, first + depth + 1, count)
        X = sandwich(bridge, at.cov)[:, None]
        rho2 = jnp.minimum(sum_last(sum_last(H * X)), 1.0)
        peak = rho2 * at.peak[:, None]
        if linear is None:
            return Tail(peak, rho2 * at.area[:, None] + peak * span[:, None])
        h = (H * bridge[:, None] ** 2)[..., 0, 0]
        return Tail(peak, window(linear, first + depth + 1, count).error(h, span))

    def unfinished(state: tuple) -> Bool[Array, ""]:
        depth, _, _, tail = state
        wanting = (tail.peak > limit.peak) | (tail.area > limit.area)
        return wanting.any() & (depth < available)

    def deepen(state: tuple) -> tuple:
        depth, bridge, span, tail = state
        depth = depth + 1
        at = window(anchors, first + depth, count)
        bridge, span = mm(bridge, at.total), span + at.duration
        new = tail_after(depth, bridge, span)
        if whole is not None:
            new = choose(depth <= whole, new, tail)
        return depth, bridge, span, new

    own = window(anchors, first, count)
    start = jnp.zeros_like(available), jnp.broadcast_to(identity(H), own.total.shape)
    start = (*start, own.duration)
    depth, _, _, tail = lax.while_loop(unfinished, deepen, (*start, tail_after(*start)))
    return depth, tail


def error_bound(
    totals: Totals,
    objective: Float[Array, " time"],
    w: Float[Array, " time"],
    tail: Tail,
    floor: Float[Array, ""],
) -> Float[Array, " time"]:
    """How far the tail can move either range: by its area, or by raising the peak."""
    safe = jnp.where(totals.peak > floor, totals.peak, 1)
    moved = tail.area / safe + objective * (1 - safe / jnp.maximum(tail.peak, safe))
    unseen_peak = jnp.where(tail.peak > floor, time_left(w), 0)
    return jnp.where(totals.peak > floor, jnp.minimum(moved, time_left(w)), unseen_peak)


def time_left(w: Float[Array, " time"]) -> Float[Array, " time"]:
    return lax.cumsum(jnp.pad(w[1:], (0, 1)), reverse=True)


def correlation_with_end(anchors: Anchors, H: Float[Array, "blocks size l l"]) -> PerRow:
    """A bound on ρ²(j, N)."""
    last = anchors.cov[-1]
    _, carried = lax.scan(lambda X, D: (sandwich(D, X), X), last, anchors.total, reverse=True)
    return sum_last(sum_last(H * carried[:, None]))


def correlation_with_last_sample(chain: Chain, balanced: Balanced) -> Float[Array, " time"]:
    """The same for a sampled record, which ends at the last sample that says anything of
    the unobserved variables. Later rows of gaps must not pass for a fading influence."""
    assert chain.adjoint is not None
    informed = diagonal(chain.adjoint.cov)[:, chain.focus.given :].any(1)
    ended = jnp.cumsum(informed[::-1])[::-1] == 0
    last = _covariance(balanced.information[jnp.argmax(ended)])

    def step(later: Matrix, now: tuple[Matrix, Array]) -> tuple[Matrix, Matrix]:
        return (earlier := jnp.where(now[1], last, sandwich(now[0], later))), earlier

    _, carried = lax.scan(step, last, (balanced.transfer, ended), reverse=True)
    Z = chain.rows(balanced.row).Z[:, chain.focus.given :]
    return jnp.where(ended, informed.any(), sum_last(diagonal(sandwich(Z, carried))))


def _covariance(information: Matrix) -> Matrix:
    """The inverse, of which no eigenvalue passes ε^(-2/3). A direction that certain adds
    no more than rounding to any δ, and its inverse would drown the others."""
    floor = jnp.finfo(information.dtype).eps ** (2 / 3)
    whiten = cholesky(information + floor * identity(information)).whiten
    return mm(whiten.mT, whiten)


def _largest_eigenvalue(X: Matrix) -> Float[Array, "*batch"]:
    """From above, if none is negative: the 256th root of tr X²⁵⁶."""
    if X.shape[-1] == 1:
        return X[..., 0, 0]

    def square(X: Matrix, power: Array) -> tuple[Matrix, Array]:
        trace = jnp.maximum(sum_last(diagonal(X)), jnp.finfo(X.dtype).tiny)
        X = X / trace[..., None, None]
        return mm(X, X), trace**power

    return lax.scan(square, X, 0.5 ** jnp.arange(9, dtype=X.dtype))[1].prod(0)
