"""Branches and loops of unknown length, and what stands for them if the plan has no `branches`.

Then work that a CPU would skip is done and thrown away. The numbers are the same.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._base.arrays import T, choose
from .._numerics.indexing import gather, length_of, scatter, zeros_for

# `loop(count, body, state)`, where `body(i, state)` is the state after step i.
InnerLoop = Callable[[Int[Array, ""], Callable[[Int[Array, ""], Any], Any], Any], Any]

_STEPS_IN_TURN = 4  # More would be wasted on a short row, and fewer would repeat its other work.
_BLOCKS = 4  # in a record whose rows each need one turn. On average half a block is wasted.


def either(
    which: Bool[Array, ""], first: Callable[[], T], second: Callable[[], T], *, branches: bool
) -> T:
    """`lax.cond`. Without `branches` both sides are run, and one is chosen."""
    return lax.cond(which, first, second) if branches else choose(which, first(), second())


def repeat(
    body: Callable[[T, Array], T], state: T, count: Array, most: int, *, branches: bool = True
) -> T:
    """`count` times, in a loop of fixed length so that it has a reverse mode."""

    def perhaps(state: T, i: Array) -> tuple[T, None]:
        def taken() -> T:
            return choose(i < count, body(state, i), state)

        if not branches:
            return taken(), None
        return lax.cond(eqxi.unvmap_any(i < count), taken, lambda: state), None

    return lax.scan(perhaps, state, jnp.arange(most, dtype=count.dtype))[0]


def plain_loop(count: Int[Array, ""], body: Callable[[Array, T], T], state: T) -> T:
    """The `InnerLoop` that has an unknown length. It has no reverse mode."""
    return lax.fori_loop(jnp.zeros_like(count), count, body, state)


def scan_rows(
    take_row: Callable[[T, Any, InnerLoop], tuple[T, Any]], carry: T, rows: Any, *, branches: bool
) -> tuple[T, Any]:
    """`lax.scan`, for rows that hold loops whose lengths are found on the way.

    `take_row(carry, row, loop)` runs each of those loops by a call of `loop`. No such call may
    depend on another's result, nor lie inside a transformation or another loop.

    Without `branches`, a turn runs the whole of `take_row`, but takes only a few more steps of each
    loop. Its results are thrown away, and the row is taken again, until all its loops are done.
    Whether any rows are left is asked only after a long block of turns.
    """

    def plainly() -> tuple[T, Any]:
        return lax.scan(lambda carry, row: take_row(carry, row, plain_loop), carry, rows)

    def attempt(carry: T, j: Any, earlier: list[_Progress]) -> tuple[Any, ...]:
        loop = _Resumption(earlier)
        return *take_row(carry, gather(rows, j), loop), loop.progress

    if branches:
        return plainly()
    _, output, progress = jax.eval_shape(attempt, carry, 0, [])
    if not progress:
        return plainly()
    length = length_of(rows)

    def turn(_: Any, state: _Turn) -> _Turn:
        later, output, progress = attempt(state.carry, state.row, state.progress)
        ends = jnp.stack([x.done >= x.length for x in progress]).all() & (state.row < length)
        return _Turn(
            row=state.row + ends,
            carry=choose(ends, later, state.carry),
            progress=[x._replace(done=jnp.where(ends, 0, x.done)) for x in progress],
            outputs=scatter(state.outputs, state.row, output),  # the row's last turn prevails
        )

    def block(state: _Turn) -> _Turn:
        return lax.fori_loop(0, math.ceil(length / _BLOCKS), turn, state)

    progress = jax.tree.map(jnp.zeros_like, progress)
    first = _Turn(jnp.zeros((), jnp.int32), carry, progress, zeros_for(length, output))
    last = lax.while_loop(lambda state: state.row < length, block, first)
    return last.carry, last.outputs


class _Progress(NamedTuple):
    """Through one of a row's loops."""

    done: Int[Array, ""]
    length: Int[Array, ""]
    state: Any


class _Turn(NamedTuple):
    row: Int[Array, ""]
    carry: Any  # at that row's start
    progress: list[_Progress]
    outputs: Any


class _Resumption:
    """An `InnerLoop` that goes on from the `earlier` turn, for each of a row's loops in order."""

    def __init__(self, earlier: list[_Progress]):
        self._earlier = iter(earlier)
        self.progress: list[_Progress] = []

    def __call__(self, count: Int[Array, ""], body: Callable[[Array, T], T], start: T) -> T:
        done, _, state = next(self._earlier, _Progress(jnp.zeros_like(count), count, start))
        steps = jnp.minimum(count - done, _STEPS_IN_TURN)
        state = choose(done == 0, start, state)
        state = repeat(lambda x, i: body(done + i, x), state, steps, _STEPS_IN_TURN, branches=False)
        self.progress.append(_Progress(done + steps, count, state))
        return state
