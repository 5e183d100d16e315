"""How the (j, n) pairs are cut up, and how loops over the pieces are run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._base.arrays import T
from ..._execution.plan import ChainPlan
from ..._numerics.indexing import gather, length_of, window
from .totals import keeping_rises

Place = Int[Array, " width"]  # a block for each band of a group


class Tiling(NamedTuple):
    """Samples form blocks. The wanted rows of one block are a band, and bands are walked in
    groups, side by side. A tile is one band against the block of columns `depth` blocks on."""

    samples: int
    size: int  # samples in a block
    every: int  # samples from one wanted row to the next
    width: int  # bands in a group
    max_depth: int | None  # the most blocks that `max_lag` lets a row reach

    @classmethod
    def of(cls, plan: ChainPlan) -> "Tiling":
        depth = None
        if plan.max_lag is not None:
            depth = min(math.ceil(plan.max_lag / plan.block), plan.length // plan.block + 1)
        return cls(plan.length, plan.block, plan.every, plan.width, depth)

    @property
    def blocks(self) -> int:
        """The last is wholly past the record's end, and stands for all that is."""
        return math.ceil(self.samples / self.size) + 1

    @property
    def slots(self) -> int:
        """The most rows in a band."""
        return math.ceil(self.size / self.every)

    @property
    def spacing(self) -> int:
        """The samples from one band to the next."""
        return max(self.size, self.every)

    @property
    def bands(self) -> int:
        return math.ceil(self.samples / self.spacing)

    def positions(self, blocks: Int[Array, " blocks"]) -> Int[Array, "blocks slots"]:
        """Of the wanted rows within these blocks. A slot that is left over has the last."""
        wanted = self.every * jnp.arange(self.slots, dtype=blocks.dtype)
        return jnp.minimum((-blocks * self.size % self.every)[:, None] + wanted, self.size - 1)

    def each_group(self, visit: Callable[[Place], T]) -> T:
        """The results of `visit`, which are by band and slot, for each wanted row in turn."""
        # Reverse mode keeps a row's totals for each tile, or for very many, recomputes them.
        if self.bands * self.slots * (self.max_depth or 0) > 10**7:
            visit = jax.checkpoint(visit, prevent_cse=False)
        bands = jnp.arange(math.ceil(self.bands / self.width) * self.width, dtype=jnp.int32)
        places = jnp.minimum(bands, self.bands - 1) * self.spacing // self.size
        by_group = lax.map(visit, places.reshape(-1, self.width))
        rows = jnp.arange(0, self.samples, self.every, dtype=jnp.int32)
        index = rows // self.spacing * self.slots + rows % self.size // self.every
        return gather(jax.tree.map(lambda x: lax.collapse(x, 0, 3), by_group), index)

    def at(self, tree: T, place: Place) -> T:
        """A group's blocks. XLA prices a gather by all that it might read, and on a long record
        would share these few entries between threads, so they come from a window."""
        blocks, span = length_of(tree), math.ceil((self.width - 1) * self.spacing / self.size) + 1
        if span > min(blocks, 4 * self.width):  # bands far apart would have it copy much
            return gather(tree, place)
        return gather(*_from_first(tree, place, span))

    def within_reach(self, tree: T, place: Place) -> tuple[T, Place]:
        """Only the blocks that a group can reach, so that a tile's cotangent is not of the
        record's size; and the group's place among them."""
        if self.max_depth is None:
            return tree, place
        span = min(self.blocks, self.width * self.spacing // self.size + self.max_depth + 2)
        return _from_first(tree, place, span)

    def each_depth(self, body: Callable[[Array, T], T], state: T, count: Int[Array, ""]) -> T:
        """Apply `body` `count` times, in a way that has a reverse mode if `max_depth` is set."""
        if self.max_depth is None:
            return lax.fori_loop(0, count, body, state)

        def step(state: T, i: Array) -> tuple[T, None]:
            return lax.cond(i < count, body, lambda _, state: state, i, state), None

        depths = jnp.arange(self.max_depth, dtype=count.dtype)
        return lax.scan(keeping_rises(step), state, depths)[0]


def _from_first(tree: T, place: Place, span: int) -> tuple[T, Place]:
    """`span` blocks from a group's first, or else the last so many; and its place among them."""
    start = jnp.minimum(place[0], length_of(tree) - span)
    return window(tree, start, span), place - start
