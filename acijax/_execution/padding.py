"""Records at one of a few lengths, so that a new length seldom means a new compilation.

What is added repeats the last sample, which makes steps of zero length.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import T, is_traced
from .._numerics.indexing import length_of
from .devices import platform_of


def padded(tree: T, length: int) -> T:
    """Each array, with its last entry repeated."""

    def longer(x: Any) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        return xp.concatenate([x, xp.broadcast_to(x[-1], (length - len(x), *x.shape[1:]))])

    if length_of(tree) == length:
        return tree
    return _each(longer, tree)


def trimmed(tree: T, length: int, every: int = 1) -> T:
    """`x[:length:every]`, of each array."""
    if length_of(tree) == length and every == 1:
        return tree
    return _each(lambda x: x[:length:every], tree)


def _each(change: Callable[[Any], Any], tree: T) -> T:
    """On a CPU, NumPy shares an array's memory, and has nothing to compile for each length."""
    leaves, structure = jax.tree.flatten(tree)
    distinct = {id(x): x for x in leaves}  # an array that stands twice in the tree stays one array
    if is_traced(leaves) or platform_of(leaves) != "cpu":
        changed = {identity: change(x) for identity, x in distinct.items()}
    else:
        changed = {identity: change(np.asarray(x)) for identity, x in distinct.items()}
        # Without `jax_enable_x64`, only NumPy holds exact times, so its arrays stay as they are.
        moved = [identity for identity, x in distinct.items() if not isinstance(x, np.ndarray)]
        places = [distinct[i].sharding if distinct[i].committed else None for i in moved]
        arrays = jax.device_put([changed[i] for i in moved], places, may_alias=True)
        changed.update(zip(moved, arrays, strict=True))
    return structure.unflatten([changed[id(x)] for x in leaves])
