"""How the (j, n) pairs are cut up, and how loops over the pieces are run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._base.arrays import T
from ..._base.devices import on_cpu
from .totals import RISES


class Layout(NamedTuple):
    """Samples form blocks, and blocks of rows are walked in groups, side by side. A tile
    is one block of rows against one later block of columns, `depth` blocks on."""

    samples: int
    size: int  # samples in a block
    width: int  # blocks in a group
    groups: int
    max_depth: int | None  # the most blocks that `max_lag` lets a row reach

    @classmethod
    def choose(cls, samples: int, cost: int, max_lag: int | None) -> "Layout":
        """`cost` is the count of numbers in a row's factor."""
        size = 32 if cost == 1 else 64
        # Rows enough to outweigh dispatch, and on a CPU few enough to stay in cache.
        rows = 992 if on_cpu() else 65536
        rows = min(rows, 16 * rows // cost)
        size = min(size, samples, max(1, samples if max_lag is None else max_lag))
        blocks = math.ceil(samples / size)
        groups = math.ceil(blocks / max(1, rows // size))
        max_depth = None if max_lag is None else min(math.ceil(max_lag / size), blocks)
        # An odd width keeps a tile's columns from landing in the same cache sets.
        width = math.ceil(blocks / groups) | 1
        return cls(samples, size, width, math.ceil(blocks / width), max_depth)

    @property
    def blocks(self) -> int:
        """With enough padding that no group's window leaves the arrays."""
        return (self.groups + 1) * self.width + (self.max_depth or 0) + 1

    def each_group(self, visit: Callable[[Array, Array], tuple[Array, T]], buffer: Array) -> T:
        """The rows' results from `visit(buffer, first block)`, by sample. One buffer serves
        all groups: clearing it for each would cost O(N²) in the end."""
        # Reverse mode keeps a row's totals for each tile, or for very many, recomputes them.
        if self.samples * (self.max_depth or 0) > 10**7:
            visit = jax.checkpoint(visit, prevent_cse=False)
        _, found = lax.scan(visit, buffer, self.width * jnp.arange(self.groups, dtype=jnp.int32))
        rows = self.groups * self.width * self.size
        return jax.tree.map(lambda x: x.reshape(rows, *x.shape[3:])[: self.samples], found)

    def each_depth(self, body: Callable[[Array, T], T], state: T, count: Int[Array, ""]) -> T:
        """Apply `body` `count` times, in a way that has a reverse mode if `max_depth` is set."""
        if self.max_depth is None:
            return lax.fori_loop(0, count, body, state)

        def step(state: T, i: Array) -> tuple[T, None]:
            return lax.cond(i < count, body, lambda _, state: state, i, state), None

        keep = jax.checkpoint_policies.save_only_these_names(RISES)
        step = jax.checkpoint(step, prevent_cse=False, policy=keep)
        return lax.scan(step, state, jnp.arange(self.max_depth, dtype=count.dtype))[0]
