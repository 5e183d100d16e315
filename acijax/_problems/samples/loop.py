"""The loop over all intervals. The mathematics is in `flow`, `measurement` and `forms`."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import T, choose
from ..._numerics.filter_step import Moments
from ..base import Update
from .equations import Intervals
from .forms import AbstractForm
from .inner_steps import InnerSteps, Turns
from .linearisation import SampledLinearisation


def follow(
    form: AbstractForm,
    update: Update,
    start: Moments,
    intervals: Intervals,
    inner_steps: InnerSteps,
    length: int,
) -> tuple[Moments, SampledLinearisation, Float[Array, " time"]]:
    """For each interval: the filter at its end, its linearisation about the filter at its start,
    and its inner steps' largest share of the fastest time scale. The loop has `length` turns."""

    def take_turn(state: tuple[Moments, Any, Array], turn: Turns, interval: Any) -> tuple[Any, Any]:
        now, work, worst = state

        def inner(state: tuple[Any, Array], i: Array) -> tuple[Any, Array]:
            work, share = form.step(state[0], now, interval, (turn.done + i) * turn.h, turn.h)
            return work, jnp.maximum(state[1], share)

        work, worst = repeat(inner, (work, worst), turn.steps, inner_steps.most)
        linear, again = form.end(work, now, interval)
        ahead = update(now, linear.system)
        finished = ahead, form.begin(ahead), jnp.zeros_like(worst)
        going_on = now, choose(turn.ends_pass, again, work), worst
        return choose(turn.ends_interval, finished, going_on), (ahead, linear, worst)

    turns = inner_steps.laid_out(intervals.dt, length)
    inputs = turns, jax.tree.map(lambda x: x[turns.interval], intervals)
    state = start, form.begin(start), jnp.zeros((), start[0].dtype)
    traced_once = jax.jit(take_turn)
    _, shapes = traced_once.eval_shape(state, *jax.tree.map(lambda x: x[0], inputs))

    def perhaps(state: Any, now: tuple[Turns, Any]) -> tuple[Any, Any]:
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return lax.cond(
            eqxi.unvmap_any(now[0].steps > 0), traced_once, lambda *_: (state, nothing), state, *now
        )

    _, each_turn = lax.scan(jax.checkpoint(perhaps, prevent_cse=False), state, inputs)
    return jax.tree.map(lambda x: x[inner_steps.last_turns], each_turn)


def repeat(body: Callable[[T, Array], T], state: T, count: Array, most: int) -> T:
    """`count` times, in a loop of fixed length so that it has a reverse mode."""

    def perhaps(state: T, i: Array) -> tuple[T, None]:
        taken = lax.cond(
            eqxi.unvmap_any(i < count),
            lambda: choose(i < count, body(state, i), state),
            lambda: state,
        )
        return taken, None

    return lax.scan(perhaps, state, jnp.arange(most, dtype=count.dtype))[0]
