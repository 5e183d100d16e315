"""Ways to run a recursion over time, given how two of its steps join into one."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._base.arrays import T
from .._numerics.indexing import batch_first
from .compiler import fused_scan


class Recursion(NamedTuple):
    """`advance(state, element)` gives the next state and an output, and `join(first,
    second)` the element that does both. Each broadcasts over leading axes. The element
    `idle` does nothing."""

    advance: Callable[[Any, Any], tuple[Any, Any]]
    join: Callable[[Any, Any], Any]
    idle: Any


class Schedule(NamedTuple):
    """Steps taken one by one, or cut into `lanes` stretches that run side by side.

    With lanes, each stretch is first joined into one element. Those give the state at
    every stretch's edge, one after another or by an associative scan, and from there
    all stretches advance together. A `fused` loop is compiled as one kernel. A scalar loop is one
    already, but may need a `fused_derivative`.
    """

    length: int
    lanes: int = 1
    associative: bool = False
    fused: bool = False
    fused_derivative: bool = False

    @property
    def depth(self) -> int:
        return math.ceil(self.length / self.lanes)

    def arrange(self, tree: T, active: Bool[Array, " time"]) -> tuple[T, Bool[Array, " padded"]]:
        """Samples in the order that `run` takes, padded with inactive copies.

        Reordering the few inputs is cheaper than reordering the matrices made of them.
        """

        if self.lanes == 1:
            return tree, active

        def reorder(x: Array, mode: str = "edge") -> Array:
            padding = [(0, self.lanes * self.depth - self.length)] + [(0, 0)] * (x.ndim - 1)
            return _transposed(jnp.pad(x, padding, mode), self.lanes, self.depth)

        return jax.tree.map(reorder, tree), reorder(active, "constant")

    def restore(self, tree: T) -> T:
        """The inverse of `arrange`."""
        return jax.tree.map(lambda x: _transposed(x, self.depth, self.lanes)[: self.length], tree)

    def run(
        self, recursion: Recursion, state: Any, elements: Any, *, reverse: bool = False
    ) -> tuple[Any, Any]:
        """Like `lax.scan`, on arranged elements."""
        if self.lanes > 1:
            last, edges = self.edges(recursion, state, elements, reverse=reverse)
            return last, self.along_lanes(recursion.advance, edges, elements, reverse=reverse)
        # Only a minimal loop stays a single kernel, so the outputs are found outside it.
        last, states = _chained(recursion, state, elements, reverse)
        return last, recursion.advance(states, elements)[1]

    def scan(
        self, advance: Callable[..., Any], state: Any, elements: Any, *, reverse: bool = False
    ) -> tuple[Any, Any]:
        """`lax.scan`."""
        if self.fused_derivative:
            return _with_fused_derivative(advance, reverse, state, elements)
        return (fused_scan if self.fused else lax.scan)(advance, state, elements, reverse=reverse)

    def edges(
        self, recursion: Recursion, state: Any, elements: Any, *, reverse: bool = False
    ) -> tuple[Any, Any]:
        """The last state, and the state at which each lane starts."""
        stretches, _ = lax.scan(
            lambda run, element: (recursion.join(run, element), None),
            _repeated(recursion.idle, self.lanes),
            self._by_lane(elements),
            reverse=reverse,
        )
        across = _associative if self.associative else _chained
        return across(recursion, state, stretches, reverse)

    def along_lanes(
        self, advance: Callable[..., Any], edges: Any, elements: Any, *, reverse: bool = False
    ) -> Any:
        """The outputs of `advance`, as all lanes go on from their edges together."""
        _, outputs = lax.scan(advance, edges, self._by_lane(elements), reverse=reverse)
        return jax.tree.map(lambda x: x.reshape(self.depth * self.lanes, *x.shape[2:]), outputs)

    def _by_lane(self, elements: T) -> T:
        return jax.tree.map(lambda x: x.reshape(self.depth, self.lanes, *x.shape[1:]), elements)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_fused_derivative(advance: Any, reverse: bool, state: Any, elements: Any) -> Any:
    return batch_first(lax.scan(advance, state, elements, reverse=reverse))


@_with_fused_derivative.defjvp
def _(advance: Any, reverse: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    return jax.jvp(
        lambda *x: batch_first(fused_scan(advance, *x, reverse=reverse)), primals, tangents
    )


def _chained(recursion: Recursion, state: Any, elements: Any, reverse: bool) -> tuple[Any, Any]:
    """The last state, and the state before each element, one after another."""

    def step(state: Any, element: Any) -> tuple[Any, Any]:
        return recursion.advance(state, element)[0], state

    return lax.scan(step, state, elements, reverse=reverse)


def _associative(recursion: Recursion, state: Any, elements: Any, reverse: bool) -> tuple[Any, Any]:
    """The same in logarithmic depth."""
    runs = lax.associative_scan(recursion.join, elements, reverse=reverse)
    first = _repeated(state, len(jax.tree.leaves(elements)[0]))
    after = recursion.advance(first, runs)[0]

    def shift(first: Array, after: Array) -> Array:
        return jnp.concatenate([after[1:], first[:1]] if reverse else [first[:1], after[:-1]])

    last = jax.tree.map(lambda x: x[0 if reverse else -1], after)
    return last, jax.tree.map(shift, first, after)


def _repeated(tree: T, count: int) -> T:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _transposed(x: Array, rows: int, columns: int) -> Array:
    return x.reshape(rows, columns, *x.shape[1:]).swapaxes(0, 1).reshape(x.shape)
