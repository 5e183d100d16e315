"""Where a row of δ may stop, by the strong data-processing inequality.

For j ≤ m ≤ n, δ(j, n) ≤ ρ²(j, m) δ*(m, n), where δ* is the divergence of all the
unobserved variables, hidden ones too. docs/mathematics.md has the proof.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.chunks import window
from ..._numerics.linalg import Matrix, diagonal, factor, identity, mm, sandwich, sum_last
from .blocks import Blocks
from .linear_tail import LinearTail

PerRow = Float[Array, "blocks size"]


class Anchors(NamedTuple):
    """Bounds on the row of δ* that starts at each block's first sample."""

    peak: Float[Array, " blocks"]
    area: Float[Array, " blocks"]  # the integral of its running maximum
    cov: Float[Array, "blocks l l"]  # the filter's covariance at that sample
    total: Float[Array, "blocks l l"]
    duration: Float[Array, " blocks"]

    @classmethod
    def of(cls, blocks: Blocks, aci: PerRow, cov: Float[Array, "blocks l l"]) -> "Anchors":
        """Apply the inequality from each block to the next. `aci` is δ*(n, n)."""
        D, ahead = blocks.total, jnp.arange(1, len(cov) + 1).clip(max=len(cov) - 1)
        lagged = blocks.cov[:, 0] - sandwich(D, blocks.G[ahead, 0])
        rho2 = _largest_eigenvalue(factor(lagged).solve(sandwich(D, cov[ahead])))
        duration = blocks.w.sum(1)

        def step(later: tuple[Array, Array], block: tuple[Array, ...]) -> tuple:
            rho2, own, duration = block
            peak = jnp.maximum(own, rho2 * later[0])
            return ((peak, duration * peak + rho2 * later[1]),) * 2

        zero = jnp.zeros((), aci.dtype)
        each = jnp.where(rho2 < 1, rho2, 1.0), aci.max(1), duration
        _, (peak, area) = lax.scan(step, (zero, zero), each, reverse=True)
        return cls(peak, area, cov, D, duration)


class Tail(NamedTuple):
    """Bounds on what a row leaves out: the largest δ, and the most that the integrals
    of δ and of its running maximum can be short."""

    peak: PerRow
    area: PerRow


def search(
    anchors: Anchors,
    linear: LinearTail | None,
    first: Int[Array, ""],
    H: Float[Array, "blocks size l l"],
    limit: Tail,
    most: Int[Array, ""],
    reach: Int[Array, "blocks size"] | None,
) -> tuple[Int[Array, ""], Tail]:
    """How many later blocks these rows need for their tails to be within `limit`.

    `first` is the rows' first block, and tr(H X) bounds ρ² if X is the filter's
    covariance carried back to the block after a row's own. No row uses more than
    `most` blocks, and a row with a `reach` has only that many in full.
    """
    count = len(H)

    def tail_after(depth: Array, middle: Matrix, span: Array) -> Tail:
        at = window(anchors, first + depth + 1, count)
        X = sandwich(middle, at.cov)[:, None]
        rho2 = jnp.minimum(sum_last(sum_last(H * X)), 1.0)
        peak = rho2 * at.peak[:, None]
        if linear is None:
            return Tail(peak, rho2 * at.area[:, None] + peak * span[:, None])
        h = (H * middle[:, None] ** 2)[..., 0, 0]
        return Tail(peak, window(linear, first + depth + 1, count).error(h, span))

    def unfinished(state: tuple) -> Bool[Array, ""]:
        depth, _, _, tail = state
        wanting = (tail.peak > limit.peak) | (tail.area > limit.area)
        return wanting.any() & (depth < most)

    def deepen(state: tuple) -> tuple:
        depth, middle, span, tail = state
        depth = depth + 1
        at = window(anchors, first + depth, count)
        middle, span = mm(middle, at.total), span + at.duration
        new = tail_after(depth, middle, span)
        if reach is not None:
            new = jax.tree.map(lambda a, b: jnp.where(depth <= reach, a, b), new, tail)
        return depth, middle, span, new

    own = window(anchors, first, count)
    start = jnp.zeros_like(most), jnp.broadcast_to(identity(H), own.total.shape)
    start = (*start, own.duration)
    depth, _, _, tail = lax.while_loop(unfinished, deepen, (*start, tail_after(*start)))
    return depth, tail


def correlation_with_end(
    blocks: Blocks, H: Float[Array, "blocks size l l"], last: Float[Array, "l l"]
) -> PerRow:
    """A bound on ρ²(j, N), given the filter's last covariance."""
    _, carried = lax.scan(lambda X, D: (sandwich(D, X), X), last, blocks.total, reverse=True)
    return sum_last(sum_last(H * carried[:, None]))


def _largest_eigenvalue(X: Matrix) -> Float[Array, "*batch"]:
    """From above, if none is negative: the 256th root of tr X²⁵⁶."""
    if X.shape[-1] == 1:
        return X[..., 0, 0]

    def square(X: Matrix, power: Array) -> tuple[Matrix, Array]:
        trace = jnp.maximum(sum_last(diagonal(X)), jnp.finfo(X.dtype).tiny)
        X = X / trace[..., None, None]
        return mm(X, X), trace**power

    return lax.scan(square, X, 0.5 ** jnp.arange(9, dtype=X.dtype))[1].prod(0)
