"""The walk over the (j, n) pairs of a chain, one tile at a time.

Rows are taken in groups of blocks. Each block meets its own samples by lag, and the
blocks after it as tiles, farthest first, so that a running maximum is a plain carry.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._base.arrays import T
from ..._methods.chain import Chain
from ..._numerics.chunks import window
from ..._numerics.linalg import factor, identity, inverse, mm, mv, sandwich
from .blocks import Blocks, cut
from .cells import AbstractCells, cells_for
from .linear_tail import LinearTail
from .stopping import Anchors, PerRow, Tail, correlation_with_end, search
from .totals import FADED, RISES, Ranges, Tolerances, Totals


class Layout(NamedTuple):
    size: int  # samples in a block
    width: int  # blocks in a group
    groups: int
    depth: int | None  # the most blocks that `max_lag` lets a row reach

    @classmethod
    def choose(cls, samples: int, cost: int, max_lag: int | None) -> "Layout":
        """`cost` is the count of numbers in a row's factor."""
        size = 32 if cost == 1 else 64
        # Rows enough to outweigh dispatch, and on a CPU few enough to stay in cache.
        rows = 992 if jax.default_backend() == "cpu" else 65536
        rows = min(rows, 16 * rows // cost)
        size = min(size, samples, max(1, samples if max_lag is None else max_lag))
        blocks = math.ceil(samples / size)
        groups = math.ceil(blocks / max(1, rows // size))
        depth = None if max_lag is None else min(math.ceil(max_lag / size), blocks)
        # An odd width keeps a tile's columns from landing in the same cache sets.
        width = math.ceil(blocks / groups) | 1
        return cls(size, width, math.ceil(blocks / width), depth)


def chain_ranges(
    chain: Chain, causes: int, w: Float[Array, " time"], tolerances: Tolerances, max_lag: int | None
) -> Ranges:
    """Every row's ranges. Memory is linear in the record, plus one group's tile."""
    samples, l = chain.g.shape
    layout = Layout.choose(samples, causes * l, max_lag)
    size, width, groups, depth = layout
    count = (groups + 1) * width + (depth or 0) + 1
    blocks = Blocks.of(chain, w, count, size)
    cells = cells_for(l, causes, chain.symmetric)
    F, S = blocks.suffix[..., :causes, :], blocks.cov[..., :causes, :causes]
    H = mm(F.mT, factor(S).solve(F) if chain.symmetric else mm(inverse(S), F))
    rows = cells.rows(F, S, H)
    columns = cells.columns(mv(blocks.prefix, blocks.g), -sandwich(blocks.prefix, blocks.G))

    fixed, fixed_blocks, fixed_H = lax.stop_gradient((chain, blocks, H))
    aci = cut(fixed.aci(l), count, size)
    anchors = Anchors.of(fixed_blocks, aci, cut(fixed.filter.cov, count, size)[:, 0])
    linear = LinearTail.of(chain, w, count, size) if l == 1 and max_lag is None else None
    walk = Walk(chain, cells, layout, tolerances, max_lag, anchors, linear, w[1:].min())

    def group(middles: Array, first: Array) -> tuple[Array, tuple[Totals, Tail]]:
        return walk.group(first, blocks, (rows, H), columns, middles)

    # Reverse mode keeps a row's totals for each tile, or for very many, recomputes them.
    step = jax.checkpoint(group, prevent_cse=False) if samples * (depth or 0) > 10**7 else group
    # One buffer serves all groups: clearing it for each would cost O(N²) in the end.
    middles = jnp.zeros((depth or count, width, l, l), w.dtype)
    firsts = width * jnp.arange(groups, dtype=jnp.int32)
    _, (totals, tail) = lax.scan(step, middles, firsts)
    totals = totals._replace(above=jnp.moveaxis(totals.above, 1, -1))
    totals, tail = jax.tree.map(
        lambda x: x.reshape(groups * width * size, *x.shape[3:])[:samples], (totals, tail)
    )

    objective, approximate = totals.ranges(tolerances.floor)
    bound = _error_bound(*lax.stop_gradient((totals, objective, w)), tail, tolerances)
    rho2 = correlation_with_end(fixed_blocks, fixed_H, fixed.filter.cov[-1])
    censored = (rho2.reshape(-1)[:samples] > FADED) & (aci.max() > 0)
    if max_lag is not None:
        # Rows that `max_lag` does not cut either met the rule or ran to the end.
        short = jnp.arange(samples) < samples - 1 - max_lag
        bound = jnp.where(short, bound, jnp.minimum(bound, tolerances.rtol * approximate))
        lowest = tolerances.thresholds.min(initial=jnp.inf)
        unmet = (bound > tolerances.rtol * approximate) | (tail.peak > lowest)
        censored |= short & unmet
    return Ranges(
        objective, approximate, totals.above, totals.peak, lax.stop_gradient(bound), censored
    )


class Walk(NamedTuple):
    """What stays the same from one group of rows to the next."""

    chain: Chain
    cells: AbstractCells
    layout: Layout
    tolerances: Tolerances
    max_lag: int | None
    anchors: Anchors
    linear: LinearTail | None
    shortest: Float[Array, ""]  # step

    def group(
        self, first: Int[Array, ""], blocks: Blocks, rows: Any, columns: Any, middles: Array
    ) -> tuple[Array, tuple[Totals, Tail]]:
        """The totals of the rows in the blocks from `first` on, and their tails."""
        size, width, _, bound = self.layout
        thresholds, position = self.tolerances.thresholds, jnp.arange(size)
        rows, H = window(rows, first, width)
        near, w = self.near(window(blocks, first, width + 1))

        reach = None
        most = jnp.maximum(math.ceil(len(self.chain.g) / size) - 1 - first, 0)
        if self.max_lag is not None and bound is not None:
            reach = (position + self.max_lag + 1) // size - 1
            most = jnp.minimum(most, bound)
        fixed = lax.stop_gradient((H, self.limit(near, w)))
        depth, tail = search(
            self.anchors, lax.stop_gradient(self.linear), first, *fixed, most, reach
        )

        later, start = (blocks.total, blocks.w, columns), first
        if bound is not None:  # so that a tile's cotangent is not the record's size
            later, start = window(later, first, width + bound), 0

        def extend(d: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, middles = state
            middles = middles.at[d].set(middle)
            return mm(middle, window(later[0], start + d + 1, width)), middles

        def tile(i: Array, totals: Totals) -> Totals:
            d = deepest - i
            middle = middles[d - 1]
            lags = d * size - position
            far = window(later[1:], start + d, width)
            new = self.tile(totals, self.cells.extend(rows, middle), *far, lags)
            return jax.tree.map(lambda a, b: jnp.where(d <= depth, a, b), new, totals)

        # Under `vmap` all members go equally deep, but each counts only its own depth.
        deepest = eqxi.unvmap_max(depth)
        unit = jnp.broadcast_to(identity(middles), middles.shape[1:])
        middle, middles = _repeat(extend, (unit, middles), deepest, bound)
        totals = Totals.empty(near[0], thresholds)
        if self.linear is not None:
            middle = jnp.where(depth < deepest, middles[depth], middle)
            h = (H * middle[:, None] ** 2)[..., 0, 0]
            found = window(self.linear, first + depth + 1, width).totals(h, tail.peak)
            totals = Totals(*found, totals.above)
        totals = _repeat(tile, totals, deepest, bound)

        def absorb(totals: Totals, now: tuple[Array, Array, Array]) -> tuple[Totals, None]:
            lag, delta, w = now
            own = position + lag < size
            delta, w = jnp.where(own, delta, 0), jnp.where(own, w, 0)
            return totals.absorb(delta[None], w[None], thresholds), None

        totals, _ = lax.scan(absorb, totals, (position, near, w), reverse=True)
        return middles, (totals, tail)

    def near(self, blocks: Blocks) -> tuple[Float[Array, "size blocks size"], ...]:
        """δ at lags below a block's length, and their weights. The last block given
        serves only as columns."""
        size, width, causes = self.layout.size, self.layout.width, self.cells.causes
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), blocks[:4])
        cov = blocks.cov[:width, :, :causes, :causes].reshape(-1, causes, causes)

        def step(D: Array, lag: Array) -> tuple[Array, tuple[Array, Array]]:
            w, E, g, G = window(flat, lag, width * size)
            delta = self.chain.divergence(D, cov, g, G)
            return mm(D, E), (delta, jnp.where(lag > 0, w, 0))

        unit = identity(blocks.E)[:causes]
        D = jnp.broadcast_to(unit, (width * size, *unit.shape))
        _, found = lax.scan(step, D, jnp.arange(size))
        return tuple(x.reshape(size, width, size) for x in found)

    def limit(self, near: Array, w: Array) -> Tail:
        """The largest tails that keep the ranges within tolerance, judged from the
        first lags alone, whose peak and area are lower bounds."""
        thresholds, rtol, floor = self.tolerances
        peak, area = near.max(0), (near * w).sum(0)
        # If the peak is yet to come and matters, it adds at least this much.
        area = jnp.where(peak > floor, area, jnp.maximum(area, floor * self.shortest))
        return Tail(jnp.minimum(peak, thresholds.min(initial=jnp.inf)), rtol * area)

    def tile(
        self, totals: Totals, rows: Any, w: PerRow, columns: Any, lags: Int[Array, " size"]
    ) -> Totals:
        """Absorb one block of columns for each block of rows, the last column first."""

        size, most = self.layout.size, max(1, 32 // self.cells.weight)
        run = max(n for n in range(1, most + 1) if size % n == 0)

        def absorb(totals: Totals, now: tuple[Array, Array, Any]) -> tuple[Totals, None]:
            offsets, w, columns = now
            delta = self.cells(rows, columns)
            if self.max_lag is not None:
                delta = jnp.where(lags + offsets[:, None, None] <= self.max_lag, delta, 0)
            return totals.absorb(delta, w[..., None], self.tolerances.thresholds), None

        by_column = jax.tree.map(lambda x: x.swapaxes(0, 1), (w, columns))
        runs = jax.tree.map(
            lambda x: x.reshape(-1, run, *x.shape[1:]), (jnp.arange(size), *by_column)
        )
        return lax.scan(absorb, totals, runs, reverse=True)[0]


def _repeat(body: Callable[[Array, T], T], state: T, count: Int[Array, ""], bound: int | None) -> T:
    """Apply `body` `count` times. Reverse mode needs a `bound` on the count."""
    if bound is None:
        return lax.fori_loop(0, count, body, state)

    def step(state: T, i: Array) -> tuple[T, None]:
        return lax.cond(i < count, body, lambda _, state: state, i, state), None

    keep = jax.checkpoint_policies.save_only_these_names(RISES)
    step = jax.checkpoint(step, prevent_cse=False, policy=keep)
    return lax.scan(step, state, jnp.arange(bound, dtype=count.dtype))[0]


def _error_bound(
    totals: Totals,
    objective: Float[Array, " time"],
    w: Float[Array, " time"],
    tail: Tail,
    tolerances: Tolerances,
) -> Float[Array, " time"]:
    """How far the tail can move either range: by its area, or by raising the peak."""
    peak, floor = totals.peak, tolerances.floor
    remaining = lax.cumsum(jnp.pad(w[1:], (0, 1)), reverse=True)
    safe = jnp.where(peak > floor, peak, 1)
    moved = tail.area / safe + objective * (1 - safe / jnp.maximum(tail.peak, safe))
    hidden_peak = jnp.where(tail.peak > floor, remaining, 0)
    return jnp.where(peak > floor, jnp.minimum(moved, remaining), hidden_peak)
