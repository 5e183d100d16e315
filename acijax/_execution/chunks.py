"""Passes over a long record in chunks, so that intermediate arrays are reused.

Fresh memory costs a page fault for every 4 kB, which is more than the arithmetic done
on it. In chunks, only the results ever have the record's length.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._numerics.indexing import batch_first, length_of, window

Step = Callable[[Any, Any, Bool[Array, " chunk"]], tuple[Any, Any]]


def in_chunks(
    step: Step, state: Any, inputs: Any, *, most: int | None, reverse: bool = False
) -> Any:
    """The outputs of `state, outputs = step(state, inputs, active)`, for `most` entries of
    the inputs at a time, or all at once if they are at most twice that.

    `step` is a PyTree, such as an `eqx.Partial`, that closes over no traced value. The first
    chunk taken may overlap the next. `active` is false on the overlap, where `step` must
    leave the state alone and may output anything.
    """
    count = math.ceil(length_of(inputs) / most) if most else 1
    if count <= 2:
        return _whole(step, state, inputs)
    return _chunked(step, state, inputs, count=count, reverse=reverse)


def _whole(step: Step, state: Any, inputs: Any) -> Any:
    return step(state, inputs, jnp.ones(length_of(inputs), bool))[1]


@eqx.filter_custom_jvp
def _chunked(step: Step, state: Any, inputs: Any, *, count: int, reverse: bool) -> Any:
    length = length_of(inputs)
    span = math.ceil(length / count)
    count = math.ceil(length / span)
    overlap, index = count * span - length, jnp.arange(span)
    traced_once = jax.jit(lambda *args: step(*args))  # for its shapes and in the loop

    def body(carry: tuple[Any, Any], i: Array) -> tuple[tuple[Any, Any], None]:
        state, outputs = carry
        start = jnp.maximum(i * span - overlap, 0)
        active = (i > 0) | (index < span - overlap)
        if reverse:
            start, active = length - span - start, active[::-1]
        state, new = traced_once(state, window(inputs, start, span), active)
        outputs = jax.tree.map(
            lambda x, part: lax.dynamic_update_slice_in_dim(x, part, start, 0), outputs, new
        )
        return (state, outputs), None

    _, shapes = traced_once.eval_shape(state, window(inputs, 0, span), index >= 0)
    empty = jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), shapes)
    return batch_first(lax.scan(body, (state, empty), jnp.arange(count))[0][1])


@_chunked.def_jvp
def _(primals: Any, tangents: Any, *, count: int, reverse: bool) -> tuple[Any, Any]:
    # In reverse mode each chunk's window would cost as much as the whole record.
    return eqx.filter_jvp(lambda *x: batch_first(_whole(*x)), primals, tangents)
