"""The walk over the (j, n) pairs of a chain, one tile at a time.

A band of rows meets the blocks after it as tiles, farthest first, so that a running maximum
is a plain carry. Its own block comes last.
"""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._base.arrays import choose
from ..._divergences.focus import Rows
from ..._numerics.linalg import identity, mm
from .blocks import Blocks, Inside
from .cells import AbstractCells
from .linear_tail import LinearTail
from .stopping import Tail, TailBounds, allowance, search, shared
from .tiling import Place, Tiling
from .totals import PerRow, Tolerances, Totals, keeping_rises

Bridge = Float[Array, "width l l"]
Positions = Int[Array, "width slots"]
Near = tuple[Float[Array, "size width slots"], Array]  # δ in a row's own block, and its weights
_KEPT = 256  # bridges at a time. Keeping one for each depth would take O(N²) memory.


class Walk(NamedTuple):
    """What stays the same from one group of rows to the next."""

    tiling: Tiling
    blocks: Blocks
    cells: AbstractCells
    bounds: TailBounds
    linear: LinearTail | None
    tolerances: Tolerances
    max_lag: int | None
    shortest_step: Float[Array, ""]

    def run(self) -> tuple[Totals, Tail, Float[Array, " rows"]]:
        """Each row's totals, bounds on what they leave out, and one on its ρ² with the end."""
        return self.tiling.each_group(lambda place: self._group(place))

    def _group(self, place: Place) -> tuple[Totals, Tail, PerRow]:
        positions = self.tiling.positions(place)
        rows, near = self._near(place, positions)
        depth, tail = self._depth(place, positions, *lax.stop_gradient((rows, near)))
        totals = self._past(depth, place, rows, tail)
        totals = self._absorb_far(totals, depth, place, positions, self.cells.rows(rows))
        totals = self._absorb_near(totals, near)
        rho2 = shared(lax.stop_gradient(rows), self.tiling.at(self.bounds.end, place))
        return totals._replace(above=jnp.moveaxis(totals.above, 0, -1)), tail, rho2

    def _near(self, place: Place, positions: Positions) -> tuple[Rows, Near]:
        rows, near, w = self.tiling.at((self.blocks.rows, self.blocks.near, self.blocks.w), place)
        near = near.crossed(self.cells.focus, positions)[-1] if isinstance(near, Inside) else near
        lags = jnp.arange(self.tiling.size)[:, None, None] - positions
        return rows, (near.swapaxes(0, 1), jnp.where(lags > 0, w.T[..., None], 0))

    def _absorb_near(self, totals: Totals, near: Near) -> Totals:
        def absorb(totals: Totals, now: tuple[PerRow, PerRow]) -> tuple[Totals, None]:
            return totals.absorb(now[0][None], now[1][None], self.tolerances.thresholds), None

        return lax.scan(absorb, totals, near, reverse=True)[0]

    def _depth(
        self, place: Place, positions: Positions, rows: Rows, near: Near
    ) -> tuple[Int[Array, ""], Tail]:
        """How many later blocks the stopping rule asks for, and what is then left out."""
        tiling, cells, linear = self.tiling, self.cells, lax.stop_gradient(self.linear)
        available, whole = tiling.blocks - 2 - place[0], None
        if self.max_lag is not None and tiling.max_depth is not None:
            available = jnp.minimum(available, tiling.max_depth)
            whole = (positions + self.max_lag + 1) // tiling.size - 1
        # Lower bounds on each row's peak and area. The last of a block has no lags until the next.
        w, columns = lax.stop_gradient(
            self.tiling.at((self.blocks.w, self.blocks.columns), place + 1)
        )
        if linear is not None:
            w, columns = jax.tree.map(lambda x: x[:, :1], (w, columns))
        first, lags = cells.extend(cells.rows(rows), None), tiling.size - positions
        seen = self._tile(self._empty(rows), first, w, columns, lags, longest=1)
        if linear is not None:
            seen = self.tiling.at(linear, place + 1).at_least(shared(rows, self._unit), seen)
        seen = self._absorb_near(seen, near)
        limit = allowance(seen, self.tolerances, self.shortest_step, cells.focus.ceiling)
        limit = lax.stop_gradient(limit)
        return search(tiling, self.bounds, place, linear, rows, limit, available, whole)

    @property
    def _unit(self) -> Bridge:
        total = self.blocks.total
        return jnp.broadcast_to(identity(total), (self.tiling.width, *total.shape[1:]))

    def _empty(self, rows: Rows) -> Totals:
        return Totals.empty(rows.Z[..., 0, 0], self.tolerances.thresholds)

    def _past(self, depth: Int[Array, ""], place: Place, rows: Rows, tail: Tail) -> Totals:
        """The totals of all that lies past `depth` tiles, if that has a closed form."""
        if self.linear is None:
            return self._empty(rows)
        bridge = lax.fori_loop(
            0, depth, lambda d, x: x * self.tiling.at(self.blocks.total, place + d + 1), self._unit
        )
        h = shared(rows, bridge**2)
        past = self.tiling.at(self.linear, place + depth + 1).totals(h, tail.peak)
        return Totals(*past, self._empty(rows).above)

    def _absorb_far(
        self, totals: Totals, depth: Int[Array, ""], place: Place, positions: Positions, rows: Any
    ) -> Totals:
        """Take in `depth` tiles."""
        tiling, unit, blocks = self.tiling, self._unit, self.blocks
        (total, *later), place = tiling.within_reach(
            (blocks.total, blocks.w, blocks.columns), place
        )
        kept = tiling.max_depth or min(_KEPT, tiling.blocks)

        def lengthen(d: Array, state: tuple[Bridge, Array]) -> tuple[Bridge, Array]:
            bridge, bridges = state
            return mm(bridge, self.tiling.at(total, place + d + 1)), bridges.at[d % kept].set(
                bridge
            )

        def stretch(farthest: Int[Array, ""], totals: Totals) -> Totals:
            room = jnp.zeros((kept, *unit.shape), unit.dtype)
            _, bridges = tiling.each_depth(lengthen, (unit, room), farthest)

            def visit(i: Array, totals: Totals) -> Totals:
                d = farthest - i
                extended = self.cells.extend(rows, bridges[(d - 1) % kept])
                w, columns = self.tiling.at(later, place + d)
                lags, longest = d * tiling.size - positions, 32 // self.cells.weight
                new = self._tile(totals, extended, w, columns, lags, longest)
                return choose(d <= depth, new, totals)

            return tiling.each_depth(visit, totals, jnp.minimum(farthest, kept))

        # Under `vmap` all members go equally deep, but each counts only its own depth.
        deepest = eqxi.unvmap_max(depth)
        if tiling.max_depth is not None:
            return stretch(deepest, totals)
        count = (deepest + kept - 1) // kept
        return lax.fori_loop(0, count, lambda i, x: stretch(deepest - i * kept, x), totals)

    def _tile(
        self, totals: Totals, rows: Any, w: Array, columns: Any, lags: Positions, longest: int
    ) -> Totals:
        """Absorb one block of columns for each band, the last first, up to `longest` at a time."""
        size = w.shape[1]
        run = max(n for n in range(1, max(1, longest) + 1) if size % n == 0)

        def absorb(totals: Totals, now: tuple[Array, Array, Any]) -> tuple[Totals, None]:
            offsets, w, columns = now
            delta = self.cells(rows, columns)
            if self.max_lag is not None:
                delta = jnp.where(lags + offsets[:, None, None] <= self.max_lag, delta, 0)
            return totals.absorb(delta, w[..., None], self.tolerances.thresholds), None

        runs = jax.tree.map(
            lambda x: x.reshape(-1, run, *x.shape[1:]),
            (jnp.arange(size, dtype=lags.dtype), w.T, self.cells.tile(rows, columns)),
        )
        # Recomputed beside their use, and not before the `cond` around this, residuals fuse.
        return lax.scan(keeping_rises(absorb), totals, runs, reverse=True)[0]
