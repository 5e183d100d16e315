"""Passes over a long record in chunks, so that intermediate arrays are reused.

Fresh memory costs a page fault for every 4 kB, which is more than the arithmetic done
on it. In chunks, only the results ever have the record's length.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ._arrays import T
import os
_BYTES = int(os.environ.get("CB",2**19))
# Reverse mode pays for the whole record once for each chunk, so there cannot be many.
_MOST = int(os.environ.get("CM",64))

Step = Callable[[Any, Any, Bool[Array, " chunk"]], tuple[Any, Any]]


def window(tree: T, start: Array | int, length: int) -> T:
    """`length` entries of each leading axis."""
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, length), tree)


def in_chunks(
    step: Step, state: Any, inputs: Any, *, size: int, reverse: bool = False
) -> Any:
    """The outputs of `state, outputs = step(state, inputs, active)`, chunk by chunk.

    `size` is the dimension of the state; scalars gain nothing by chunks. The first taken
    may overlap the next. `active` is false on the overlap, where `step` must leave the
    state alone and may output anything.
    """
    length = len(jax.tree.leaves(inputs)[0])
    count = min(math.ceil(length * size**2 * 8 / _BYTES), _MOST, length)
    if size <= 1 or count <= 2 or jax.default_backend() != "cpu":
        return step(state, inputs, jnp.ones(length, bool))[1]
    span = math.ceil(length / count)
    count = math.ceil(length / span)
    overlap, index = count * span - length, jnp.arange(span)
    step = jax.jit(step)  # traced once, for both its shapes and its loop

    def body(carry: tuple[Any, Any], i: Array) -> tuple[tuple[Any, Any], None]:
        state, outputs = carry
        start = jnp.maximum(i * span - overlap, 0)
        active = (i > 0) | (index < span - overlap)
        if reverse:
            start, active = length - span - start, active[::-1]
        state, new = step(state, window(inputs, start, span), active)
        outputs = jax.tree.map(
            lambda x, part: lax.dynamic_update_slice_in_dim(x, part, start, 0),
            outputs,
            new,
        )
        return (state, outputs), None

    _, shapes = jax.eval_shape(step, state, window(inputs, 0, span), index >= 0)
    empty = jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), shapes)
    return lax.scan(body, (state, empty), jnp.arange(count))[0][1]
