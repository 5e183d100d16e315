"""Ways to run a recursion over time, given how two of its steps join into one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._linalg import SMALL


class Recursion(NamedTuple):
    """`advance(state, element)` gives the next state and an output, and `join(first,
    second)` the element that does both. Each broadcasts over leading axes."""

    advance: Callable[[Any, Any], tuple[Any, Any]]
    join: Callable[[Any, Any], Any]


def run(
    recursion: Recursion,
    state: Any,
    elements: Any,
    *,
    size: int,
    parallel: bool | None,
    reverse: bool = False,
) -> Any:
    """The output of every step. The last element must leave any state unchanged.

    `size` is the dimension of the state. With `parallel=None`, a CPU takes one step at
    a time where that is fastest: for scalars, whose loop compiles to a single kernel,
    and for matrices large enough to hide the cost of dispatching each operation.
    """
    length = len(jax.tree.leaves(elements)[0])
    if parallel is None and length >= 2048:
        if jax.default_backend() != "cpu":
            parallel = True
        elif 1 < size <= SMALL:
            return _in_lanes(recursion, state, elements, reverse, _chained, 256)
    if parallel:
        lanes = min(math.ceil(length / 8), 1024)
        return _in_lanes(recursion, state, elements, reverse, _associative, lanes)
    if size > 1:
        return lax.scan(recursion.advance, state, elements, reverse=reverse)[1]
    # Only a minimal loop stays a single kernel, so the outputs are found outside it.
    states = _chained(recursion, state, elements, reverse)
    return recursion.advance(states, elements)[1]


def _chained(recursion: Recursion, state: Any, elements: Any, reverse: bool) -> Any:
    """The state before each element, one after another."""

    def step(state: Any, element: Any) -> tuple[Any, Any]:
        return recursion.advance(state, element)[0], state

    return lax.scan(step, state, elements, reverse=reverse)[1]


def _associative(recursion: Recursion, state: Any, elements: Any, reverse: bool) -> Any:
    """The state before each element, in logarithmic depth."""
    runs = lax.associative_scan(recursion.join, elements, reverse=reverse)
    count = len(jax.tree.leaves(elements)[0])
    first = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), state)
    after = recursion.advance(first, runs)[0]

    def shift(first: Array, after: Array) -> Array:
        parts = [after[1:], first[:1]] if reverse else [first[:1], after[:-1]]
        return jnp.concatenate(parts)

    return jax.tree.map(shift, first, after)


def _in_lanes(
    recursion: Recursion,
    state: Any,
    elements: Any,
    reverse: bool,
    across: Callable[[Recursion, Any, Any, bool], Any],
    lanes: int,
) -> Any:
    """Cut time into stretches that run side by side.

    Each stretch is first joined into one element. `across` turns those into the state
    at the edge of every stretch, from which all stretches then advance together.
    """
    length = len(jax.tree.leaves(elements)[0])
    depth = math.ceil(length / lanes)

    def split(x: Array) -> Array:
        idle = jnp.broadcast_to(x[-1], (lanes * depth - length, *x.shape[1:]))
        x = jnp.concatenate([x, idle]).reshape(lanes, depth, *x.shape[1:])
        return x.swapaxes(0, 1)

    def merge(x: Array) -> Array:
        return x.swapaxes(0, 1).reshape(lanes * depth, *x.shape[2:])[:length]

    nothing = jax.tree.map(
        lambda x: jnp.broadcast_to(x[-1], (lanes, *x.shape[1:])), elements
    )
    elements = jax.tree.map(split, elements)
    stretches, _ = lax.scan(
        lambda run, element: (recursion.join(run, element), None),
        nothing,
        elements,
        reverse=reverse,
    )
    edges = across(recursion, state, stretches, reverse)
    _, outputs = lax.scan(recursion.advance, edges, elements, reverse=reverse)
    return jax.tree.map(merge, outputs)
