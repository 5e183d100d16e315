"""Records at one of a few lengths, so that a new length seldom means a new compilation.

What is added repeats the last sample, which makes steps of zero length.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import T, is_traced
from .chunks import length_of
from .devices import on_cpu

_CHEAP = 2**14  # numbers in an array that take about a millisecond to work through
_LARGE = 2**21  # and so many that a padded copy would cost time and memory that matter


def length_for(samples: int, size: int) -> int:
    """For a state of dimension `size`: at most a quarter more, or what is cheap."""
    if samples * max(8, size**2) > _LARGE:
        return samples
    whole = max(64, 1 << (samples - 1).bit_length())
    unit = max(whole // 8, min(whole, _CHEAP >> (size**2 - 1).bit_length()))
    return -(-samples // unit) * unit


def padded(tree: T, length: int) -> T:
    """Each array, with its last entry repeated."""

    def longer(x: Any) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        return xp.concatenate([x, xp.broadcast_to(x[-1], (length - len(x), *x.shape[1:]))])

    return tree if length_of(tree) == length else _each(longer, tree)


def trimmed(tree: T, length: int, every: int = 1) -> T:
    """`x[:length:every]`, of each array."""
    whole = length_of(tree) == length and every == 1
    return tree if whole else _each(lambda x: x[:length:every], tree)


def _each(change: Callable[[Any], Any], tree: T) -> T:
    """On a CPU, NumPy shares an array's memory, and has nothing to compile for each length."""
    if is_traced(tree) or not all(map(_on_host, jax.tree.leaves(tree))):
        return jax.tree.map(change, tree)

    def one(x: Any) -> Any:
        if isinstance(x, np.ndarray):  # without `jax_enable_x64`, only NumPy holds exact times
            return change(x)
        place = x.sharding if x.committed else None
        return jax.device_put(change(np.asarray(x)), place, may_alias=True)

    return jax.tree.map(one, tree)


def _on_host(x: Any) -> bool:
    return isinstance(x, np.ndarray) or (on_cpu() and [d.platform for d in x.devices()] == ["cpu"])
