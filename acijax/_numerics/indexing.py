"""Entries along the leading axis of every array in a tree."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .._base.arrays import T


def length_of(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def window(tree: T, start: ArrayLike, length: int) -> T:
    """`length` entries in a row."""
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, length), tree)


def gather(tree: T, index: Int[Array, "..."] | int) -> T:
    """These entries. The last stands for any that are past the end."""
    return jax.tree.map(lambda x: jnp.take(x, index, 0, mode="clip"), tree)


def scatter(
    tree: T, index: Int[Array, "..."], entries: T, only: Bool[Array, "..."] | None = None
) -> T:
    """With these entries put in, if `only` allows. Any that are past the end are left out."""
    if only is not None:
        index = jnp.where(only, index, length_of(tree))
    return jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), tree, entries)


def zeros_for(count: int, entry: T) -> T:
    """Room for so many entries like this one."""
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), entry)


def batch_first(tree: T) -> T:
    """The same arrays, with the axis of any `vmap` in front.

    Under `vmap` in a compiled function, JAX takes a `custom_jvp`'s rule to put that axis where the
    function does. So a rule that finds its outputs another way must end on this, as must its
    function.
    """
    return jax.tree.map(lambda x: x.reshape(1, *x.shape).reshape(x.shape), tree)
