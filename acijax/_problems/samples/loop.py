"""The loop over all intervals. The mathematics is in `flow`, `measurement` and `forms`."""

import math
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import T, choose
from ..._execution.branches import repeat
from ..._numerics.filter_step import Moments
from ..._numerics.indexing import gather
from ..base import Update
from .equations import Intervals
from .forms import AbstractForm
from .inner_steps import InnerSteps, Turns
from .linearisation import SampledLinearisation

_BLOCKS = 32


def follow(
    form: AbstractForm,
    update: Update,
    start: Moments,
    intervals: Intervals,
    inner_steps: InnerSteps,
    length: int,
    *,
    branches: bool,
) -> tuple[Moments, SampledLinearisation, Float[Array, " time"]]:
    """For each interval: the filter at its end, its linearisation about the filter at its start,
    and its inner steps' largest share of the fastest time scale. The loop has `length` turns."""

    def take_turn(state: tuple[Moments, Any, Array], turn: Turns, interval: Any) -> tuple[Any, Any]:
        now, work, worst = state

        def inner(state: tuple[Any, Array], i: Array) -> tuple[Any, Array]:
            work, share = form.step(state[0], now, interval, (turn.done + i) * turn.h, turn.h)
            return work, jnp.maximum(state[1], share)

        work, worst = repeat(inner, (work, worst), turn.steps, inner_steps.most, branches=branches)
        linear, again = form.end(work, now, interval)
        ahead = update(now, linear.system)
        finished = ahead, form.begin(ahead), jnp.zeros_like(worst)
        going_on = now, choose(turn.ends_pass, again, work), worst
        return choose(turn.ends_interval, finished, going_on), (ahead, linear, worst)

    turns = inner_steps.laid_out(intervals.dt, length)
    inputs = jax.tree.map(lambda x: x[turns.interval], intervals)
    state = start, form.begin(start), jnp.zeros((), start[0].dtype)
    each_turn = through_turns(take_turn, state, turns, inputs, branches=branches)
    return jax.tree.map(lambda x: x[inner_steps.last_turns], each_turn)


def through_turns(
    take_turn: Callable[[T, Turns, Any], tuple[T, Any]],
    state: T,
    turns: Turns,
    inputs: Any,
    *,
    branches: bool,
) -> Any:
    """The outputs of each turn. Those that take no steps are skipped: one by one with `branches`,
    and otherwise only in a few long blocks."""
    traced_once, length = jax.jit(take_turn), len(turns.steps)

    def whole_block(state: T, block: tuple[Turns, Any]) -> tuple[T, Any]:
        one = jax.checkpoint(lambda state, now: traced_once(state, *now), prevent_cse=False)
        return lax.scan(one, state, block)

    if branches:
        return _unless_idle(lambda state, now: traced_once(state, *now), state, (turns, inputs))
    size = math.ceil(length / _BLOCKS)
    places = np.arange(_BLOCKS * size).reshape(_BLOCKS, size)  # any beyond the last repeat it
    outputs = _unless_idle(whole_block, state, gather((turns, inputs), jnp.asarray(places)))
    return jax.tree.map(lambda x: x.reshape(places.size, *x.shape[2:])[:length], outputs)


def _unless_idle(work: Callable[[T, Any], tuple[T, Any]], state: T, rows: tuple[Turns, Any]) -> Any:
    _, shapes = jax.eval_shape(work, state, jax.tree.map(lambda x: x[0], rows))

    def perhaps(state: T, row: tuple[Turns, Any]) -> tuple[T, Any]:
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        busy = eqxi.unvmap_any((row[0].steps > 0).any())
        return lax.cond(busy, work, lambda *_: (state, nothing), state, row)

    return lax.scan(jax.checkpoint(perhaps, prevent_cse=False), state, rows)[1]
