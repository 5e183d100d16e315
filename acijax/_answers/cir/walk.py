"""The walk over the (j, n) pairs of a chain, one tile at a time.

Each block of rows meets its own samples by lag, and the blocks after it as tiles,
farthest first, so that a running maximum is a plain carry.
"""

import math
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._base.arrays import choose
from ..._divergences.focus import Rows
from ..._numerics.chunks import window
from ..._numerics.linalg import identity, mm
from .blocks import Blocks, PerRow
from .cells import AbstractCells
from .layout import Layout
from .linear_tail import LinearTail
from .stopping import Anchors, Tail, allowance, search
from .totals import Tolerances, Totals

Bridges = Float[Array, "depths blocks l l"]


class Walk(NamedTuple):
    """What stays the same from one group of rows to the next."""

    layout: Layout
    blocks: Blocks
    cells: AbstractCells
    rows: Any  # from `cells`, with each factor carried to the next block's first sample
    columns: Any  # likewise, carried back to their own block's first
    H: Float[Array, "blocks size l l"]  # of those rows
    anchors: Anchors
    linear: LinearTail | None
    tolerances: Tolerances
    max_lag: int | None
    shortest_step: Float[Array, ""]

    def run(self) -> tuple[Totals, Tail]:
        """Every row's totals, and bounds on what they leave out."""
        layout, total = self.layout, self.blocks.total
        shape = layout.max_depth or layout.blocks, layout.width, *total.shape[1:]
        return layout.each_group(lambda *args: self._group(*args), jnp.zeros(shape, total.dtype))

    def _group(
        self, bridges: Bridges, first: Int[Array, ""]
    ) -> tuple[Bridges, tuple[Totals, Tail]]:
        """The same for the blocks from `first` on."""
        near, w = self._near(window(self.blocks, first, self.layout.width + 1))
        depth, tail = self._depth(first, near, w)
        totals = Totals.empty(near[0], self.tolerances.thresholds)
        bridges, totals = self._absorb_far(totals, first, depth, tail, bridges)
        totals = self._absorb_near(totals, near, w)
        return bridges, (totals._replace(above=jnp.moveaxis(totals.above, 0, -1)), tail)

    def _near(self, blocks: Blocks) -> tuple[Float[Array, "size blocks size"], ...]:
        """δ at lags below a block's length, and their weights. The last block given
        serves only as columns."""
        size, width = self.layout.size, self.layout.width
        *columns, rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), blocks[:5])

        def step(rows: Rows, lag: Array) -> tuple[Rows, tuple[Array, Array]]:
            w, transfer, mean, cov = window(columns, lag, width * size)
            delta = self.cells.focus.delta(rows, mean, cov)
            return rows.times(transfer), (delta, jnp.where(lag > 0, w, 0))

        _, found = lax.scan(step, window(rows, 0, width * size), jnp.arange(size))
        return tuple(x.reshape(size, width, size) for x in found)

    def _depth(self, first: Int[Array, ""], near: Array, w: Array) -> tuple[Int[Array, ""], Tail]:
        """How many later blocks the stopping rule asks for, and what is then left out."""
        samples, size, width, _, max_depth = self.layout
        available, whole = jnp.maximum(math.ceil(samples / size) - 1 - first, 0), None
        if self.max_lag is not None and max_depth is not None:
            available = jnp.minimum(available, max_depth)
            whole = (jnp.arange(size) + self.max_lag + 1) // size - 1
        ceiling = self.cells.focus.ceiling
        limit = allowance(near, w, self.tolerances, self.shortest_step, ceiling)
        constants = lax.stop_gradient((self.linear, window(self.H, first, width), limit))
        return search(self.anchors, first, *constants, available, whole)

    def _absorb_far(
        self,
        totals: Totals,
        first: Int[Array, ""],
        depth: Int[Array, ""],
        tail: Tail,
        bridges: Bridges,
    ) -> tuple[Bridges, Totals]:
        """Take in the closed-form tail, if there is one, and then `depth` tiles."""
        layout, rows = self.layout, window(self.rows, first, self.layout.width)
        later, start = (self.blocks.total, self.blocks.w, self.columns), first
        if layout.max_depth is not None:  # so that a tile's cotangent is not the record's size
            later, start = window(later, first, layout.width + layout.max_depth), 0

        def lengthen(d: Array, state: tuple[Array, Bridges]) -> tuple[Array, Bridges]:
            bridge, bridges = state
            bridges = bridges.at[d].set(bridge)
            return mm(bridge, window(later[0], start + d + 1, layout.width)), bridges

        def visit(i: Array, totals: Totals) -> Totals:
            d = deepest - i
            w, columns = window(later[1:], start + d, layout.width)
            lags = d * layout.size - jnp.arange(layout.size)
            new = self._tile(totals, self.cells.extend(rows, bridges[d - 1]), w, columns, lags)
            return choose(d <= depth, new, totals)

        # Under `vmap` all members go equally deep, but each counts only its own depth.
        deepest = eqxi.unvmap_max(depth)
        unit = jnp.broadcast_to(identity(bridges), bridges.shape[1:])
        longest, bridges = layout.each_depth(lengthen, (unit, bridges), deepest)
        if self.linear is not None:
            bridge = jnp.where(depth < deepest, bridges[depth], longest)
            h = (window(self.H, first, layout.width) * bridge[:, None] ** 2)[..., 0, 0]
            found = window(self.linear, first + depth + 1, layout.width).totals(h, tail.peak)
            totals = Totals(*found, totals.above)
        return bridges, layout.each_depth(visit, totals, deepest)

    def _tile(
        self, totals: Totals, rows: Any, w: PerRow, columns: Any, lags: Int[Array, " size"]
    ) -> Totals:
        """Absorb one block of columns for each block of rows, the last column first."""
        size, longest = self.layout.size, max(1, 32 // self.cells.weight)
        run = max(n for n in range(1, longest + 1) if size % n == 0)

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

    def _absorb_near(self, totals: Totals, near: Array, w: Array) -> Totals:
        """Take in the columns of each row's own block."""
        position = jnp.arange(self.layout.size)

        def absorb(totals: Totals, now: tuple[Array, Array, Array]) -> tuple[Totals, None]:
            lag, delta, w = now
            own = position + lag < self.layout.size
            delta, w = jnp.where(own, delta, 0), jnp.where(own, w, 0)
            return totals.absorb(delta[None], w[None], self.tolerances.thresholds), None

        return lax.scan(absorb, totals, (position, near, w), reverse=True)[0]
